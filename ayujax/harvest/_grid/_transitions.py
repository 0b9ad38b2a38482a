"""Where an event takes the stock. Arrays over the grid leave out 0, where nothing changes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ayujax._jax._tricks._barrier import derivative_once
from ayujax._jax._tricks._reverse_mode import spread
from ayujax.harvest._problem._settings import look_up


class Target(Protocol):
    def __call__(self, values: Array) -> Array:
        """For each cell of the grid (the last axis), `values` at one other cell."""


class Below(NamedTuple):
    """The cell this many places down, or a value of 0. It is a slice, and far beats a gather."""

    places: int | Array

    def __call__(self, values: Array) -> Array:
        def padded(before: int, after: int) -> Array:
            widths = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)]
            return jax.lax.pad(values, jnp.zeros((), values.dtype), widths)

        if isinstance(self.places, int):
            return padded(self.places, -self.places)
        cells = values.shape[-1]
        return jax.lax.dynamic_slice_in_dim(
            padded(cells, 0), cells - self.places, cells, -1, allow_negative_indices=False
        )


class Lowest(NamedTuple):
    """The first cell."""

    def __call__(self, values: Array) -> Array:
        return spread(values[..., 0], values.shape[-1])


class Anywhere(NamedTuple):
    cells: Array

    def __call__(self, values: Array) -> Array:
        return look_up(values, self.cells)


class Transition(NamedTuple):
    """An event, from every cell. One with no targets leaves no fish.

    Attributes:
        targets, weights: The cells around the stock that is left, with weights that sum to 1.
        left: The share of the stock that is left.
        on_grid: 1, except below the first cell, where it falls in proportion to 0.
    """

    targets: tuple[Target, ...]
    weights: tuple[Array, ...]
    left: Array
    on_grid: Array

    @property
    def shares(self) -> list[Array]:
        """For `change`, to interpolate linearly a quantity that is 0 where there are no fish."""
        return [self.on_grid * weight for weight in self.weights]

    def change(self, shares: Sequence[Array], values: Array) -> Array:
        terms = [share * target(values) for share, target in zip(shares, self.targets, strict=True)]
        return derivative_once(sum(terms[1:], terms[0]) - values) if terms else -values


def to_stocks(stocks: Array, left: Array | float, of: Array | None = None) -> Transition:
    """The move that leaves a share of each of the increasing `stocks`, wherever that falls.

    It starts from other stocks if they are given as `of`.
    """
    landing = left * (stocks if of is None else of)
    above = jnp.clip(jnp.searchsorted(stocks, landing), 1, len(stocks) - 1)
    low = look_up(stocks, above - 1)
    gap = look_up(stocks, above) - low
    under = landing < stocks[0]
    part = jnp.where(under, 0, landing - low) / jnp.where(gap > 0, gap, 1)
    return Transition(
        targets=(Anywhere(above - 1), Anywhere(above)),
        weights=(1 - part, part),
        left=jnp.broadcast_to(left, landing.shape),
        on_grid=jnp.where(under, landing / stocks[0], 1),
    )
