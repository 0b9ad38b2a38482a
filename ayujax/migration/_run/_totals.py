"""The results that every estimator of a run gives: a total, daily totals, and the timing."""

import math
from typing import NamedTuple

import numpy as np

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


class Timing(NamedTuple):
    """The first date by whose end a share of the run had passed, and its interval."""

    date: np.datetime64
    earliest: np.datetime64
    latest: np.datetime64


def timing(estimate: RunEstimate, dates: np.ndarray, level: float) -> dict[int, Timing]:
    """Find the dates by which 10%, 50% and 90% of the run had passed.

    A date is in the interval if the fish so far, less that share of the total, could first have
    turned positive on it.
    """
    daily = np.array([day.total for day in estimate.days])
    if not daily.sum() > 0:
        return {}
    critical = student_quantile((1 + level) / 2, math.inf)
    found = {}
    for percent in PERCENTS:
        weights = np.tri(len(dates)) - percent / 100
        ahead = weights @ daily + 1e-9
        variance = np.sum(weights @ np.nan_to_num(estimate.covariance) * weights, axis=1)
        reach = critical * np.sqrt(variance.clip(0))
        reached = (np.append((ahead + shift >= 0)[:-1], True) for shift in (0, reach, -reach))
        found[percent] = Timing(*(dates[days.argmax()] for days in reached))
    return found
