"""Running batch kernels on every core, or on the devices that the user chose."""

import contextlib
import functools
import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, Sharding

from ayujax._base._progress import waiting
from ayujax._jax._programs import compiled
from ayujax._jax._promotion import standard_promotion
from ayujax._jax._quota import cpu_quota

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_FILLS_AN_ACCELERATOR = 2**20  # values worked on at once: a few for each of its threads


def chosen_device() -> Any:
    """A device, the name of a platform, or None."""
    config: Any = jax.config
    return config.jax_default_device


def _platform() -> str:
    chosen = chosen_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def on_cpu() -> bool:
    return _platform() == "cpu"


def current_mesh() -> Mesh | None:
    """That of an enclosing `jax.set_mesh`. Not for use under a trace."""
    return None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()


def placements(tree: Any) -> list[Sharding]:
    """Where the user has put arrays of this tree, with `jax.device_put` or the like."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return [a.sharding for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed]


def beside(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """If the tree was put on one device, make that the default, for work that goes by NumPy."""
    devices = {device for sharding in placements(tree) for device in sharding.device_set}
    if len(devices) != 1 or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.default_device(devices.pop())


def side_by_side(members: int, on_a_core: int, width: int = 1) -> int:
    """How many of `members` (starts, draws, chains, paths) to put in one batch.

    On a CPU that is `on_a_core`, and the batches go to its cores. An accelerator takes one batch at
    a time, so it gets enough members, of `width` values each, to fill it.
    """
    most = on_a_core if on_cpu() else max(on_a_core, _FILLS_AN_ACCELERATOR // width)
    return max(1, min(members, most))


def cores() -> int:
    """How many host threads can usefully feed the default device."""
    if not on_cpu():
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(usable or 1, cpu_quota()))


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a top-level function in double precision, whatever the caller's setting."""

    running = f"running {function.__module__.split('.')[1]}.{function.__name__}"

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        activity = None if kwargs.get("progress") is False else running
        with waiting(activity), jax.enable_x64(True), standard_promotion(), beside((args, kwargs)):
            return function(*args, **kwargs)

    return wrapped


def on_cores(
    function: Callable[[T], R], items: Iterable[T], workers: int = 0
) -> Generator[R, None, None]:
    """`map` over one thread per core, in order, holding only a few results at a time."""
    x64 = x64_enabled()
    device = chosen_device()
    mesh = current_mesh()
    # Programs that span devices can deadlock if two threads start them in different orders.
    workers = 1 if mesh is not None and mesh.size > 1 else workers or cores()

    def call(item: T) -> R:
        # JAX keeps these settings for each thread.
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.set_mesh(mesh),
            standard_promotion(),
        ):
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


def varying_with(values: T, *others: Any) -> T:
    """Inside `shard_map`, mark a loop's start as differing between devices wherever `others` do."""

    def axes_of(leaf: Any) -> frozenset[Any]:
        return jax.typeof(leaf).mat.varying if isinstance(leaf, jax.core.Tracer) else frozenset()

    axes = frozenset().union(*map(axes_of, jax.tree.leaves((values, others))))

    def mark(leaf: Any) -> Any:
        missing = axes - axes_of(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, values)


# A long chain of dependent operations runs faster on a CPU as several short loops, but an
# accelerator wants it in one kernel. The platform is known only when a program is lowered, so the
# cut is a primitive: the identity, with a lowering of its own for the CPU.
_apart = Primitive("apart")
_apart.multiple_results = True


def apart(values: T, *, firmly: bool = False) -> T:
    """A pytree of arrays, unchanged. On a CPU, what makes them is not fused with what uses them.

    XLA keeps a plain cut only in a tuned program. A firm one holds under a user's `jit` too.
    """
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _apart.bind(*map(jnp.asarray, leaves), firmly=firmly))


def _unchanged(*values: Any, firmly: bool) -> Sequence[Any]:
    return values


def _linear(changes: Sequence[Any], *_: Any, firmly: bool) -> list[Any]:
    """`apart` of the tangents or cotangents that are not known to be zero."""
    moving = iter(apart([c for c in changes if not isinstance(c, ad.Zero)], firmly=firmly))
    return [change if isinstance(change, ad.Zero) else next(moving) for change in changes]


def _barrier(*values: jax.Array, firmly: bool) -> Sequence[jax.Array]:
    if not firmly:
        return jax.lax.optimization_barrier(values)

    @jax.jit
    def call() -> Sequence[jax.Array]:
        with set_xla_metadata(inlineable=None):
            return jax.lax.optimization_barrier(values)

    with set_xla_metadata(inlineable="false"):  # nothing fuses across a call
        return call()


_apart.def_impl(_unchanged)
_apart.def_abstract_eval(_unchanged)
ad.primitive_jvps[_apart] = lambda x, dx, **how: (_apart.bind(*x, **how), _linear(dx, **how))
ad.primitive_transposes[_apart] = _linear
batching.primitive_batchers[_apart] = lambda x, axes, **how: (_apart.bind(*x, **how), axes)
mlir.register_lowering(_apart, lambda _, *values, firmly: values)
mlir.register_lowering(_apart, mlir.lower_fun(_barrier), platform="cpu")
