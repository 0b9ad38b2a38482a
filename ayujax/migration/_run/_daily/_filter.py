"""The filter that follows the pulses through a season of daily counts.

The pulse x is held as a normal law. Each count is forecast from that law by quadrature, which also
gives the mean and variance of x once the count is known.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ayujax._base._checks import fresh_view
from ayujax._base._types import Column
from ayujax._jax._tricks._elementary import fast_log
from ayujax.migration._run._daily._model import NODES, WEIGHTS, DailyPassage, Tilt

BLOCK = 128  # rows, to a multiple of which a season is padded
_NEWTON_STEPS = 2


class DayRows(NamedTuple):
    """Periods of a day or more, in order. Times are days after the season's first midnight."""

    day: Column  # the middle of the period
    effort: Column  # the days' worth of fish that were watched for
    fish: Column
    covariates: Float[Any, "rows covariates"]

    def padded(self) -> "DayRows":
        """Repeat the last row, unwatched, up to a length that many seasons share."""
        count = len(self.day)
        place = np.arange(count + -count % BLOCK)
        rows = DayRows(*(column[np.minimum(place, count - 1)] for column in self))
        return rows._replace(effort=rows.effort * (place < count))

    def persistence(self, memory: Array) -> Array:
        """Return the correlation of x with its value in the row before, which is 0 in the first."""
        return jnp.append(0, jnp.exp(-24 * jnp.diff(self.day) / memory))


class Filtered(NamedTuple):
    """What is known of each period, given the counts so far."""

    log_curve: Column
    log_density: Column  # of its count, given those before
    forecast: Column  # the mean of x before its count is known
    forecast_variance: Column
    mean: Column  # and after
    variance: Column


def _update(
    tilt: Tilt, mean: Array, variance: Array, log_ratio: Array, fish: Array, guess: Array
) -> tuple[Array, Array, Array]:
    """Return a count's log density up to a constant, and the moments of u = x + e given the count.

    Before the count, u has this mean and variance. The expected count is (fish + ½)·exp(d), where
    d = w(u) − log_ratio, and `guess` is the u at which d is 0. The nodes of the quadrature are
    placed around the mode of u, since a large count leaves it only a narrow range.
    """
    size = fish + 0.5
    information = size * tilt.slope(guess) ** 2
    precision = 1 / variance + information
    mode = mean + information * (guess - mean) / precision
    for _ in range(_NEWTON_STEPS):
        expected, slope = size * jnp.exp(tilt(mode) - log_ratio), tilt.slope(mode)
        precision = 1 / variance + expected * slope**2
        mode += ((fish - expected) * slope - (mode - mean) / variance) / precision
    offset = fresh_view(NODES) * lax.rsqrt(precision)
    d = tilt(mode + offset) - log_ratio
    terms = np.log(WEIGHTS) + NODES**2 / 2 + fish * d - size * jnp.expm1(d)
    terms -= (mode + offset - mean) ** 2 / (2 * variance)
    top = lax.stop_gradient(terms.max())
    weights = jnp.exp(terms - top)
    mass = weights.sum()
    shift = (weights * offset).sum() / mass
    spread = (weights * (offset - shift) ** 2).sum() / mass
    return top + fast_log(mass * lax.rsqrt(precision * variance)), mode + shift, spread


def filtered(model: DailyPassage, rows: DayRows) -> Filtered:
    """Run the filter through the rows. A row with no effort only carries x forward."""
    tilt, stationary = model._tilt, model.scatter**2
    watched, size = rows.effort > 0, rows.fish + 0.5
    log_curve = model._log_curve(rows.day, rows.covariates)
    log_ratio = jnp.log(size / jnp.where(watched, rows.effort, 1)) - log_curve

    def advance(law: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
        persistence, watched, *count = row
        forecast = persistence * law[0]
        variance = stationary + persistence**2 * (law[1] - stationary)
        whole = variance + stationary * model.jitter**2
        log_density, mean, spread = _update(tilt, forecast, whole, *count)
        gain = jnp.where(watched, variance / whole, 0)
        law = forecast + gain * (mean - forecast), variance + gain**2 * (spread - whole)
        return law, jnp.stack([log_density, forecast, variance, *law])

    persistence = rows.persistence(model.memory)
    steps = persistence, watched, log_ratio, rows.fish, tilt.inverse(log_ratio)
    _, found = lax.scan(advance, (0 * stationary, stationary), steps)
    constant = rows.fish * jnp.log(size) - size - gammaln(rows.fish + 1)
    log_density, *moments = found.T
    return Filtered(log_curve, jnp.where(watched, log_density + constant, 0), *moments)
