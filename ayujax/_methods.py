"""The way into and out of a model's method: check on the host, run one program, check again."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ayujax._checks import is_traced, unseen
from ayujax._errors import InputError
from ayujax._numerics import as_float
from ayujax._programs import program

P = ParamSpec("P")
R = TypeVar("R")


def numbers(value: Any) -> Any:
    """A number, list or array as an input. A plain number will take the model's precision."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    if type(value) in (int, float):
        return float(value)
    array = unseen(value)
    if array.dtype.kind == "f":
        return array
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"Expected numbers, not {value!r}.") from None


def array_method(method: Callable[P, R]) -> Callable[P, R]:
    """A method whose arguments are all numbers, as one program that receives them as floats."""

    @program
    @functools.wraps(method)
    def run(model: Any, *args: Any, **kwargs: Any) -> R:
        args, kwargs = jax.tree.map(as_float, (args, kwargs))
        return method(model, *args, **kwargs)

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> R:
        named = {name: numbers(value) for name, value in kwargs.items()}
        return run(self, *map(numbers, args), **named)

    return call  # type: ignore[return-value]


def solved(result: R, failure: str) -> R:
    """Refuse the NaN that stands for a failed solve. Under a trace it has to stay."""
    leaves = [] if is_traced(result) else jax.tree.leaves(result)
    if any(np.isnan(np.asarray(leaf)).any() for leaf in leaves):
        raise InputError(failure)
    return result
