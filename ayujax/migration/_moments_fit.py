"""The paper's two-stage least squares: a and the clock from the mean, then σ from the variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._errors import InputError
from ayujax._math._expansion import Expansion, Point
from ayujax.fitting._solve._batches import Batched, Stack
from ayujax.fitting._solve._levenberg_marquardt import FAR, Minimum, minimise
from ayujax.migration._days import DailyCounts, profile_of
from ayujax.migration._estimate import ClockFamily, Estimate

_RESAMPLES = 255


class _Profile(NamedTuple):
    times: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    used: np.ndarray


def _stages(x: Array, data: _Profile, clock: ClockFamily) -> tuple[Expansion, Array]:
    """Both stages at x = (ln of the clock's parameter). Given that, a and σ² are linear."""

    def misses(x: Array) -> tuple[Array, Array]:
        moments = clock(jnp.exp(x[0]))._moments(jnp.asarray(data.times), jnp.ones(()))
        shape, spread = (moment * data.used for moment in moments)
        a = jnp.sum(shape * data.mean) / jnp.sum(shape**2)
        sigma = jnp.sqrt(jnp.sum(spread * data.std**2) / (a * jnp.sum(spread**2)))
        errors = a * shape - data.mean, sigma * jnp.sqrt(a * spread + 1e-300) - data.std
        rmse = [jnp.sqrt(jnp.sum(error**2) / data.used.sum()) for error in errors]
        return errors[0] / data.mean.max(), jnp.stack([a, jnp.exp(x[0]), sigma, *rmse])

    miss, slope, values = jax.jvp(misses, (x,), (jnp.ones(1),), has_aux=True)
    gradient = jnp.sum(miss * slope)[None]
    curvature = jnp.sum(slope**2)[None, None]
    return Expansion(jnp.sum(miss**2) / 2, gradient, curvature), values


def _best_of_starts(data: _Profile, clock: ClockFamily) -> tuple[Array, Array]:
    lower, upper = np.log([[clock.lower], [clock.upper]])

    def descend(x: Array) -> Minimum:
        start = Point(jnp.clip(x, lower, upper), lower, upper)
        return minimise(lambda at: _stages(at.x, data, clock)[0], start, 1200, 1e-17, FAR)

    x, (loss, _, _), converged = jax.vmap(descend)(jnp.log(jnp.array([[0.05], [0.7], [8.0]])))
    best = jnp.argmin(loss + 1e-12 * ~converged)
    return _stages(x[best], data, clock)[1], converged[best]


def refit(days: DailyCounts, clock: ClockFamily, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """(a, clock, σ, RMSE of the mean, RMSE of the std), and convergence, per row of day weights."""
    times, mean, std = profile_of(np.einsum("rd,mdb->mrb", weights, days._binned()))
    used = ~np.isnan(mean)
    if used[0].sum() < 3:
        raise InputError("The counts cover fewer than 3 times of day. Use shorter intervals.")
    data = _Profile(times[None], np.nan_to_num(mean), np.nan_to_num(std), used * 1.0)
    each = Batched(_best_of_starts, Stack.of(data), clock, width=64, effort="some")
    return each(np.arange(len(mean)))


def by_moments(days: DailyCounts, clock: ClockFamily, rng: np.random.Generator) -> Estimate:
    """Standard errors come from resampling the days, which are what is independent."""
    resampled = rng.multinomial(len(days), np.full(len(days), 1 / len(days)), _RESAMPLES)
    values, converged = refit(days, clock, np.vstack([np.ones(len(days)), resampled]))
    spread = np.log(np.maximum(values[1:, :3][converged[1:]], 1e-300))
    root = (spread - spread.mean(axis=0)).T / np.sqrt(len(spread) - 1)
    errors = {"rmse_mean": float(values[0, 3]), "rmse_std": float(values[0, 4])}
    return Estimate(values[0, :3], root, bool(converged[0]), errors)
