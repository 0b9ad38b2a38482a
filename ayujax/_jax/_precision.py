"""Running a public function in double precision."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from ayujax._base._progress import waiting
from ayujax._jax._devices import beside
from ayujax._jax._promotion import standard_promotion

P = ParamSpec("P")
R = TypeVar("R")


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def in_float64(activity: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a top-level function run in double precision, whatever the caller's setting.

    Args:
        activity: What the function does, in the user's words, such as "fitting growth curves".
            A call that takes long shows it on standard error.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
            with (
                waiting(None if kwargs.get("progress") is False else activity),
                jax.enable_x64(True),
                standard_promotion(),
                beside((args, kwargs)),
            ):
                return function(*args, **kwargs)

        return wrapped

    return decorate


def with_exact_products(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function's matrix products keep every digit, which by default a GPU's do not.

    JAX's own decorator would do the same, but a program that it wraps is not recognised as ours,
    and so is traced again in every process.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
