"""The way into and out of a model's method: check on the host, run one program, check again."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ayujax._base._checks import fresh_view, is_traced
from ayujax._base._columns import refuse_times
from ayujax._base._errors import InputError
from ayujax._jax._programs import quick_program
from ayujax._jax._promotion import as_float

P = ParamSpec("P")
R = TypeVar("R")


def numbers(value: Any) -> Any:
    """Convert a number, list or array to an input. A plain number takes the model's precision."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    if type(value) in (int, float):
        return float(value)
    array = fresh_view(value)
    if array.dtype.kind == "f":
        return array
    refuse_times("The argument", array)
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"Expected numbers, not {value!r}.") from None


def on_any_mesh(function: Callable[P, R]) -> Callable[P, R]:
    """Let the compiler place a function's work, inside a program, if an argument is sharded.

    Such a sharding is part of an array's type, which JAX cannot yet carry through a batched loop.
    The result is then on every device of the mesh.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays)]
        split = [sharding for sharding in shardings if any(sharding.spec)]
        if not split:
            return function(*args, **kwargs)

        def call(arrays: Any) -> R:
            args, kwargs = eqx.combine(arrays, rest)
            return function(*args, **kwargs)

        everywhere = NamedSharding(split[0].mesh, PartitionSpec())
        return jax.sharding.auto_axes(call, out_sharding=everywhere)(arrays)

    return run


def array_method(method: Callable[P, R]) -> Callable[P, R]:
    """Compile a method whose arguments are all numbers, which it then receives as floats."""

    @quick_program
    @functools.wraps(method)
    def run(model: Any, *args: Any, **kwargs: Any) -> R:
        args, kwargs = jax.tree.map(as_float, (args, kwargs))
        return method(model, *args, **kwargs)

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> R:
        named = {name: numbers(value) for name, value in kwargs.items()}
        return run(self, *map(numbers, args), **named)

    return call  # type: ignore[return-value]


def solved(result: R, failure: str, missing: Any = 0.0) -> R:
    """Return the result, but refuse the NaN that stands for a failed solve. Under a trace it stays.

    Args:
        result: A pytree of arrays.
        failure: The message of the error.
        missing: An input whose own NaNs are missing values, which may pass to the result.
    """
    if not is_traced(result):
        expected = np.isnan(np.asarray(numbers(missing)))
        if any((np.isnan(np.asarray(leaf)) & ~expected).any() for leaf in jax.tree.leaves(result)):
            raise InputError(failure)
    return result
