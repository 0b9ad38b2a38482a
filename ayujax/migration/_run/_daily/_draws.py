"""Draws of the fish that passed in the unwatched periods of a season, given all of its counts.

The parameters are drawn by importance sampling, so that their error is carried into the total. The
pulses are then drawn backwards in time from the filter's laws.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.random import Generator

from ayujax._base._types import Column
from ayujax._jax._programs import compiled
from ayujax._math._linear import covariance_root
from ayujax.fitting._solve._objective import Coordinates
from ayujax.migration._run._daily._filter import DayRows, Filtered, filtered
from ayujax.migration._run._daily._fit import DailyFit
from ayujax.migration._run._daily._likelihood import DailyLikelihood
from ayujax.migration._run._daily._model import DailyPassage, Tilt

DRAWS = 3000
_PROPOSALS, _MOST_ROUNDS = 384, 6
_FREEDOM = 8  # of the Student's law from which parameters are proposed
_ENOUGH = 80  # effective proposals
_MOST_LOG_RATE = 30  # which keeps a wild draw within what a whole number can hold


class Proposals(NamedTuple):
    """Sets of parameters on a first axis. The filter's laws have the shape (rows, proposals)."""

    log_posterior: np.ndarray
    models: DailyPassage
    laws: Filtered


def _proposals(locate: Coordinates, points: Array, rows: DayRows) -> Proposals:
    def propose(x: Array) -> Proposals:
        model, _ = locate(x)
        laws = filtered(model, rows)
        log_posterior = laws.log_density.sum() - DailyLikelihood().penalties(model).sum()
        return Proposals(log_posterior, model, laws)

    return jax.vmap(propose, out_axes=Proposals._make((0, 0, 1)))(points)


def _normalised(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return weights that add up to 1, and the number of equal weights that they are worth."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return weights, 1 / (weights @ weights)


def resampled(weights: np.ndarray) -> np.ndarray:
    """Return the indices of `DRAWS` draws, in which each appears in proportion to its weight."""
    return np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(DRAWS) + 0.5) / DRAWS)


def _parameters(fit: DailyFit, rng: Generator) -> tuple[Proposals, np.ndarray]:
    """Return proposals and their weights, moving the proposal's law until enough of them count."""
    optimum, rows = fit.optimum, fit.record.periods.padded()
    locate = optimum.problem.objectives(data=False).of_group(0).coordinates
    centre, root = optimum.point.x[0], np.nan_to_num(optimum.root)
    program = compiled(_proposals, locate, np.zeros((_PROPOSALS, len(centre))), rows)
    for _ in range(_MOST_ROUNDS):
        steps = rng.normal(size=(_PROPOSALS, len(centre)))
        steps *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (_PROPOSALS, 1)))
        points = centre + steps @ root.T
        found = jax.tree.map(np.asarray, program(locate, points, rows))
        log_weights = np.where(np.isfinite(found.log_posterior), found.log_posterior, -np.inf)
        log_weights += (_FREEDOM + len(centre)) / 2 * np.log1p((steps**2).sum(axis=1) / _FREEDOM)
        weights, worth = _normalised(log_weights)
        if worth >= _ENOUGH:
            break
        for _ in range(30):  # A few heavy weights would make the next law far too narrow.
            if worth < _ENOUGH / 2:
                log_weights *= 0.8
                weights, worth = _normalised(log_weights)
        centre = weights @ points
        root = covariance_root(np.cov(points.T, aweights=weights, ddof=0))
    return found, weights


def _pulses(
    laws: Filtered, persistence: np.ndarray, chosen: np.ndarray, gaps: np.ndarray, rng: Generator
) -> np.ndarray:
    """Draw x in the gaps, with the shape (gaps, draws), under the chosen proposals.

    Going backwards, x in each row is normal about offset + slope·(x in the next gap). Watched rows
    only change those numbers, which is far less work than drawing x there too.
    """
    last = len(persistence)
    offset, slope, variance = laws.mean[last], 0 * laws.mean[last], laws.variance[last]
    found, x, wanted = [], np.zeros(DRAWS), set(gaps.tolist())
    for i in range(last, gaps[0] - 1, -1):
        if i < last:
            gain = laws.variance[i] * persistence[i] / laws.forecast_variance[i + 1]
            offset, slope = laws.mean[i] + gain * (offset - laws.forecast[i + 1]), gain * slope
            variance = gain**2 * variance + laws.variance[i] * (1 - gain * persistence[i]).clip(0)
        if i in wanted:
            x = offset[chosen] + slope[chosen] * x + rng.normal(0, np.sqrt(variance)[chosen])
            found.append(x)
            offset, slope, variance = 0 * offset, 1 + 0 * slope, 0 * variance
    return np.array(found[::-1])


class UnwatchedFish(NamedTuple):
    """Draws of the fish in each unwatched period, and of the time of the run's peak."""

    fish: Float[np.ndarray, "draws periods"]
    peak: Column


def unwatched_fish(fit: DailyFit, rng: Generator) -> UnwatchedFish:
    """Draw the fish that went upstream in each unwatched period."""
    (_, models, laws), weights = _parameters(fit, rng)
    chosen, gaps = resampled(weights), np.flatnonzero(fit.record.unwatched)
    persistence = np.exp(-24 * np.diff(fit.record.periods.day)[:, None] / models.memory)
    x = _pulses(laws, persistence, chosen, gaps, rng)
    u = x + (models.scatter * models.jitter)[chosen] * rng.normal(size=x.shape)
    tilt = Tilt(*(part[chosen] for part in models._tilt))
    rates = np.exp(np.minimum(laws.log_curve[gaps][:, chosen] + tilt(u), _MOST_LOG_RATE))
    return UnwatchedFish(rng.poisson(rates.T * fit.record.unwatched[gaps]), models.peak[chosen])
