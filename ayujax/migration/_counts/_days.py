"""The counts that a bridge is fitted to, arranged by day between sunrise and sunset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._base._checks import is_traced
from ayujax._base._types import Column
from ayujax.fitting._result._concern import Concern
from ayujax.migration._process._bursts import Bursts, BurstStatistics
from ayujax.migration._process._cir_bridge import REFERENCE_MINUTES

BINS = 50
ByDay = Float[Any, "days intervals"]  # in NumPy or JAX
ByBin = Float[Any, "*days bins"]


class Profile(NamedTuple):
    """The mean and standard deviation of the normalised counts in bins of the day.

    Time runs from 0 at sunrise to 1 at sunset. Both moments are NaN in a bin with too few values.
    """

    times: np.ndarray
    mean: np.ndarray
    std: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class DailyCounts:
    """The days that a fit can use, one per row, and an account of the rest.

    Attributes:
        dates: The date of each day.
        counts: Fish in each interval of daylight, with the shape (days, intervals). It is NaN
            where a count is missing, and after sunset.
        edges: The intervals' ends, with the shape (days, intervals + 1). They are in normalised
            time, in which 0 is sunrise and 1 is sunset.
        daylight: Each day's minutes from sunrise to sunset.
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
        """The number of fish counted in each day's daylight."""
        return np.nansum(self.counts, axis=1)

    @property
    def times(self) -> np.ndarray:
        """The middle of each interval, in normalised time."""
        return (self.edges[:, 1:] + self.edges[:, :-1]) / 2

    @property
    def normalised(self) -> np.ndarray:
        """The counts as shares of their day's fish per ten minutes, with NaN in the gaps.

        A day's total includes its gaps, which are taken to have had the day's mean rate.
        """
        return np.where(np.isnan(self.counts), np.nan, self._normalised(np.nan_to_num(self.counts)))

    def _normalised(self, fish: ByDay) -> ByDay:
        width = np.diff(self.edges)
        coverage = np.sum(width * ~np.isnan(self.counts), axis=1) / width.sum(axis=1)
        scale = coverage / fish.sum(axis=1) * REFERENCE_MINUTES / self.interval
        return fish * scale[:, None]

    def _binned(self, fish: ByDay) -> list[ByBin]:
        """Normalise these fish, and return their number, sum and sum of squares by day and bin."""
        day, interval = np.nonzero(~np.isnan(self.counts))
        values = self._normalised(fish)[day, interval]
        cell = day * BINS + np.minimum(self.times[day, interval] * BINS, BINS - 1).astype(int)

        def add(terms: Column) -> Column:
            if is_traced(terms):
                return _sum_of_runs(terms, np.bincount(cell, minlength=len(self) * BINS))
            return np.bincount(cell, terms, len(self) * BINS)

        return [add(terms).reshape(-1, BINS) for terms in (np.ones(len(cell)), values, values**2)]

    def profile(self) -> Profile:
        """Return the mean and standard deviation of the normalised counts, in 50 bins."""
        mean, variance, used = moments_of(*np.sum(self._binned(np.nan_to_num(self.counts)), axis=1))
        return Profile(
            (np.arange(BINS) + 0.5) / BINS, *np.where(used, [mean, np.sqrt(variance)], np.nan)
        )

    def bursts(self, rule: Bursts | None = None) -> BurstStatistics:
        """Find the bursts in the normalised counts. Durations are shares of the mean daylight.

        Args:
            rule: What counts as a burst. By default it is `Bursts()`.

        Returns:
            The distributions of the `count` of bursts in a day, and of the `duration` of a burst.
        """
        return (rule or Bursts()).detect(self.normalised, self.interval / self.daylight.mean())


def _sum_of_runs(terms: Array, lengths: np.ndarray) -> Array:
    """Add up consecutive runs of terms by gathering them, since a GPU is slow to scatter-add."""
    offset = np.arange(lengths.max())
    index = (np.cumsum(lengths) - lengths)[:, None] + offset
    return jnp.take(
        terms, np.where(offset < lengths[:, None], index, len(terms)), fill_value=0
    ).sum(axis=1)


def moments_of(n: ByBin, first: ByBin, second: ByBin) -> tuple[ByBin, ByBin, ByBin]:
    """Return the mean and the variance in each bin, and whether the bin has two values or more.

    If it has not, both moments are 0.
    """
    used = n > 1
    n = n * used + 2 * ~used
    return used * first / n, used * (second - first**2 / n).clip(0) / (n - 1), used
