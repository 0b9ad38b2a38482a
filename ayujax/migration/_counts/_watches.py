"""One season's record as watches, which are periods of time with the fish counted in each."""

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting._result._concern import Concern
from ayujax.migration._counts import _log, _times

HOUR, DAY = 3600, 86400
LONG = 1.5 * DAY  # beyond which a count is of several days


class Hours(NamedTuple):
    """The hours of each day that a total covers, from the hour `first`. They may pass midnight."""

    first: float
    length: float

    @staticmethod
    def of(given: str | tuple[float, float]) -> "Hours":
        """Read a pair of hours, or text such as "7-19"."""
        ends = re.split("[-–]", given) if isinstance(given, str) else given
        try:
            first, last = (
                float(str(end).replace(":00", "").replace(":30", ".5") or "nan") for end in ends
            )
        except (TypeError, ValueError):
            first = last = np.nan
        if not all(0 <= end <= 24 and end % 0.5 == 0 for end in (first, last)) or first == last:
            raise InputError(
                f"Cannot read the hours {given!r}. Write two whole or half hours, as in 7-19, or "
                "20-6 for a night."
            )
        return Hours(first % 24, (last - first) % 24 or 24)

    @staticmethod
    def watched(clock: np.ndarray, length: np.ndarray) -> "Hours":
        """Return the whole day, less any one stretch of hours that was hardly ever watched."""
        reach = np.minimum(np.maximum(length // HOUR, 1), 24).astype(int)
        hour = (clock // HOUR).astype(int)
        visits = np.bincount(np.concatenate([hour[reach > h] + h for h in range(24)]) % 24)
        usual = np.flatnonzero(visits >= 0.2 * np.median(visits[visits > 0]))
        holes = np.diff(usual, append=usual[0] + 24) - 1
        *others, widest = np.argsort(holes)
        if holes[widest] < 2 or holes[widest] <= 2 * holes[others].max(initial=0):
            return Hours(0, 24)
        return Hours(float(usual[(widest + 1) % len(usual)]), float(24 - holes[widest]))

    def since(self, clock: np.ndarray) -> np.ndarray:
        """Return how many hours have passed at each clock time since these hours last began."""
        return (clock - self.first * HOUR) % DAY / HOUR

    def hold(self, clock: np.ndarray) -> np.ndarray:
        """Say whether each clock time falls within these hours."""
        return self.since(clock) < self.length

    def __str__(self) -> str:
        ends = self.first, (self.first + self.length) % 24 or 24
        return " to ".join(f"{int(end):02}:{round(end % 1 * 60):02}" for end in ends)


@dataclass(frozen=True, kw_only=True, eq=False)
class Watches:
    """A season's watches, in the order of their starts. Times are instants, and lengths seconds.

    Attributes:
        up, down: The fish that went upstream and downstream in each watch.
        row: The user's row of each watch, or None unless each watch has exactly one.
        rows_given: How many rows the user gave, for all seasons together.
        begin, end: The limits of the time that the total covers, within its `hours`.
        covariates: The times at which each is known, and its values there.
        poorly_seen: The times and fish of counts that are only a lower limit, and not watches.
        rows_left_out: Indices of the user's rows, by reason.
        may_be_a_trap: Whether the counts after gaps seem to hold the fish of those gaps.
    """

    start: np.ndarray
    length: np.ndarray
    up: np.ndarray
    down: np.ndarray
    row: np.ndarray | None
    rows_given: int
    begin: float
    end: float
    hours: Hours
    zone: dt.tzinfo | None
    covariates: Mapping[str, tuple[np.ndarray, np.ndarray]]
    poorly_seen: tuple[np.ndarray, np.ndarray]
    rows_left_out: Mapping[str, np.ndarray]
    may_be_a_trap: bool
    notes: tuple[str, ...]
    concerns: tuple[Concern, ...]

    def __len__(self) -> int:
        return len(self.start)

    @property
    def net(self) -> np.ndarray:
        return self.up - self.down

    @property
    def usual_length(self) -> float:
        return _log.mode(self.length)

    @property
    def unshared_fraction(self) -> np.ndarray:
        """The fraction of each watch that no earlier watch covered."""
        ends = self.start + self.length
        covered = np.maximum.accumulate(np.append(-np.inf, ends[:-1]))
        return np.clip((ends - covered) / self.length, 0, 1)

    @property
    def dates(self) -> np.ndarray:
        first, last = _times.local_dates(np.array([self.begin, self.end - 1]), self.zone)
        return np.arange(first, last + np.timedelta64(1, "D"))

    @property
    def day(self) -> np.ndarray:
        """The index among `dates` of the day on which each watch began."""
        return np.floor(self.days(self.start) + 1e-9).astype(int)

    @property
    def are_daily(self) -> bool:
        """Whether the usual count covers all of a day's hours, or several days."""
        return bool(np.median(self.length) >= 0.85 * self.hours.length * HOUR)

    @property
    def net_by_day(self) -> np.ndarray:
        """The net fish counted on each day, with time that two watches shared taken once."""
        return self.by_day(self.net * self.unshared_fraction)

    def by_day(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each watch by date. A watch of several days is shared among them."""
        long = self.length > LONG
        shared = values[long] @ self.shares_of_days(self.start[long], self.length[long])
        return np.bincount(self.day[~long], values[~long], len(self.dates)) + shared

    def shares_of_days(self, start: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Return the share of each period that belongs to each date, as a matrix.

        A period belongs to the date on which it begins, or evenly to as many as it lasts.
        """
        first = np.floor(self.days(start) + 1e-9)[:, None]
        since = np.arange(len(self.dates)) - first.clip(0, len(self.dates) - 1)
        within = (since >= 0) & (
            since < np.where(length > LONG, np.round(length / DAY), 1)[:, None]
        )
        return within / within.sum(axis=1, keepdims=True)

    def days(self, instants: np.ndarray) -> np.ndarray:
        """Convert instants to days on the clock since the season's first midnight."""
        return _times.on_the_clock(instants, self.zone) / DAY - self.dates[0].astype(int)
