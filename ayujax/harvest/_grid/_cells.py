"""The grid of stocks for a fixed catch per visit: how many cells it needs, and what they hold."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._jax._tricks._reverse_mode import VECTOR
from ayujax.harvest._grid._ladders import (
    FEWEST_SPARSE,
    PARTIAL_LEVELS,
    Ladders,
    count_rungs,
    interleaved,
    one_ladder,
    poisson_bound,
)
from ayujax.harvest._grid._transitions import FirstCell, Transition, linear_transition
from ayujax.harvest._problem._settings import FisherySettings

PAPER_LEVELS = 100
_MOST_DEFAULT_LEVELS = 2000


def _most_rungs(known: FisherySettings, steps: int) -> int:
    """Return enough rungs for every visit of a season, rounded so that programs can be shared."""
    visits = float(np.max(known.max_effort * known.span))
    if math.isnan(visits):
        visits = steps / 100  # as the default time step has it
    return 512 * math.ceil((poisson_bound(visits) + FEWEST_SPARSE) / 512)


def default_levels(known: FisherySettings, steps: int) -> int:
    """Return how many stocks a policy shows if the user does not say."""
    if np.any(known.kappa < 1):
        return PARTIAL_LEVELS
    rungs = float(np.max(count_rungs(known, np)[0]))
    if math.isnan(rungs):
        return PAPER_LEVELS
    return int(min(rungs, max(_MOST_DEFAULT_LEVELS, _most_rungs(known, steps))))


class StockGrid(NamedTuple):
    """The stocks on which the scheme runs, and what each event does to them.

    Each array has one entry for each cell, in increasing order of stock. The cells that only pad
    the grid to its compiled size lie above the opening stock.

    Attributes:
        stocks: The number of fish in each cell.
        taken: The fish that a visit takes.
        shown: The cells of the stocks that the policy shows, with −1 for a stock of 0.
        exact: Whether the opening stock's ladder is whole, as far as a season's visits can reach.
    """

    stocks: Array
    taken: Array
    visit: Transition
    catastrophe: Transition
    shown: Array
    exact: Array


@dataclass(frozen=True)
class LadderLayout:
    """The sizes of a grid of ladders, which are fixed when it is compiled.

    Attributes:
        levels: The number of stocks above 0 that the policy shows.
        cells: The length of each array over the grid.
        most_rungs: A longer ladder is thinned where the opening stock cannot reach it. It is None
            in the fast layout, which has one whole ladder and needs κ = 1.
        total_loss: Whether κ is known to be 1 and is not differentiated. Otherwise the first cell
            is a probe: a stock next to 0, which gives the worth of the last few fish.
    """

    levels: int
    cells: int
    most_rungs: int | None
    total_loss: bool

    @staticmethod
    def choices(
        primal: FisherySettings, levels: int, steps: int, total_loss: bool
    ) -> tuple["LadderLayout", ...]:
        """Return the layout for these settings, or the fast and the general if they are traced."""
        rungs = float(count_rungs(primal, np)[0])
        hidden = math.isnan(rungs)
        most = _most_rungs(primal, steps)

        def layout(cells: float, most_rungs: int | None) -> LadderLayout:
            return LadderLayout(
                levels, VECTOR * math.ceil((cells + 2) / VECTOR), most_rungs, total_loss
            )

        wanted = levels if primal.kappa == 1 else max(levels, PARTIAL_LEVELS)
        longest = np.fmin(rungs, max(most, levels // 4 if primal.kappa < 1 else levels))
        only_one_ladder = primal.kappa == 1 and not hidden and levels <= longest
        general = layout(longest if only_one_ladder else wanted + longest + 2, most)
        if primal.kappa < 1 or not (hidden or levels <= rungs <= longest):
            return (general,)
        fast = layout(levels if hidden else rungs, None)
        return (fast,) if primal.kappa == 1 and not hidden else (fast, general)

    def is_sufficient(self, settings: FisherySettings) -> Array:
        """Say whether this fast layout can hold the settings.

        It needs κ = 1, and a ladder that is shorter than the grid and has a rung for each level.
        The default levels of traced settings need not be filled.
        """
        rungs = count_rungs(settings, jnp)[0]
        filled = (rungs >= self.levels) | (self.levels == PAPER_LEVELS)
        return (settings.kappa == 1) & (rungs < self.cells) & filled

    @property
    def _numbers(self) -> Array:
        """The number of each cell, counting from 0 after the probe, which is −1."""
        return jnp.arange(self.cells, dtype=jnp.int32) - (not self.total_loss)

    def ladders(self, settings: FisherySettings) -> Ladders:
        """Return the stock in each cell, and where a visit takes it."""
        if self.most_rungs is None:
            return one_ladder(self._numbers, settings, self.levels)
        return interleaved(self._numbers, settings, self.levels, self.most_rungs)

    def grid(self, settings: FisherySettings, ladders: Ladders) -> StockGrid:
        """Complete the ladders with the probe and the effect of a catastrophe."""
        probes = 0 if self.total_loss else 1
        cell = self._numbers
        stocks = jnp.where(cell == ladders.shown[-1], settings.stock, ladders.stocks)
        if probes:
            near_zero = stocks[1] * np.finfo(stocks.dtype).eps ** (1 / 3)
            stocks = jnp.where(cell < 0, near_zero, stocks)
        taken = jnp.where(ladders.emptied, stocks, settings.catch)
        visit = Transition(
            ladders.destinations,
            ladders.weights,
            left=jnp.where(ladders.emptied, 0, 1 - taken / stocks),
            on_grid=1 - ladders.emptied.astype(stocks.dtype),
        )
        shown = jnp.where(ladders.shown < 0, -1, ladders.shown + probes)
        return StockGrid(
            stocks, taken, visit, self._catastrophe(stocks, settings), shown, ladders.exact
        )

    def _catastrophe(self, stocks: Array, settings: FisherySettings) -> Transition:
        if self.total_loss:
            return Transition((), (), jnp.zeros_like(stocks), jnp.zeros_like(stocks))
        left = 1 - settings.kappa
        if self.most_rungs is not None:
            return linear_transition(stocks, left)
        ones = jnp.ones_like(stocks)  # nothing is left, but its derivative in κ is not 0
        return Transition((FirstCell(),), (ones,), left * ones, left * stocks / stocks[0])
