"""The biological clock h(t), which pulls a bridge back to zero as its horizon nears."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import on_host, parameter
from ayujax._base._module import Module
from ayujax._jax._methods import array_method
from ayujax._math._numerics import TaylorSeries, exprel, exprel2
from ayujax.fitting._result._model_file import saved_as


class PaperClock(Module):
    """A clock for which the bridge has closed-form moments when its source is constant."""

    _positive = ("c", "eps")

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, horizon: ArrayLike = 1.0) -> Array:
        """Return h(t), the rate of reversion per unit of time."""

    @abc.abstractmethod
    def _moments(self, s: Array, horizon: Array) -> tuple[Array, Array]:
        """Return the mean divided by aT, and the variance divided by aTσ², at s = t/T < 1."""

    @abc.abstractmethod
    def _integral(self, s: Array, horizon: Array) -> Array:
        """Return H = ∫h dt from time 0 to s·T."""

    @abc.abstractmethod
    def _starting_at(self, since: Array) -> "PaperClock":
        """Return the same clock for the rest of the day, with time counted from `since`."""

    @abc.abstractmethod
    def _stretched(self, factor: Array) -> "PaperClock":
        """Return the same clock for a horizon that is `factor` times as long."""


def _exp_difference(nodes: Array) -> Array:
    """Return the second divided difference of exp over the three nodes on the last axis."""
    low, middle, high = jnp.moveaxis(jnp.sort(nodes, axis=-1), -1, 0)
    close = high - low < 0.5
    u, v = jnp.where(close, middle - high, 0), jnp.where(close, low - high, 0)
    term = jnp.ones_like(u)
    series = jnp.full_like(u, 0.5)
    for n in range(1, 14):
        term = term * u + v**n
        series = series + term * (1 / math.factorial(n + 2))
    slopes = exprel(middle - high) - jnp.exp(middle - high) * exprel(low - middle)
    return jnp.exp(high) * jnp.where(close, series, slopes / jnp.where(close, 1, high - low))


@saved_as("migration.OneSidedClock")
class OneSidedClock(PaperClock):
    """The clock h(t) = c/(T − t), which is the paper's model 1.

    The constant c has no unit. A larger one ends the day's passage earlier.
    """

    c: Array

    def __init__(self, c: ArrayLike) -> None:
        self.c = parameter("c", c, above=0)

    @array_method
    def __call__(self, t: ArrayLike, horizon: ArrayLike = 1.0) -> Array:
        """Return the rate h at each time `t`, in a day of length `horizon`."""
        return self.c / jnp.subtract(horizon, t)

    def _moments(self, s: Array, horizon: Array) -> tuple[Array, Array]:
        # These are the paper's (54) and (56), written as divided differences so that they pass
        # smoothly through c = 1 and c = 1/2.
        c = self.c
        span = -jnp.log1p(-s)
        slower, faster = jnp.where(c < 1, c, 1), jnp.where(c < 1, 1, c)
        mean = span * jnp.exp(-slower * span) * exprel((slower - faster) * span)
        nodes = jnp.stack(jnp.broadcast_arrays(-span, -c * span, -2 * c * span), axis=-1)
        return mean, c * span**2 * _exp_difference(nodes)

    def _integral(self, s: Array, horizon: Array) -> Array:
        return -self.c * jnp.log1p(-s)

    def _starting_at(self, since: Array) -> "OneSidedClock":
        return self

    def _stretched(self, factor: Array) -> "OneSidedClock":
        return self


def _variance_term(x: Array) -> Array:
    """Return 2·exprel2(−x) − exprel(−x) with no cancellation. It is near x/6 for small x."""
    series = TaylorSeries([(-1) ** (k + 1) * k / math.factorial(k + 2) for k in range(17)], 1.0)
    return series.or_else(lambda x: 2 * exprel2(-x) - exprel(-x), x)


@saved_as("migration.TwoSidedClock")
class TwoSidedClock(PaperClock):
    """The clock h(t) = 1/(t + eps) + 1/(T − t), which is the paper's model 2.

    The offset eps is in the unit of t. A small one holds fish back at dawn.
    """

    eps: Array

    def __init__(self, eps: ArrayLike) -> None:
        self.eps = parameter("eps", eps, above=0)

    @array_method
    def __call__(self, t: ArrayLike, horizon: ArrayLike = 1.0) -> Array:
        """Return the rate h at each time `t`, in a day of length `horizon`."""
        return 1 / jnp.add(t, self.eps) + 1 / jnp.subtract(horizon, t)

    def _moments(self, s: Array, horizon: Array) -> tuple[Array, Array]:
        # These are the paper's (55) and (57), less the leading terms that cancel at dawn.
        eps = self.eps / horizon
        span = -jnp.log1p(-s)
        lag = exprel2(-span)
        mean = (1 - s) / (s + eps) * span * (eps + span * lag)
        bracket = eps * lag + _variance_term(span)
        return mean, (1 + eps) * (1 - s) * (span / (s + eps)) ** 2 * bracket

    def _integral(self, s: Array, horizon: Array) -> Array:
        return jnp.log1p(s * horizon / self.eps) - jnp.log1p(-s)

    def _starting_at(self, since: Array) -> "TwoSidedClock":
        return TwoSidedClock(self.eps + since)

    def _stretched(self, factor: Array) -> "TwoSidedClock":
        return TwoSidedClock(on_host(self.eps) * factor)


class Rescaled(eqx.Module):
    """A user's source or clock in other units, which is t ↦ gain·function(t/stretch)."""

    function: Callable[[Array], Array]
    stretch: Array
    gain: Array

    _given = ("stretch", "gain")

    def __call__(self, t: Array) -> Array:
        return self.gain * self.function(t / self.stretch)
