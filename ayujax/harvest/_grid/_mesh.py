"""The grid for natural mortality, or a catch that depends on the stock. No ladder is left then.

A cell stands for the fish that would be alive at the end if nothing else happened. So mortality
moves nothing across the grid and blurs nothing: only where an event lands is interpolated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._jax._tricks._reverse_mode import VECTOR
from ayujax.harvest._grid._cells import StockGrid
from ayujax.harvest._grid._transitions import Transition, to_stocks
from ayujax.harvest._problem._settings import FisherySettings

LEVELS = 800  # the fewest on which a policy is solved
COARSE_LEVELS = 320  # enough to compare one case with another
_CROWDING = 1.5  # of the cells towards 0, where utility and a proportional catch need them
_MARGIN = 0.01  # keeps the upper cells apart when no fish die


class ShareOfStock(eqx.Module):
    """A catch of this share of the stock, up to `most` fish."""

    share: Array
    most: Array

    def __call__(self, stock: Array) -> Array:
        return jnp.minimum(self.share * stock, self.most)


class Decline(NamedTuple):
    """How a stock falls, beyond the paper's example. A visit takes `catch` times h(stock)."""

    mortality: Array
    h: Callable[[Array], Array] | None

    @property
    def is_ours(self) -> bool:
        """A user's function may sort, which one kernel cannot."""
        return isinstance(self.h, ShareOfStock | None)

    def taken(self, catch: Array, stock: Array) -> Array:
        wanted = catch if self.h is None else catch * self.h(stock)
        return jnp.where(wanted < stock, jnp.maximum(wanted, 0), stock + 0 * wanted)


@dataclass(frozen=True)
class MeshLayout:
    """`lower` cells reach the opening stock, and the policy shows `levels` of them.

    The rest lie above it, for the larger stocks that the policy shows on later days.
    """

    levels: int
    lower: int
    total_loss: bool  # κ is known to be 1

    @property
    def cells(self) -> int:
        return VECTOR * -(-(self.lower + self.lower // 8) // VECTOR)

    def _shares(self, like: Array) -> np.ndarray:
        """The lower cells, as shares of the opening stock."""
        return ((np.arange(1, self.lower + 1) / self.lower) ** _CROWDING).astype(like.dtype)

    def survivors(self, settings: FisherySettings, decline: Decline) -> Array:
        deaths = decline.mortality * settings.span
        upper = np.linspace(0, 1, self.cells - self.lower + 1, dtype=deaths.dtype)[1:]
        shares = jnp.append(self._shares(deaths), jnp.exp((deaths + _MARGIN) * upper))
        return settings.stock * jnp.exp(-deaths) * shares

    def grid(self, settings: FisherySettings, decline: Decline) -> StockGrid:
        """Without its visits, which `at` supplies."""
        survivors = self.survivors(settings, decline)
        catastrophe = Transition((), (), jnp.zeros_like(survivors), jnp.zeros_like(survivors))
        if not self.total_loss:
            catastrophe = to_stocks(survivors, 1 - settings.kappa)
        shown = jnp.arange(-1, self.levels)
        return StockGrid(survivors, survivors, catastrophe, catastrophe, shown, jnp.array(True))

    def at(
        self, grid: StockGrid, settings: FisherySettings, decline: Decline, alive: Array
    ) -> StockGrid:
        """When the cells hold the stocks `alive`."""
        taken = decline.taken(settings.catch, alive)
        return grid._replace(taken=taken, visit=to_stocks(grid.stocks, 1 - taken / alive))

    def stocks(self, settings: FisherySettings) -> Array:
        """Those that the policy shows, apart from 0."""
        picks = np.linspace(self.lower - 1, -1, self.levels + 1)[-2::-1].round().astype(int)
        return settings.stock * self._shares(settings.stock)[picks]


def on_stocks(results: Array, survivors: Array, wanted: Array) -> Array:
    """Results (quantities, cells) at other numbers of survivors."""
    event = to_stocks(survivors, 1.0, wanted)
    pairs = zip(event.weights, event.targets, strict=True)
    return jnp.asarray(sum(weight * target(results) for weight, target in pairs))
