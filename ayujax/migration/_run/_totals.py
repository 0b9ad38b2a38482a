"""The results that every estimator of a run gives: a total, daily totals, and the timing."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._result._concern import Concern

PERCENTS = (10, 50, 90)


class Total(NamedTuple):
    """A net number of fish going upstream, with its standard error and its interval.

    `freedom` is the degrees of freedom of the standard error.
    """

    total: float
    standard_error: float
    lower: float
    upper: float
    freedom: float = math.inf

    @staticmethod
    def symmetric(total: float, variance: float, freedom: float, level: float) -> "Total":
        """Return a total with an interval from Student's t."""
        error = math.sqrt(max(variance, 0))
        reach = error and error * student_quantile((1 + level) / 2, freedom)
        return Total(float(total), error, float(total - reach), float(total + reach), freedom)


class RunEstimate(NamedTuple):
    """The result of one method. `days` has a total for each date of the season."""

    whole: Total
    days: list[Total]
    covariance: np.ndarray  # of the days
    notes: tuple[str, ...] = ()
    concerns: tuple[Concern, ...] = ()
    filled: bool = False  # whether missing counts were filled in
    draws: Float[np.ndarray, "draws days"] | None = None  # if the days' errors are far from normal

    @staticmethod
    def exact(fish: np.ndarray) -> "RunEstimate":
        """Return the estimate of days whose fish are all known."""
        total = round(float(fish.sum()), 6)  # since a week's fish are shared out in sevenths
        whole, *days = (Total(n, 0.0, n, n) for n in (total, *fish.tolist()))
        return RunEstimate(whole, days, np.zeros((len(days), len(days))))


class Timing(NamedTuple):
    """The first date by whose end a share of the run had passed, and its interval."""

    date: np.datetime64
    earliest: np.datetime64
    latest: np.datetime64


def _first_day(ahead: np.ndarray) -> np.ndarray:
    """Return the first day on which a lead is not negative, or else the last day."""
    return np.minimum((np.maximum.accumulate(ahead, -1) < -1e-9).sum(-1), ahead.shape[-1] - 1)


def timing(estimate: RunEstimate, dates: np.ndarray, level: float) -> dict[int, Timing]:
    """Find the dates by which 10%, 50% and 90% of the run had passed.

    A date is in the interval if the fish so far, less that share of the total, could first have
    turned positive on it.
    """
    daily = np.array([day.total for day in estimate.days])
    if not daily.sum() > 0:
        return {}
    tails = [(1 - level) / 2, (1 + level) / 2]
    drawn = None if estimate.draws is None else estimate.draws.cumsum(axis=1)
    found = {}
    for percent in PERCENTS:
        weights = np.tri(len(dates)) - percent / 100
        day = _first_day(ahead := weights @ daily)
        if drawn is None:
            variance = np.sum(weights @ np.nan_to_num(estimate.covariance) * weights, axis=1)
            reach = student_quantile(tails[1], math.inf) * np.sqrt(variance.clip(0))
            earliest, latest = _first_day(np.array([ahead + reach, ahead - reach]))
        else:
            days = (drawn >= percent / 100 * drawn[:, -1:]).argmax(axis=1)
            earliest, latest = np.quantile(days, tails, method="nearest")
        found[percent] = Timing(*dates[[day, min(earliest, day), max(latest, day)]])
    return found
