"""The equilibrium policy as tables by day and stock, and the effort between their entries."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._module import Module
from ayujax._jax._programs import program
from ayujax.harvest._problem._settings import look_up


class Opening(NamedTuple):
    """A policy's results at its first time, with the full stock."""

    value: Array
    terminal_biomass: Array
    effort: Array
    catch: Array


class Policy(Module):
    """The equilibrium by time (rows) and stock (columns), in the spectrum's unit of weight.

    Attributes:
        times: The days of the rows.
        stocks: The fish of the columns, from 0 up to the opening stock. They need not be evenly
            spaced.
        value: Φ, the expected catch from then on plus eta times `terminal_biomass`.
        effort: The equilibrium rate of visits, per day.
        terminal_biomass: G, the certainty equivalent of the biomass left at the end.
        catch: The expected weight still to be caught.
    """

    times: Array
    stocks: Array
    value: Array
    effort: Array
    terminal_biomass: Array
    catch: Array

    @property
    def opening(self) -> Opening:
        """The results at the first stored time, with the full stock."""
        return Opening(*(getattr(self, name)[..., 0, -1] for name in Opening._fields))

    def __call__(self, t: ArrayLike, stock: ArrayLike) -> Array:
        """Return the visits per day on each day `t`, with `stock` fish left. The two broadcast.

        The effort is linear between the stored days and stocks. Under the lowest stock above 0 it
        is the effort of that stock, and it is 0 with no fish.
        """
        table = EffortTable(self.times, self.stocks, self.effort, even_times=False)
        return _effort_at(table, jnp.asarray(t), jnp.asarray(stock))


class EffortTable(eqx.Module):
    """The efforts of a `Policy` alone. If the times are evenly spaced they need no search."""

    times: Array
    stocks: Array
    effort: Array
    even_times: bool = eqx.field(static=True)

    def __call__(self, t: Array, stock: Array) -> Array:
        t, stock = jnp.broadcast_arrays(t, stock)
        before, after, later = _between(self.times, t, self.even_times)
        fewer, more, larger = _between(self.stocks, stock, even=False)
        larger = jnp.where(look_up(self.stocks, fewer) > 0, larger, 1)
        flat = self.effort.reshape(*self.effort.shape[:-2], -1)

        def on(row: Array) -> Array:
            low, high = (look_up(flat, row * len(self.stocks) + column) for column in (fewer, more))
            return low + larger * (high - low)

        earlier = on(before)
        return earlier + later * (on(after) - earlier)


@program
def _effort_at(table: EffortTable, t: Array, stock: Array) -> Array:
    return table(t, stock)


def _between(points: Array, x: Array, even: bool) -> tuple[Array, Array, Array]:
    """Return the indices of the increasing points on either side of x, and the upper's weight."""
    last = len(points) - 1
    if even:
        position = jnp.clip((x - points[0]) / (points[-1] - points[0]), 0, 1) * last
        lower = position.astype(jnp.int32)
        return lower, jnp.minimum(lower + 1, last), position - lower
    above = jnp.searchsorted(points, x)
    upper = jnp.minimum(above, last)
    lower = jnp.maximum(above - 1, 0)
    low = look_up(points, lower)
    gap = look_up(points, upper) - low
    return lower, upper, (x - low) / jnp.where(gap > 0, gap, jnp.inf)
