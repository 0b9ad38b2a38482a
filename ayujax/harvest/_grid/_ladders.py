"""The stocks that visits can leave.

Visits take a stock down a ladder: stock, stock − catch, and so on to a remainder. The solution is
not smooth between the rungs, and for ψ < 0 it jumps: ten more fish can cut G to a third. So a
visit is never interpolated between ladders. The opening stock's own ladder is all that κ = 1 can
reach. A partial catastrophe lands between other ladders, interleaved up to (1 − κ)·stock.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._types import Namespace
from ayujax.harvest._grid._transitions import Destination, Shift
from ayujax.harvest._problem._settings import FisherySettings

Mean = TypeVar("Mean", float, Array)

PARTIAL_LEVELS = 1600  # the fewest on which a partial catastrophe is solved
FEWEST_SPARSE = 64  # the rungs that stand for the lower part of a very long ladder


class Ladders(NamedTuple):
    """One or more ladders, as arrays over the cells in increasing order of stock.

    Attributes:
        emptied: Whether a visit takes all the fish that are left.
        weights: The chances that a visit leads to each of the `destinations`, if it does not.
        period: The number of interleaved ladders, or None in the layout that has only one.
        shown: The cells of the policy's stocks, up to the opening one. A negative entry stands for
            a stock of 0.
        exact: Whether the opening stock's ladder is whole, as far as a season's visits can reach.
    """

    stocks: Array
    emptied: Array
    weights: tuple[Array, ...]
    period: Array | None
    shown: Array
    exact: Array

    @property
    def destinations(self) -> tuple[Destination, ...]:
        if self.period is None:
            return (Shift(1),)
        return Shift(self.period), Shift(1), Shift(0)


def count_rungs(settings: FisherySettings, xp: Namespace) -> tuple[Array, Array]:
    """Return how many visits empty the stock, and whether the last one takes a whole catch."""
    catches = xp.asarray(settings.stock / settings.catch)
    whole = xp.abs(catches - xp.round(catches)) <= 4 * np.finfo(catches.dtype).eps * catches
    return xp.where(whole, xp.round(catches), xp.ceil(catches)), whole


def poisson_bound(visits: Mean) -> Mean:
    """Return a number that a Poisson count of this mean exceeds with a chance under 10⁻¹²."""
    return visits + 7.5 * visits**0.5 + 12


def _remainder(settings: FisherySettings, rungs: Array) -> Array:
    """Return the fish on the lowest rung, which the last visit takes."""
    remainder = settings.stock - (rungs - 1) * settings.catch
    # Beyond the precision of the stock, any remainder is as good as another.
    return jnp.where(remainder > 0, remainder, settings.catch)


def _evenly(picks: Array, levels: Array | int, available: Array) -> Array:
    """Spread `levels` choices over 0 to `available` − 1, and return those numbered `picks`."""
    return picks + jnp.floor((picks * jnp.maximum(available - levels, 0) + 0.5) / levels)


def _from_the_top(top: Array, depths: Array) -> Array:
    """Return the cells at these depths below `top`, in rising order after a −1 for no fish."""
    return jnp.pad((top - depths).astype(jnp.int32)[::-1], (1, 0), constant_values=-1)


def one_ladder(cell: Array, settings: FisherySettings, levels: int) -> Ladders:
    """Return the opening stock's own ladder, with one rung in each cell."""
    rungs, _ = count_rungs(settings, jnp)
    stocks = _remainder(settings, rungs) + cell * settings.catch
    shown = _from_the_top(rungs - 1, _evenly(jnp.arange(levels), levels, rungs))
    return Ladders(stocks, cell < 1, (jnp.ones_like(stocks),), None, shown, jnp.array(True))


def interleaved(cell: Array, settings: FisherySettings, levels: int, most_rungs: int) -> Ladders:
    """Return the opening stock's ladder, with others between its rungs.

    For the lowest `dense` rungs, `count` ladders take the cells in turn, so that a visit moves the
    stock `count` cells down. Above those, where no catastrophe can land, the opening stock's ladder
    continues alone.
    """
    rungs, whole = count_rungs(settings, jnp)
    remainder = _remainder(settings, rungs)
    partial = settings.kappa < 1
    wanted = jnp.where(partial, max(levels, PARTIAL_LEVELS), levels)
    kept = jnp.minimum(rungs, jnp.maximum(most_rungs, jnp.where(partial, levels // 4, levels)))

    # Rungs are left out only under those that visits can reach, and fewest near the bottom.
    reachable = jnp.ceil(poisson_bound(settings.max_effort * settings.span))
    sparse = jnp.maximum(kept - reachable, FEWEST_SPARSE)

    def rung(place: Array) -> Array:
        return place + jnp.round((rungs - kept) * jnp.minimum(place / sparse, 1) ** 3)

    own_stocks = remainder + rung(cell) * settings.catch
    landed_above = jnp.sum((cell >= 0) & (own_stocks < (1 - settings.kappa) * settings.stock))
    dense = jnp.where(partial, jnp.minimum(jnp.maximum(landed_above + 1, 2), kept), kept)
    alone = kept - dense

    # The ladders are evenly spaced on either side of the opening stock's, in a coordinate that
    # runs from 0 to 1 over one catch. For a partial catastrophe it is a square root, since the
    # utility of the last few fish is steep.
    aligned = whole | (rungs == 1)
    width = jnp.where(aligned, remainder, settings.catch)
    own = jnp.where(partial, jnp.sqrt(remainder / width), remainder / width)
    count = jnp.where(wanted <= kept, 1, jnp.ceil((wanted - alone + ~aligned) / (dense - 1 + own)))
    lower = jnp.where(aligned, count, jnp.ceil(count * own).clip(1, jnp.maximum(count - 1, 1)))
    junction = (dense - 1) * count + lower - 1
    above = cell > junction
    place, ladder = jnp.divmod(jnp.maximum(cell, 0), count.astype(jnp.int32))
    place = jnp.where(above, dense - 1 + cell - junction, place)
    beyond = (ladder + 1 - lower) / jnp.maximum(count - lower, 1)
    position = jnp.where(beyond > 0, own + (1 - own) * beyond, own * (ladder + 1) / lower)
    offset = jnp.where(above, remainder, width * jnp.where(partial, position**2, position))
    down = 1 / jnp.maximum(rung(place) - rung(jnp.maximum(place - 1, 0)), 1)

    # The policy shows the opening stock's ladder, evenly thinned if need be, before any other.
    picks = jnp.arange(levels)
    thinned = _evenly(picks, levels, kept)
    thinned = thinned + jnp.maximum(thinned - alone, 0) * (count - 1)
    shared = jnp.maximum(levels - alone, 1)
    first, after = (_evenly(picks - alone + i, shared, junction + 1) for i in (0, 1))
    next_own = jnp.ceil(first / count) * count
    filled = alone + jnp.where((next_own < after) & (next_own <= junction), next_own, first)
    filled = jnp.where(picks < alone, picks, filled)
    return Ladders(
        stocks=offset + rung(place) * settings.catch,
        emptied=place < 1,
        weights=(down * ~above, down * above, 1 - down),
        period=count.astype(jnp.int32),
        shown=_from_the_top(junction + alone, jnp.where(levels < kept, thinned, filled)),
        exact=(rungs == kept) | (kept - sparse >= reachable),
    )
