"""The paper's two-stage least squares: a and the clock from the mean, then σ from the variance."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._errors import InputError
from ayujax.fitting._solver import Candidates, SumOfSquares, linearise, multistart
from ayujax.migration._days import DailyCounts, profile_of
from ayujax.migration._estimate import ClockFamily, Estimate

_RESAMPLES = 255


@dataclass(frozen=True)
class _Stages:
    """Both stages at x = (ln of the clock's parameter). Given that, a and σ² are linear."""

    clock: ClockFamily

    def stages(self, x: Array, data: Any) -> tuple[Array, Array]:
        times, mean, std, used = data
        shape, spread = (m * used for m in self.clock(jnp.exp(x[0]))._moments(times, jnp.ones(())))
        a = shape @ mean / (shape @ shape)
        sigma = jnp.sqrt(spread @ std**2 / (a * spread @ spread))
        errors = a * shape - mean, sigma * jnp.sqrt(a * spread + 1e-300) - std
        rmse = [jnp.sqrt(error @ error / used.sum()) for error in errors]
        return errors[0] / mean.max(), jnp.stack([a, jnp.exp(x[0]), sigma, *rmse])

    def __call__(self, x: Array, data: Any) -> Array:
        return self.stages(x, data)[0]


@dataclass(frozen=True)
class _Values(_Stages):
    def __call__(self, x: Array, data: Any) -> Array:
        return self.stages(x, data)[1]


def refit(days: DailyCounts, clock: ClockFamily, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """(a, clock, σ, RMSE of the mean, RMSE of the std), and convergence, per row of day weights."""
    times, mean, std = profile_of(np.einsum("rd,mdb->mrb", weights, days._binned()))
    used = ~np.isnan(mean)
    if used[0].sum() < 3:
        raise InputError("The counts cover fewer than 3 times of day. Use shorter intervals.")
    data = np.tile(times, (len(mean), 1)), np.nan_to_num(mean), np.nan_to_num(std), used * 1.0
    owner = np.repeat(np.arange(len(mean)), 3)
    guesses = np.tile(np.log([0.05, 0.7, 8]), len(mean))[:, None]
    starts = Candidates.within(guesses, np.log(clock.lower), np.log(clock.upper), owner)
    best = multistart(SumOfSquares(_Stages(clock)), starts, data, owner, keep=1)
    return linearise(_Values(clock), best.points, data)[0], best.converged


def by_moments(days: DailyCounts, clock: ClockFamily, rng: np.random.Generator) -> Estimate:
    """Standard errors come from resampling the days, which are what is independent."""
    resampled = rng.multinomial(len(days), np.full(len(days), 1 / len(days)), _RESAMPLES)
    values, converged = refit(days, clock, np.vstack([np.ones(len(days)), resampled]))
    spread = np.log(np.maximum(values[1:, :3][converged[1:]], 1e-300))
    root = (spread - spread.mean(axis=0)).T / np.sqrt(len(spread) - 1)
    errors = {"rmse_mean": float(values[0, 3]), "rmse_std": float(values[0, 4])}
    return Estimate(values[0, :3], root, bool(converged[0]), errors)
