"""The paper's two-stage least squares: a and the clock from the mean, then σ from the variance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


class _Profile(NamedTuple):
    mean: Any
    variance: Any
    used: Any


def _stages(x: Array, data: _Profile, clock: ClockFamily) -> tuple[Array, Array, Array]:
    """Both stages at x = (ln of the clock's parameter). Given that, a and σ² are linear.

    Returns (a, clock, σ), and the mean and the variance that they give.
    """
    moments = clock(jnp.exp(x[0]))._moments((jnp.arange(BINS) + 0.5) / BINS, jnp.ones(()))
    shape, spread = (moment * data.used for moment in moments)
    a = jnp.sum(shape * data.mean) / jnp.sum(shape**2)
    squared = jnp.sum(spread * data.variance) / (a * jnp.sum(spread**2))
    return jnp.stack([a, jnp.exp(x[0]), jnp.sqrt(squared)]), a * shape, a * squared * spread


def _best_of_starts(
    data: _Profile, clock: ClockFamily, differentiable: bool = False
) -> tuple[Array, Array, Array]:
    """(a, clock, σ), the RMSE of the mean and of the standard deviation, and convergence."""
    lower, upper = np.log([[clock.lower], [clock.upper]])
    still = lax.stop_gradient(data)

    def residuals(x: Array, data: _Profile = still) -> Array:
        return (_stages(x, data, clock)[1] - data.mean) / still.mean.max()

    def descend(x: Array) -> Minimum:
        start = Point(jnp.clip(x, lower, upper), lower, upper)
        return minimise(lambda at: expansion_of(residuals, at), start, 1200, 1e-17, FAR)

    x, (loss, _, _), converged = jax.vmap(descend)(jnp.log(jnp.array([[0.05], [0.7], [8.0]])))
    best = jnp.argmin(loss + 1e-12 * ~converged)
    x = x[best]
    if differentiable:
        x = implicit_minimum(lambda x: residuals(x, data), Point(x, lower, upper))
    values, mean, variance = _stages(x, data, clock)
    errors = jnp.stack([mean - data.mean, jnp.sqrt(variance) - jnp.sqrt(data.variance)])
    return values, jnp.sqrt(jnp.sum(errors**2, axis=1) / data.used.sum()), converged[best]


def refit(days: DailyCounts, clock: ClockFamily, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """`_best_of_starts` for each row of day weights, from the host."""
    data = _Profile(*moments_of(*(weights @ days._binned(np.nan_to_num(days.counts)))))
    if data.used[0].sum() < 3:
        raise InputError("The counts cover fewer than 3 times of day. Use shorter intervals.")
    each = Batched(_best_of_starts, Stack.of(data), clock, width=64, effort="some")
    return each(np.arange(len(weights)))


def resamples(days: int, rng: np.random.Generator) -> np.ndarray:
    """Weights of the days, which are what is independent: as they are, and then resampled."""
    return np.vstack([np.ones(days), rng.multinomial(days, np.full(days, 1 / days), _RESAMPLES)])


def _estimate(values: Any, converged: Any) -> BridgeEstimate:
    xp, counts = namespace_of(values), converged[1:, None]
    logs = xp.log(xp.where(counts, values[1:], 1).clip(1e-30))
    spread = (counts * (logs - logs.sum(axis=0) / counts.sum())).T
    covariance = (spread[:, None] * spread[None]).sum(axis=-1) / (counts.sum() - 1)
    return BridgeEstimate(values[0], covariance, converged[0])


def by_moments(days: DailyCounts, clock: ClockFamily, weights: np.ndarray) -> BridgeEstimate:
    values, errors, converged = refit(days, clock, weights)
    statistics = dict(zip(("rmse_mean", "rmse_std"), errors[0].tolist(), strict=True))
    return _estimate(values, converged)._replace(statistics=statistics)


@program
def solve_moments(
    clock: ClockFamily, binned: list[Array], resampled: np.ndarray, weights: Array
) -> tuple[Array, ...]:
    """The first four fields of `by_moments`, in pure JAX, if each day counts `weights` times."""
    sums = (times(column.T, (resampled * weights)[:, None]) for column in binned)
    data = _Profile(*moments_of(*sums))
    values, _, converged = jax.vmap(lambda data: _best_of_starts(data, clock, differentiable=True))(
        data
    )
    found = _estimate(values, converged)
    as_copies = weights.sum() / jnp.sum(weights**2)  # resampling keeps a day's copies together
    return found.values, found.log_covariance * as_copies, found.converged, jnp.array(False)
