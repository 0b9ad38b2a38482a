"""Running batch kernels on every core."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ayujax._programs import compiled, one_look

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    """How many host threads can usefully feed the default device."""
    if not on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a top-level function in double precision, whatever the caller's setting."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True), one_look():
            return function(*args, **kwargs)

    return wrapped


def as_one_kernel(function: Callable[..., R]) -> Callable[..., R]:
    """Have XLA emit a loop over small arrays, and its derivative, as one CPU kernel each.

    That saves dispatching every fusion of every step. The function must not sort or scatter.
    """

    @jax.jit
    def unmarked(*args: Any) -> R:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return function(*args)

    def marked(*args: Any) -> R:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return unmarked(*args)

    return marked if on_cpu() else function


def on_cores(function: Callable[[T], R], items: Iterable[T], workers: int = 0) -> Iterator[R]:
    """`map` over one thread per core, in order, holding only a few results at a time."""
    workers = workers or cores()
    x64 = x64_enabled()

    def call(item: T) -> R:
        with jax.enable_x64(x64):  # the setting is per thread
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_batches(function: Callable[..., R], take: Callable[..., Any], size: int, lanes: int) -> R:
    """Apply a batched function to `size` members, `lanes` at a time, with one compilation.

    `take(indices)` gives the arguments for those members. The last batch is padded with repeats.
    """
    batches = [np.minimum(np.arange(i, i + lanes), size - 1) for i in range(0, size, lanes)]
    run = compiled(function, *take(batches[0]))
    results = list(on_cores(lambda indices: run(*take(indices)), batches))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)


# A long chain of dependent operations runs faster on a CPU as several short loops, but an
# accelerator wants it in one kernel. The platform is known only when a program is lowered, so the
# cut is a primitive: the identity, with a lowering of its own for the CPU.
_apart = Primitive("apart")
_apart.multiple_results = True


def apart(values: T) -> T:
    """A pytree of arrays, unchanged. On a CPU, what makes them is not fused with what uses them."""
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _apart.bind(*map(jax.numpy.asarray, leaves)))


def _unchanged(*values: Any) -> Sequence[Any]:
    return values


def _linear(changes: Sequence[Any]) -> list[Any]:
    """`apart` of the tangents or cotangents that are not known to be zero."""
    moving = iter(apart([change for change in changes if not isinstance(change, ad.Zero)]))
    return [change if isinstance(change, ad.Zero) else next(moving) for change in changes]


def _barrier(*values: jax.Array) -> Sequence[jax.Array]:
    return jax.lax.optimization_barrier(values)


_apart.def_impl(_unchanged)
_apart.def_abstract_eval(_unchanged)
ad.primitive_jvps[_apart] = lambda values, changes: (_apart.bind(*values), _linear(changes))
ad.primitive_transposes[_apart] = lambda changes, *_: _linear(changes)
batching.primitive_batchers[_apart] = lambda values, axes: (_apart.bind(*values), axes)
mlir.register_lowering(_apart, lambda _, *values: values)
mlir.register_lowering(_apart, mlir.lower_fun(_barrier), platform="cpu")
