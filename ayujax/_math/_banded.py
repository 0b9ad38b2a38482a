"""Cholesky's method for many banded matrices side by side, in time linear in their size.

A matrix is given by its bands, where `bands[i, d]` is the entry in row i and column i + d. The last
axis of every array runs over independent matrices, which are called lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ayujax._jax._devices import varying_with

Columns = Float[Array, "rows lanes"]
_MOST_WRITTEN_OUT = 4


def _scan(step: Callable[..., Any], first: Array, rows: Any, reverse: bool = False) -> Any:
    is_short = len(rows[0]) <= _MOST_WRITTEN_OUT
    return jax.lax.scan(step, varying_with(first, rows), rows, reverse=reverse, unroll=is_short)[1]


def _made_positive(pivot: Array, diagonal: Array) -> tuple[Array, Array]:
    """Return a pivot that is positive, and whether it already was by more than rounding."""
    sound = pivot > 200 * jnp.finfo(pivot.dtype).eps * jnp.abs(diagonal)
    other = jnp.maximum(jnp.abs(pivot), jnp.abs(diagonal) / 4)
    return jnp.where(sound, pivot, jnp.where(other > 0, other, 1)), sound


class BandedFactor(NamedTuple):
    """The factors L·D·Lᵀ of banded matrices, where L has ones on its diagonal.

    A pivot that is not positive is replaced by one that is, so that a Newton step goes downhill.

    Attributes:
        pivots: The diagonal of D.
        multipliers: For each column of L, its entries below the diagonal.
        is_definite: Whether each pivot was left as it was.
    """

    pivots: Columns
    multipliers: Float[Array, "rows bandwidth lanes"]
    is_definite: Bool[Array, "rows lanes"]

    @staticmethod
    def of(bands: Float[Array, "rows bands lanes"]) -> "BandedFactor":
        _, width, lanes = bands.shape
        if width == 1:
            pivots, sound = _made_positive(bands[:, 0], bands[:, 0])
            return BandedFactor(pivots, bands[:, 1:], sound)

        def eliminate(owed: Array, given: tuple[Array]) -> tuple[Array, BandedFactor]:
            """`owed` is what the earlier rows take from the square that starts at this row."""
            row = given[0] - owed[0]
            pivot, sound = _made_positive(row[0], given[0][0])
            multipliers = row[1:] / pivot
            owed = owed[1:, 1:] + multipliers[:, None] * row[1:]
            return jnp.pad(owed, ((0, 1), (0, 1), (0, 0))), BandedFactor(pivot, multipliers, sound)

        return _scan(eliminate, jnp.zeros((width, width, lanes), bands.dtype), (bands,))

    def whiten(self, right: Columns) -> Columns:
        """Solve R·y = `right`, where R = L·√D is the Cholesky factor."""

        def forward(owed: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            value = given[0] - owed[0]
            return jnp.pad(owed[1:], ((0, 1), (0, 0))) + given[1] * value, value

        if self.multipliers.size:
            right = _scan(forward, jnp.zeros_like(self.multipliers[0]), (right, self.multipliers))
        return right / jnp.sqrt(self.pivots)

    def colour(self, white: Columns) -> Columns:
        """Solve Rᵀ·x = `white`. From standard normals, x has the inverse matrix as covariance."""

        def backward(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            value = given[0] - jnp.sum(given[1] * later, axis=0)
            return jnp.concatenate([value[None], later[:-1]]), value

        right = white / jnp.sqrt(self.pivots)
        if not self.multipliers.size:
            return right
        return _scan(backward, jnp.zeros_like(self.multipliers[0]), (right, self.multipliers), True)
