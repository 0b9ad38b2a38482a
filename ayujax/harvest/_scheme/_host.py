"""The guard on functions that loop on the host, and so cannot be traced."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from ayujax._base._checks import is_traced
from ayujax._base._errors import InputError
from ayujax._jax._precision import in_float64

P = ParamSpec("P")
R = TypeVar("R")


def refuse_tracers(activity: str, arguments: PyTree) -> None:
    if is_traced(arguments):
        raise InputError(
            f"{activity.capitalize()} runs on the host and gives concrete results. Call it outside "
            "jit, vmap and grad. Inside them, use harvest.solve or harvest.evaluate."
        )


def outside_transformations(activity: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Refuse traced arguments. With concrete ones, run at once even under a caller's `jit`."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
            refuse_tracers(activity, (args, kwargs))
            with jax.core.eval_context():
                return function(*args, **kwargs)

        return wrapped

    return decorate


def on_the_host(activity: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Run a function `outside_transformations`, and in float64."""
    return lambda function: outside_transformations(activity)(in_float64(activity)(function))
