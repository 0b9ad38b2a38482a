"""The mean and spread of daily totals over several years, for each day of the calendar."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

_LEAP_YEAR = np.datetime64("2000-01")


def on_one_calendar(dates: np.ndarray) -> np.ndarray:
    """Move the dates into one year, which begins where the longest break in them ends."""
    months = dates.astype("datetime64[M]")
    day = dates - months
    common = _LEAP_YEAR + months.astype(int) % 12
    distinct = np.unique(common + day)
    breaks = np.diff(distinct, prepend=distinct[-1] - np.timedelta64(366, "D"))
    later = common + day >= distinct[breaks.argmax()]
    first_year = -12 if distinct[breaks.argmax()] > np.datetime64("2000-02-29") else 0
    return common + (first_year + 12 * ~later).astype("timedelta64[M]") + day


class DailyMoments(NamedTuple):
    """The fish on each day of the calendar that was watched in two years or more."""

    day: np.ndarray
    years: np.ndarray
    mean: np.ndarray
    std: np.ndarray

    @property
    def cv(self) -> np.ndarray:
        return self.std / np.where(self.mean > 0, self.mean, np.nan)

    @staticmethod
    def of(totals: Mapping[np.datetime64, float]) -> "DailyMoments":
        dates = np.array(list(totals), "datetime64[D]")
        fish = np.array(list(totals.values()), float)
        day, member, years = np.unique(
            on_one_calendar(dates), return_inverse=True, return_counts=True
        )
        mean = np.bincount(member, fish) / years
        std = np.sqrt(np.bincount(member, (fish - mean[member]) ** 2) / np.maximum(years - 1, 1))
        return DailyMoments(*(column[years > 1] for column in (day, years, mean, std)))
