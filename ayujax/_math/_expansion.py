"""A point within limits, and a loss expanded about it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ayujax._math._linear import Mask, Vector


class Point(NamedTuple):
    """Coordinates and their limits. Equal limits fix a coordinate."""

    x: Float[Any, "*points coordinates"]
    lower: Float[Any, "*points coordinates"]
    upper: Float[Any, "*points coordinates"]

    @staticmethod
    def anywhere(x: Array) -> "Point":
        return Point(x, x - jnp.inf, x + jnp.inf)

    @property
    def interior(self) -> Bool[Any, "*points coordinates"]:
        return (self.lower < self.x) & (self.x < self.upper)

    def can_descend(self, gradient: Vector) -> Mask:
        """Mark the coordinates that no limit keeps from going downhill."""
        return jnp.where(gradient > 0, self.x > self.lower, self.x < self.upper)


class Expansion(NamedTuple):
    """A loss to second order."""

    loss: Float[Any, "*points"]
    gradient: Float[Any, "*points coordinates"]
    curvature: Float[Any, "*points coordinates coordinates"]

    @staticmethod
    def unknown(x: Array) -> "Expansion":
        zeros = jnp.zeros_like(x)
        return Expansion(
            zeros.sum(axis=-1) + jnp.inf, zeros, zeros[..., None] * zeros[..., None, :]
        )

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.loss + self.gradient.sum() + self.curvature.sum())
