"""A user's own functions, in the forms that a model's field and a compiled program can hold."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ayujax._base._checks import is_traced
from ayujax._base._errors import InputError
from ayujax._jax._snapshot import Snapshot, snapshot


def traced_on_numbers(name: str, function: Callable[..., Array], arguments: int = 1) -> Snapshot:
    """Trace a function of this many single numbers as it behaves now. It must give one number."""

    def checked(*numbers: Array) -> Array:
        result = jnp.asarray(function(*numbers))
        if result.ndim:
            raise InputError(f"{name} must give one number, but gives the shape {result.shape}.")
        return result

    try:
        return snapshot(checked, *[jax.ShapeDtypeStruct((), jnp.result_type(float))] * arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{name} must be a JAX function. Write jnp.where for if, & for and, and jax.numpy for "
            "numpy and math."
        ) from error


class _Elementwise(eqx.Module):
    function: Snapshot

    def __call__(self, values: Array) -> Array:
        return jnp.vectorize(lambda value: self.function(value))(values)


def trace_elementwise(name: str, function: Callable[[Array], Array]) -> _Elementwise:
    """Trace a function of one number as it behaves now, for use on arrays of any shape."""
    return _Elementwise(traced_on_numbers(name, function))


def as_field(name: str, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return the function as a pytree, whose leaves are any tracers that it reads."""
    now = trace_elementwise(name, function)
    if not jax.tree_util.all_leaves([function]):
        return function
    return now if is_traced(now) else jax.tree_util.Partial(function)
