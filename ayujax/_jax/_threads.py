"""Running a compiled program on every core, with one thread for each."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from ayujax._jax._devices import chosen_device, current_mesh, on_cpu
from ayujax._jax._precision import x64_enabled
from ayujax._jax._programs import compiled
from ayujax._jax._promotion import standard_promotion
from ayujax._jax._quota import cpu_quota

T = TypeVar("T")
R = TypeVar("R")

# For each `on_cores` that this thread is working for, whether its caller has left.
_ABANDONED: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


def stop_if_abandoned() -> None:
    """End a worker's job if nobody waits for it any more. Ctrl-C reaches only the main thread."""
    if any(event.is_set() for event in _ABANDONED.get()):
        raise CancelledError


def cores() -> int:
    """Return how many host threads can usefully feed the default device."""
    if not on_cpu():
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(usable or 1, cpu_quota()))


def on_cores(
    function: Callable[[T], R], items: Iterable[T], workers: int = 0
) -> Generator[R, None, None]:
    """Yield `function(item)` in order, on one thread a core, holding only a few results at once."""
    x64 = x64_enabled()
    device = chosen_device()
    mesh = current_mesh()
    # Programs that span devices can deadlock if two threads start them in different orders.
    workers = 1 if mesh is not None and mesh.size > 1 else workers or cores()

    abandoned = (*_ABANDONED.get(), threading.Event())

    def call(item: T) -> R:
        _ABANDONED.set(abandoned)
        stop_if_abandoned()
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
    interrupted = False
    try:
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except KeyboardInterrupt:
        interrupted = True  # a running program cannot be stopped, so it is left to end unheard
        raise
    finally:
        abandoned[-1].set()
        pool.shutdown(wait=not interrupted, cancel_futures=True)


def in_batches(function: Callable[..., R], take: Callable[..., Any], size: int, lanes: int) -> R:
    """Apply a batched function to `size` members, `lanes` at a time, with one compilation.

    `take(indices)` gives the arguments for those members. The last batch is padded with repeats.
    """
    batches = [np.minimum(np.arange(i, i + lanes), size - 1) for i in range(0, size, lanes)]
    run = compiled(function, *take(batches[0]))
    results = list(on_cores(lambda indices: run(*take(indices)), batches))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)
