"""The paper's two-stage least squares: a and the clock from the mean, then σ from the variance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError
from ayujax._jax._programs import program
from ayujax._math._expansion import Point
from ayujax._math._linear import times
from ayujax.fitting._solve._batches import Batched, Stack
from ayujax.fitting._solve._levenberg_marquardt import FAR, Minimum, minimise
from ayujax.migration._bridge._common import (
    BridgeEstimate,
    ClockFamily,
    expansion_of,
    implicit_minimum,
)
from ayujax.migration._counts._days import BINS, DailyCounts, moments_of

_RESAMPLES = 255


class _BinMoments(NamedTuple):
    """The observed mean and variance of the normalised counts in each bin of the day."""

    mean: Array
    variance: Array
    used: Array  # whether the bin has two values or more


def _two_stages(x: Array, data: _BinMoments, clock: ClockFamily) -> tuple[Array, Array, Array]:
    """Return (a, the clock's parameter, σ), and the mean and the variance that they give.

    x is the logarithm of the clock's parameter. Given that, a and σ² follow by linear least
    squares.
    """
    moments = clock(jnp.exp(x[0]))._moments((jnp.arange(BINS) + 0.5) / BINS, jnp.ones(()))
    shape, spread = (moment * data.used for moment in moments)
    a = jnp.sum(shape * data.mean) / jnp.sum(shape**2)
    squared = jnp.sum(spread * data.variance) / (a * jnp.sum(spread**2))
    return jnp.stack([a, jnp.exp(x[0]), jnp.sqrt(squared)]), a * shape, a * squared * spread


def _best_of_starts(
    data: _BinMoments, clock: ClockFamily, differentiable: bool = False
) -> tuple[Array, Array, Array]:
    """Search from three starts, and return the best (a, the clock's parameter, σ).

    The root mean squared errors of the mean and of the standard deviation follow, and then whether
    the search converged.
    """
    lower, upper = np.log([[clock.lower], [clock.upper]])
    constant_data = lax.stop_gradient(data)

    def residuals(x: Array, data: _BinMoments = constant_data) -> Array:
        return (_two_stages(x, data, clock)[1] - data.mean) / constant_data.mean.max()

    def descend(x: Array) -> Minimum:
        start = Point(jnp.clip(x, lower, upper), lower, upper)
        return minimise(lambda at: expansion_of(residuals, at), start, 1200, 1e-17, FAR)

    x, (loss, _, _), converged = jax.vmap(descend)(jnp.log(jnp.array([[0.05], [0.7], [8.0]])))
    best = jnp.argmin(loss + 1e-12 * ~converged)
    x = x[best]
    if differentiable:
        x = implicit_minimum(lambda x: residuals(x, data), Point(x, lower, upper))
    values, mean, variance = _two_stages(x, data, clock)
    errors = jnp.stack([mean - data.mean, jnp.sqrt(variance) - jnp.sqrt(data.variance)])
    return values, jnp.sqrt(jnp.sum(errors**2, axis=1) / data.used.sum()), converged[best]


def refit(days: DailyCounts, clock: ClockFamily, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Run `_best_of_starts` from the host, once for each row of weights of the days."""
    data = _BinMoments(*moments_of(*(weights @ days._binned(np.nan_to_num(days.counts)))))
    if data.used[0].sum() < 3:
        raise InputError("The counts cover fewer than 3 times of day. Use shorter intervals.")
    each = Batched(_best_of_starts, Stack.of(data), clock, width=64, effort="some")
    return each(np.arange(len(weights)))


def resamples(days: int, rng: np.random.Generator) -> np.ndarray:
    """Return weights of the days: first all ones, and then a row for each bootstrap resample."""
    return np.vstack([np.ones(days), rng.multinomial(days, np.full(days, 1 / days), _RESAMPLES)])


def _estimate(
    values: Float[Any, "resamples 3"], converged: Bool[Any, " resamples"]
) -> BridgeEstimate:
    """Take the first row as the estimate, and the scatter of the others as its covariance."""
    xp, counts = namespace_of(values), converged[1:, None]
    logs = xp.log(xp.where(counts, values[1:], 1).clip(1e-30))
    spread = (counts * (logs - logs.sum(axis=0) / counts.sum())).T
    covariance = (spread[:, None] * spread[None]).sum(axis=-1) / (counts.sum() - 1)
    return BridgeEstimate(values[0], covariance, converged[0])


def by_moments(days: DailyCounts, clock: ClockFamily, weights: np.ndarray) -> BridgeEstimate:
    """Fit by the paper's method, with standard errors from these resamples of the days."""
    values, errors, converged = refit(days, clock, weights)
    statistics = dict(zip(("rmse_mean", "rmse_std"), errors[0].tolist(), strict=True))
    return _estimate(values, converged)._replace(statistics=statistics)


@program
def solve_moments(
    clock: ClockFamily, binned: list[Array], resampled: np.ndarray, weights: Array
) -> tuple[Array, ...]:
    """Return the first four fields of `by_moments` in pure JAX, with each day's own weight."""
    sums = (times(column.T, (resampled * weights)[:, None]) for column in binned)
    data = _BinMoments(*moments_of(*sums))
    values, _, converged = jax.vmap(lambda data: _best_of_starts(data, clock, differentiable=True))(
        data
    )
    found = _estimate(values, converged)
    for_frequencies = weights.sum() / jnp.sum(weights**2)  # a resample keeps repeats together
    return found.values, found.log_covariance * for_frequencies, found.converged, jnp.array(False)
