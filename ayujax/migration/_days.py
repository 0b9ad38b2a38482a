"""Counts arranged by day, between sunrise and sunset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ayujax.fitting._result._concern import Concern
from ayujax.migration._bursts import Bursts, BurstStatistics
from ayujax.migration._process import REFERENCE_MINUTES

BINS = 50


class Profile(NamedTuple):
    """Moments of the normalised counts in bins of normalised time. NaN in a bin with no data."""

    times: np.ndarray
    mean: np.ndarray
    std: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class DailyCounts:
    """The days that a fit can use, one per row, and an account of the rest.

    Attributes:
        dates: The date of each day.
        counts: Fish in each interval of daylight. NaN where missing, and after sunset.
        edges: The intervals' ends in normalised time: 0 is sunrise and 1 is sunset.
        daylight: Minutes from sunrise to sunset.
        interval: Minutes per interval.
        days_left_out: Dates by reason.
        rows_left_out: Indices of the input rows by reason.
        season: The daylight total of every watched day by date, used or not. Sampled counts
            are multiplied up.
        outside_daylight: The share of fish that passed at night.
        notes: How the log was read.
        warnings: What may make a fit misleading.
        sampled: The share of the time that the schedule of counts watches.
    """

    dates: np.ndarray
    counts: np.ndarray
    edges: np.ndarray
    daylight: np.ndarray
    interval: float
    days_left_out: Mapping[str, np.ndarray] = field(default_factory=dict)
    rows_left_out: Mapping[str, np.ndarray] = field(default_factory=dict)
    season: Mapping[np.datetime64, float] = field(default_factory=dict)
    outside_daylight: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sampled: float = 1.0
    _concerns: tuple[Concern, ...] = field(default=(), repr=False)  # the codes of `warnings`

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def totals(self) -> np.ndarray:
        """Fish counted in each day's daylight."""
        return np.nansum(self.counts, axis=1)

    @property
    def times(self) -> np.ndarray:
        """The middle of each interval, in normalised time."""
        return (self.edges[:, 1:] + self.edges[:, :-1]) / 2

    @property
    def normalised(self) -> np.ndarray:
        """Each count as the day's share per ten minutes. Gaps are filled at the day's mean rate."""
        width = np.diff(self.edges)
        coverage = np.sum(width * ~np.isnan(self.counts), axis=1) / width.sum(axis=1)
        scale = coverage / self.totals * REFERENCE_MINUTES / self.interval
        return self.counts * scale[:, None]

    def _binned(self) -> np.ndarray:
        """Number, sum and sum of squares of the normalised counts, by day and bin."""
        values = self.normalised
        day, interval = np.nonzero(~np.isnan(values))
        cell = day * BINS + np.minimum(self.times[day, interval] * BINS, BINS - 1).astype(int)
        sums = [np.bincount(cell, values[day, interval] ** n, len(self) * BINS) for n in range(3)]
        return np.reshape(sums, (3, len(self), BINS))

    def profile(self) -> Profile:
        """The mean and standard deviation through the day, in 50 bins."""
        return profile_of(self._binned().sum(axis=1))

    def bursts(self, rule: Bursts | None = None) -> BurstStatistics:
        """Bursts of the normalised counts, with durations in units of the mean daylight."""
        return (rule or Bursts()).detect(self.normalised, self.interval / self.daylight.mean())


def profile_of(sums: np.ndarray) -> Profile:
    n, first, second = sums
    n = np.where(n > 1, n, np.nan)
    variance = np.maximum(second - first**2 / n, 0) / (n - 1)
    return Profile((np.arange(BINS) + 0.5) / BINS, first / n, np.sqrt(variance))
