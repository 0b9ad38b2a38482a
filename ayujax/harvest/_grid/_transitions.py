"""Where an event takes the stock. Arrays over the grid leave out 0, where nothing changes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ayujax._jax._tricks._barrier import derivative_once
from ayujax._jax._tricks._reverse_mode import spread
from ayujax.harvest._problem._settings import look_up


class Destination(Protocol):
    """For each cell of the grid, one cell that an event can lead to."""

    def __call__(self, values: Array) -> Array:
        """Return `values` at each cell's destination. The grid is the last axis."""


class Shift(NamedTuple):
    """The cell this many places down, or a value of 0 below the grid. A slice beats a gather."""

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


class FirstCell(NamedTuple):
    """The first cell, from wherever the event starts."""

    def __call__(self, values: Array) -> Array:
        return spread(values[..., 0], values.shape[-1])


class Gather(NamedTuple):
    """The cell that `cells` names for each starting cell."""

    cells: Array

    def __call__(self, values: Array) -> Array:
        return look_up(values, self.cells)


class Transition(NamedTuple):
    """Where an event takes the stock from each cell. With no destinations, it leaves no fish.

    Attributes:
        destinations, weights: The cells around the stock that is left, and their weights in a
            linear interpolation, which sum to 1.
        left: The share of the stock that is left.
        on_grid: This is 1, unless the stock lands below the first cell. Then it is that stock as a
            share of the first cell's.
    """

    destinations: tuple[Destination, ...]
    weights: tuple[Array, ...]
    left: Array
    on_grid: Array

    @property
    def shares(self) -> list[Array]:
        """The weights for `change` that interpolate a quantity which is 0 with no fish."""
        return [self.on_grid * weight for weight in self.weights]

    def change(self, shares: Sequence[Array], values: Array) -> Array:
        """Return the change that the event makes to `values`, given each destination's weight."""
        terms = [
            share * destination(values)
            for share, destination in zip(shares, self.destinations, strict=True)
        ]
        return derivative_once(sum(terms[1:], terms[0]) - values) if terms else -values


def linear_transition(stocks: Array, left: Array | float, of: Array | None = None) -> Transition:
    """Return the event that leaves the share `left` of each stock, by linear interpolation.

    `stocks` is the grid, in increasing order. The event starts from those stocks too, unless others
    are given as `of`.
    """
    landing = left * (stocks if of is None else of)
    above = jnp.clip(jnp.searchsorted(stocks, landing), 1, len(stocks) - 1)
    low = look_up(stocks, above - 1)
    gap = look_up(stocks, above) - low
    under = landing < stocks[0]
    part = jnp.where(under, 0, landing - low) / jnp.where(gap > 0, gap, 1)
    return Transition(
        destinations=(Gather(above - 1), Gather(above)),
        weights=(1 - part, part),
        left=jnp.broadcast_to(left, landing.shape),
        on_grid=jnp.where(under, landing / stocks[0], 1),
    )
