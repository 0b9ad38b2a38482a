"""One whole path, for functions that need more of it than its value at one time."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._tricks._pathwise import differentiable_to

_MAXIMUM = (
    "Only the first derivative of a path's maximum is offered: the time of the maximum jumps, "
    "which higher ones would miss. Take finite differences of the gradient, with one key."
)
_PASSAGE = (
    "No derivative of a first passage is offered: it moves in jumps, which a derivative would "
    "miss. Leave it out of what you differentiate, or take finite differences with one key."
)


class Path(Module):
    """A path at its simulated times. Nothing between two of them is seen, so take enough.

    Attributes:
        times: The times, in increasing order and in the model's unit, with shape (steps,).
        values: The path's value at each time, with the times on the first axis.
    """

    times: Array
    values: Array
    _integral: Array | None = None  # where the scheme draws it, as the bridge's does

    def __check_init__(self) -> None:
        if jnp.ndim(self.times) != 1 or jnp.shape(self.times) != jnp.shape(self.values)[:1]:
            raise InputError("A Path takes one row of times, and one value for each of them.")

    def integral(self) -> Array:
        """Return ∫X dt, as the bridge's scheme draws it, and otherwise by the trapezoidal rule."""
        if self._integral is not None:
            return self._integral
        return jnp.trapezoid(self.values, self.times, axis=0)

    def maximum(self) -> Array:
        """Return the largest value. It has a first derivative, but no higher ones."""
        return differentiable_to(1, jnp.asarray(self.values), _MAXIMUM).max(axis=0)

    def first_passage(self, level: ArrayLike, otherwise: ArrayLike = jnp.inf) -> Array:
        """Return the first time at which the path is at or beyond `level`. It has no derivative.

        Args:
            level: The value to reach, from above or below, in the unit of the path's values.
            otherwise: The result for a path that never gets there. With the default,
                `first_passage(level) <= t` says whether it has by time t.
        """
        moving = jnp.asarray(self.values), jnp.asarray(level)
        values, level = differentiable_to(0, moving, _PASSAGE)
        beyond = jnp.where(values[0] > level, values <= level, values >= level)
        times = jnp.expand_dims(jnp.asarray(self.times), range(1, values.ndim))
        first = jnp.where(beyond, times, jnp.inf).min(axis=0)
        return jnp.where(first < jnp.inf, first, otherwise)
