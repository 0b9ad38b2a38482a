"""Compiling a batch kernel once, and running it on every core."""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

# We split the work between cores ourselves, in pieces large enough to pay for it, so XLA must not
# split each small loop again. Keeping optimisation barriers until after fusion lets a kernel cut a
# long dependency chain into short loops that the processor can overlap. Neither changes a result.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
# For a function marked `rare`, which takes far longer to compile than to run.
_RUN_RARELY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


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
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


class Static(NamedTuple):
    """The leaves of a pytree that are not arrays, in a form that can key a cache."""

    leaves: tuple[Any, ...]
    tree: Any

    def join(self, arrays: Any) -> Any:
        return eqx.combine(arrays, jax.tree.unflatten(self.tree, self.leaves))


def split(tree: Any) -> tuple[Any, Static]:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return arrays, Static(tuple(leaves), structure)


@functools.lru_cache(maxsize=128)
def _compile(function: Any, tree: Any, shapes: tuple[Any, ...], tuned: bool, x64: bool) -> Any:
    lowered = jax.jit(function).lower(*jax.tree.unflatten(tree, shapes))
    if tuned and on_cpu():
        options: Any = _CPU_OPTIONS | (_RUN_RARELY if getattr(function, "rare", False) else {})
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # an XLA without these options
            return lowered.compile(options)
    return lowered.compile()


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


def compiled(function: Callable[..., R], *args: Any, tuned: bool = True) -> Callable[..., R]:
    """`function` compiled for the shapes of `args`, and remembered. Tuned, it uses one core."""
    leaves, tree = jax.tree.flatten(args)
    shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jax.typeof, leaves))
    return _compile(function, tree, shapes, tuned, x64_enabled())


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
