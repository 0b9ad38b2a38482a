"""Running batch kernels on every core."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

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
