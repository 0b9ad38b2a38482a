"""The grid for natural mortality or a catch that depends on the stock, which leave no ladder.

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
from ayujax.harvest._grid._transitions import Transition, linear_transition
from ayujax.harvest._problem._settings import FisherySettings

LEVELS = 800  # the fewest on which a policy is solved
COARSE_LEVELS = 320  # enough to compare one case with another
_CROWDING = 1.5  # of the cells towards 0, where utility and a proportional catch need them
_MARGIN = 0.01  # keeps the upper cells apart when no fish die


class ShareOfStock(eqx.Module):
    """The catch function h(x) = min(share·x, most), in fish per visit from a stock of x."""

    share: Array
    most: Array

    def __call__(self, stock: Array) -> Array:
        return jnp.minimum(self.share * stock, self.most)


class Depletion(NamedTuple):
    """The two ways to lose fish that the paper's example does not have.

    Attributes:
        mortality: The rate of natural deaths, per day.
        h: The catch function, if there is one. A visit then takes the setting `catch` times
            h(stock).
    """

    mortality: Array
    h: Callable[[Array], Array] | None

    @property
    def is_ours(self) -> bool:
        """Whether no code of the user's is called. Theirs may sort, which one kernel cannot do."""
        return isinstance(self.h, ShareOfStock | None)

    def taken(self, catch: Array, stock: Array) -> Array:
        """Return the fish that a visit takes, which are between none and the whole stock."""
        wanted = catch if self.h is None else catch * self.h(stock)
        return jnp.where(wanted < stock, jnp.maximum(wanted, 0), stock + 0 * wanted)


@dataclass(frozen=True)
class MeshLayout:
    """The sizes of an interpolated grid, which are fixed when it is compiled.

    Attributes:
        levels: The number of stocks above 0 that the policy shows.
        lower: The number of cells up to the opening stock. The rest lie above it, for the larger
            stocks that the policy shows on later days.
    """

    levels: int
    lower: int
    total_loss: bool  # κ is known to be 1

    @property
    def cells(self) -> int:
        return VECTOR * -(-(self.lower + self.lower // 8) // VECTOR)

    def _shares(self, like: Array) -> np.ndarray:
        """Return the stocks of the lower cells, as shares of the opening stock."""
        return ((np.arange(1, self.lower + 1) / self.lower) ** _CROWDING).astype(like.dtype)

    def survivors(self, settings: FisherySettings, depletion: Depletion) -> Array:
        """Return the fish of each cell that natural deaths alone would leave at the end."""
        deaths = depletion.mortality * settings.span
        upper = np.linspace(0, 1, self.cells - self.lower + 1, dtype=deaths.dtype)[1:]
        shares = jnp.append(self._shares(deaths), jnp.exp((deaths + _MARGIN) * upper))
        return settings.stock * jnp.exp(-deaths) * shares

    def grid(self, settings: FisherySettings, depletion: Depletion) -> StockGrid:
        """Return the grid with a placeholder for its visits, which depend on the day (see `at`)."""
        survivors = self.survivors(settings, depletion)
        catastrophe = Transition((), (), jnp.zeros_like(survivors), jnp.zeros_like(survivors))
        if not self.total_loss:
            catastrophe = linear_transition(survivors, 1 - settings.kappa)
        shown = jnp.arange(-1, self.levels)
        return StockGrid(survivors, survivors, catastrophe, catastrophe, shown, jnp.array(True))

    def at(
        self, grid: StockGrid, settings: FisherySettings, depletion: Depletion, alive: Array
    ) -> StockGrid:
        """Return the grid with its visits on a day when the cells hold the stocks `alive`."""
        taken = depletion.taken(settings.catch, alive)
        return grid._replace(taken=taken, visit=linear_transition(grid.stocks, 1 - taken / alive))

    def stocks(self, settings: FisherySettings) -> Array:
        """Return the stocks above 0 that the policy shows."""
        picks = np.linspace(self.lower - 1, -1, self.levels + 1)[-2::-1].round().astype(int)
        return settings.stock * self._shares(settings.stock)[picks]


def interpolated(results: Array, survivors: Array, wanted: Array) -> Array:
    """Interpolate results of shape (quantities, cells) to the `wanted` numbers of survivors."""
    event = linear_transition(survivors, 1.0, wanted)
    pairs = zip(event.weights, event.destinations, strict=True)
    return jnp.asarray(sum(weight * destination(results) for weight, destination in pairs))
