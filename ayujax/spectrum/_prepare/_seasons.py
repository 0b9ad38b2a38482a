"""Calendar dates as days of a season."""

import datetime
import re
from typing import Any, NamedTuple, cast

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
    """Each row's day and group, and the date of each group's day 0. A fit takes it as `time`."""

    day: np.ndarray
    group: np.ndarray | None
    origins: dict[str | None, np.datetime64]


def _days(name: str, dates: Any) -> Any:
    """Read dates as whole days. Text follows the rules for a file, and a zone's clock is kept."""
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


def day_of(name: str, date: object, near: np.datetime64, *, before: bool) -> np.datetime64:
    """Read a date. A month and day, as MM-DD, is the last such before `near`, or the next after."""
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
    """Write a day of the season as "21 August", or without a calendar as "day 112"."""
    if origin is None:
        return f"day {day:.4g}"
    date = cast(datetime.date, (origin + np.timedelta64(int(day), "D")).item())
    return f"{date.day} {date:%B}"


def _by_year(dates: np.ndarray, by: Labels) -> Labels:
    """Return labels that split a group by calendar year, if its dates cannot be of one season."""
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


def _origin(first: np.datetime64, origin: object, grouped: bool) -> np.datetime64:
    """Return a group's day 0. An origin in another year applies by its month and day."""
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
    dates: Any, *, by: Labels = None, origin: object = None, one_cohort: bool = False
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
