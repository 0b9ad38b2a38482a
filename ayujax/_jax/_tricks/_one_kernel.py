"""Compiling a loop into one kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from ayujax._jax._devices import on_cpu

R = TypeVar("R")


def with_attributes(
    function: Callable[..., R], *, one_kernel: bool, inlined: bool
) -> Callable[..., R]:
    """Tell XLA whether each call in a function is one kernel, and whether to inline it."""

    def kernel(*args: Any) -> R:
        with set_xla_metadata(xla_cpu_small_call=one_kernel, inlineable=inlined):
            return function(*args)

    return kernel


def as_one_kernel(function: Callable[..., R]) -> Callable[..., R]:
    """On a CPU, have XLA emit a loop, and its derivative, as one kernel each.

    That saves dispatching every fusion of every step. The function must not sort or scatter.
    """

    # Each call states both attributes, or in a derivative it would inherit those of its caller.
    # XLA aborts on a kernel with an unused argument, so the kernel hands them all to a second call.
    body = with_attributes(function, one_kernel=False, inlined=True)
    handed_on = with_attributes(jax.jit(body), one_kernel=False, inlined=False)
    marked = with_attributes(jax.jit(handed_on), one_kernel=True, inlined=False)
    return marked if on_cpu() else function


def as_one_kernel_on_cpu(function: Callable[..., R]) -> Callable[..., R]:
    """Do as `as_one_kernel` under a caller's trace, whose platform is known only when lowered."""
    marked = as_one_kernel(function)
    # JAX hashes each branch, and a method of a module that holds arrays has no hash of its own.
    return partial(jax.lax.platform_dependent, cpu=partial(marked), default=partial(function))
