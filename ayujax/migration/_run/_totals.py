"""What every estimator of a run gives: a total, its days, and the dates of its timing."""

import math
from typing import NamedTuple

import numpy as np

from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._result._concern import Concern

PERCENTS = (10, 50, 90)


class Total(NamedTuple):
    """Net fish upstream. `freedom` is the degrees of freedom of the standard error."""

    total: float
    standard_error: float
    lower: float
    upper: float
    freedom: float = math.inf

    @staticmethod
    def symmetric(total: float, variance: float, freedom: float, level: float) -> "Total":
        error = math.sqrt(max(variance, 0))
        reach = error and error * student_quantile((1 + level) / 2, freedom)
        return Total(float(total), error, float(total - reach), float(total + reach), freedom)


class RunEstimate(NamedTuple):
    """One method's result. `days` has a total for each date of the season."""

    whole: Total
    days: list[Total]
    covariance: np.ndarray  # of the days
    notes: tuple[str, ...] = ()
    concerns: tuple[Concern, ...] = ()
    filled: bool = False  # whether missing counts were


class Timing(NamedTuple):
    """The first date by whose end a share of the run had passed, and its interval."""

    date: np.datetime64
    earliest: np.datetime64
    latest: np.datetime64


def timing(estimate: RunEstimate, dates: np.ndarray, level: float) -> dict[int, Timing]:
    """A date is in the interval if "passed so far less that share of the run" may turn positive."""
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
