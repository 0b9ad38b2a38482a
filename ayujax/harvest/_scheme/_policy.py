"""The solution by time and stock."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._jax._programs import program
from ayujax.harvest._problem._settings import look_up


class Opening(NamedTuple):
    """A policy's results at its first time, with the full stock."""

    value: Array
    terminal_biomass: Array
    effort: Array
    catch: Array


class Policy(eqx.Module):
    """The solution by time (rows) and stock (columns), in the spectrum's unit of weight.

    Attributes:
        stocks: From 0 up to the opening stock. They need not be evenly spaced.
        value: Φ, the expected catch from then on plus eta times `terminal_biomass`.
        effort: The equilibrium rate of visits.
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
        return Opening(*(getattr(self, name)[..., 0, -1] for name in Opening._fields))

    def __call__(self, t: ArrayLike, stock: ArrayLike) -> Array:
        """The effort at any time and stock, linear between those stored.

        Under the lowest stock it is that stock's, and it is 0 once there are no fish.
        """
        table = Efforts(self.times, self.stocks, self.effort, even_times=False)
        return _effort_at(table, jnp.asarray(t), jnp.asarray(stock))


class Efforts(eqx.Module):
    """What a season needs of a `Policy`. Times that are evenly spaced need not be searched."""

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
def _effort_at(table: Efforts, t: Array, stock: Array) -> Array:
    return table(t, stock)


def _between(points: Array, x: Array, even: bool) -> tuple[Array, Array, Array]:
    """The indices of the increasing points on either side of x, and the weight of the upper."""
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
