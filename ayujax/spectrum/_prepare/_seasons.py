"""Calendar dates as days of a season."""

import re
from typing import Any, NamedTuple

import numpy as np

from ayujax._base._checks import group_rows, is_traced
from ayujax._base._columns import as_array, as_floats, in_units
from ayujax._base._errors import InputError
from ayujax._base._types import Labels
from ayujax.tables._cells._dates import date as read_date
from ayujax.tables._cells._dates import from_text
from ayujax.tables._cells._years import are_dates

_DAY = np.timedelta64(1, "D")
MONTH_AND_DAY = re.compile(r"(\d\d?)-(\d\d?)")


class Seasons(NamedTuple):
    """Days and groups, and the date of each group's day 0. A cohort's fit takes it as `time`."""

    day: np.ndarray
    group: np.ndarray | None
    origins: dict[str | None, np.datetime64]


def _days(name: str, dates: Any) -> Any:
    """Text is read by the rules for a file's column, and a time zone's clock is kept."""
    given = as_array(dates)
    days = np.array("NaT", "datetime64[D]")
    if given.dtype.kind == "M":
        days = given.astype("datetime64[D]")
    elif given.dtype.kind in "UOT" and given.size:
        days = from_text(name, given.ravel().tolist())[0].astype("datetime64[D]")
        days = days.reshape(given.shape)
    if np.isnat(days).any():
        raise InputError(f"Cannot read {name}. Write every date in full, as in 2021-05-01.")
    return days[()]


def day_of(name: str, date: Any, near: np.datetime64, *, before: bool) -> np.datetime64:
    """A date, or the MM-DD that last came before `near`, or next comes after it."""
    parts = MONTH_AND_DAY.fullmatch(str(date))
    if parts is None:
        return _days(f"the {name} {date!r}", read_date(str(date)))

    def in_year(year: np.datetime64) -> np.datetime64:
        return _days(f"the {name} {date!r}", read_date(f"{year}-{parts[1]}-{parts[2]}"))

    year = near.astype("datetime64[Y]")
    found = in_year(year)
    if before:
        return found if found <= near else in_year(year - 1)
    return found if found >= near else in_year(year + 1)


def day_in_words(origin: np.datetime64 | None, day: float) -> str:
    """As in "21 August", or without a calendar "day 112"."""
    if origin is None:
        return f"day {day:.4g}"
    date: Any = (origin + np.timedelta64(int(day), "D")).item()
    return f"{date.day} {date:%B}"


def _by_year(dates: np.ndarray, by: Labels) -> Any:
    """With a group for each calendar year, wherever a group's dates cannot be one season."""
    labels = np.empty(len(dates), object)
    split = False
    for group, rows in group_rows(by, len(dates)).items():
        days = np.unique(dates[rows])
        new_year = np.diff(days.astype("datetime64[Y]")).astype(int) > 0
        labels[rows] = group
        if days[-1] - days[0] > 365 * _DAY or (np.diff(days)[new_year] > 150 * _DAY).any():
            prefix = "" if group is None else f"{group} "
            labels[rows] = np.char.add(prefix, dates[rows].astype("datetime64[Y]").astype(str))
            split = True
    return labels if split else by


def _origin(first: np.datetime64, origin: Any, grouped: bool) -> np.datetime64:
    """A date applies to another year's group by its month and day."""
    start = first if origin is None else day_of("origin", origin, first, before=True)
    other_year = start.astype("datetime64[Y]") != first.astype("datetime64[Y]")
    if grouped and other_year and not 0 * _DAY <= first - start <= 365 * _DAY:
        start = day_of("origin", str(start)[5:], first, before=True)
    if start > first:
        raise InputError(
            f"The origin {start} is after the first weighing, on {first}. Move it earlier."
        )
    return start


def days_of(time: Any, by: Labels) -> Seasons:
    """Read a fit's times, which may be numbers of days, durations, dates or `Seasons`."""
    if isinstance(time, Seasons):
        if by is not None:
            raise InputError("Give by to spectrum.seasons, whose result then holds the groups.")
        return time
    if is_traced(time):
        return Seasons(time, by, {})
    try:
        return Seasons(as_floats("time", in_units(_DAY, time)), by, {})
    except InputError:
        if not are_dates(time):
            raise
    return seasons(time, by=by)


def seasons(
    dates: Any, *, by: Labels = None, origin: Any = None, one_cohort: bool = False
) -> Seasons:
    """Turn the dates of weighings into days of a season, for `fit` and `compare`.

    Args:
        dates: As dates, or as text in any form that a file may have.
        by: A label for each row. Each group has its own day 0.
        origin: Day 0, as a date or as "05-01". By default a group's first date.
        one_cohort: Whether dates of several years are of the same fish. If not, each calendar year
            becomes a group.
    """
    dates = np.atleast_1d(_days("dates", dates))
    by = by if one_cohort else _by_year(dates, by)
    day = np.empty(len(dates))
    origins = {}
    for group, rows in group_rows(by, len(dates)).items():
        origins[group] = _origin(dates[rows].min(), origin, group is not None)
        day[rows] = (dates[rows] - origins[group]) / _DAY
    return Seasons(day, by, origins)
