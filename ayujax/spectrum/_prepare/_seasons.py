"""Calendar dates as days of a season."""

import datetime
import math
import re
from typing import Any, NamedTuple, cast

import numpy as np

from ayujax._base._checks import group_rows, is_traced, labels_of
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


def day_in_words(origin: np.datetime64 | None, day: float, year: bool = False) -> str:
    """Write a day of the season as "21 August", or without a calendar as "day 112"."""
    if origin is None:
        return f"day {day:.4g}"
    date = cast(datetime.date, (origin + np.timedelta64(math.floor(day), "D")).item())
    return f"{date.day} {date:%B}" + f" {date.year}" * year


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


def site_label(group: str | None, site: str | None) -> str | None:
    """Return the label of one group's fit at one site."""
    return " ".join(dict.fromkeys(part for part in (group, site) if part is not None)) or None


def site_seasons(
    dates: Any, site: Labels, by: Labels = None, origin: object = None, one_cohort: bool = False
) -> tuple[Seasons, np.ndarray]:
    """Count every site's days from the same time of year, and make a site of each of its years.

    The origins are by `site_label`. Each is by default the earliest day of the year with a sample.
    """
    dates = np.atleast_1d(_days("dates", dates))
    site = labels_of("site", site if one_cohort else _by_year(dates, site))
    rows_at = group_rows(site, len(dates), "site")
    firsts = np.array([dates[rows].min() for rows in rows_at.values()])
    in_year = (firsts - firsts.astype("datetime64[Y]")).astype(int)
    late = (in_year - in_year[0] + 182) % 365  # which keeps December next to January
    starts = firsts - (late - late.min())
    if origin is not None:
        starts = np.array([_origin(first, origin, grouped=True) for first in firsts])
    day, groups = np.empty(len(dates)), group_rows(by, len(dates))
    origins: dict[str | None, np.datetime64] = {}
    for (name, rows), start in zip(rows_at.items(), starts, strict=True):
        day[rows] = (dates[rows] - start) / _DAY
        origins |= {site_label(group, name): start for group in groups}
    return Seasons(day, by, origins), site


def days_at_sites(time: Any, by: Labels, site: Labels) -> tuple[Seasons, Labels]:
    """Read a fit's times as `days_of` does, but keep the sites and years of a group together."""
    found = days_of(time, by)
    if site is None:
        return found, None
    if found.origins and not isinstance(time, Seasons):
        return site_seasons(time, site, by)
    if isinstance(time, Seasons) and np.array_equal(
        np.asarray(found.group), site
    ):  # grouped for its origins
        found = found._replace(group=None)
    return found, site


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
        dates: The date of each row. They may be text, in any form that a file may have.
        by: A label for each row. Each group has its own day 0.
        origin: Day 0, as a date or as "05-01". By default it is a group's first date.
        one_cohort: Whether dates of several years are of the same fish. If not, each calendar year
            becomes a group.

    Returns:
        The `day` and `group` of each row, and the `origins`, which give each group's date of day 0.
        Pass the whole result as a fit's `time`, and the fit keeps the calendar.
    """
    dates = np.atleast_1d(_days("dates", dates))
    by = by if one_cohort else _by_year(dates, by)
    day = np.empty(len(dates))
    origins = {}
    for group, rows in group_rows(by, len(dates)).items():
        origins[group] = _origin(dates[rows].min(), origin, group is not None)
        day[rows] = (dates[rows] - origins[group]) / _DAY
    return Seasons(day, by, origins)
