"""The stocks on which the policy is solved: how many cells they need, and the moves between."""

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
    reach,
)
from ayujax.harvest._grid._transitions import Lowest, Transition, to_stocks
from ayujax.harvest._problem._settings import FisherySettings

PAPER_LEVELS = 100
_MOST_DEFAULT_LEVELS = 2000


def _most_rungs(known: FisherySettings, steps: int) -> int:
    """Enough for every visit of a season, in round numbers so that programs can be shared."""
    visits = float(np.max(known.max_effort * known.span))
    if math.isnan(visits):
        visits = steps / 100  # as the default time step has it
    return 512 * math.ceil((reach(visits) + FEWEST_SPARSE) / 512)


def default_levels(known: FisherySettings, steps: int) -> int:
    if np.any(known.kappa < 1):
        return PARTIAL_LEVELS
    rungs = float(np.max(count_rungs(known, np)[0]))
    if math.isnan(rungs):
        return PAPER_LEVELS
    return int(min(rungs, max(_MOST_DEFAULT_LEVELS, _most_rungs(known, steps))))


class StockGrid(NamedTuple):
    """Arrays over the cells, in increasing order of stock. Spare cells lie above the opening one.

    Attributes:
        taken: The fish that a visit takes.
        shown: The cells of the policy's stocks, with −1 for a stock of 0.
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
    """What is fixed about a grid when it is compiled. The settings decide the rest.

    Attributes:
        levels: The stocks above 0 that the policy shows.
        most_rungs: A longer ladder is thinned where the opening stock cannot reach it. None for
            the fast layout: one whole ladder, and κ = 1.
        total_loss: Whether κ is known to be 1 and is not differentiated. Otherwise the first cell
            is a probe, a stock next to 0, which gives the worth of the last few fish.
    """

    levels: int
    cells: int
    most_rungs: int | None
    total_loss: bool

    @staticmethod
    def choices(
        seen: FisherySettings, levels: int, steps: int, total_loss: bool
    ) -> tuple["LadderLayout", ...]:
        """The layout for these settings; or, if tracing hides them, the fast and the general."""
        rungs = float(count_rungs(seen, np)[0])
        hidden = math.isnan(rungs)
        most = _most_rungs(seen, steps)

        def layout(cells: float, most_rungs: int | None) -> LadderLayout:
            return LadderLayout(
                levels, VECTOR * math.ceil((cells + 2) / VECTOR), most_rungs, total_loss
            )

        wanted = levels if seen.kappa == 1 else max(levels, PARTIAL_LEVELS)
        longest = np.fmin(rungs, max(most, levels // 4 if seen.kappa < 1 else levels))
        only_one_ladder = seen.kappa == 1 and not hidden and levels <= longest
        general = layout(longest if only_one_ladder else wanted + longest + 2, most)
        if seen.kappa < 1 or not (hidden or levels <= rungs <= longest):
            return (general,)
        fast = layout(levels if hidden else rungs, None)
        return (fast,) if seen.kappa == 1 and not hidden else (fast, general)

    def fits(self, settings: FisherySettings) -> Array:
        """Whether the fast layout serves. Traced settings need not fill the default levels."""
        rungs = count_rungs(settings, jnp)[0]
        filled = (rungs >= self.levels) | (self.levels == PAPER_LEVELS)
        return (settings.kappa == 1) & (rungs < self.cells) & filled

    @property
    def _numbers(self) -> Array:
        """Those of the cells. The probe is −1."""
        return jnp.arange(self.cells, dtype=jnp.int32) - (not self.total_loss)

    def ladders(self, settings: FisherySettings) -> Ladders:
        if self.most_rungs is None:
            return one_ladder(self._numbers, settings, self.levels)
        return interleaved(self._numbers, settings, self.levels, self.most_rungs)

    def grid(self, settings: FisherySettings, ladders: Ladders) -> StockGrid:
        probes = 0 if self.total_loss else 1
        cell = self._numbers
        stocks = jnp.where(cell == ladders.shown[-1], settings.stock, ladders.stocks)
        if probes:
            near_zero = stocks[1] * np.finfo(stocks.dtype).eps ** (1 / 3)
            stocks = jnp.where(cell < 0, near_zero, stocks)
        taken = jnp.where(ladders.emptied, stocks, settings.catch)
        visit = Transition(
            ladders.targets,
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
            return to_stocks(stocks, left)
        ones = jnp.ones_like(stocks)  # nothing is left, but its derivative in κ is not 0
        return Transition((Lowest(),), (ones,), left * ones, left * stocks / stocks[0])
