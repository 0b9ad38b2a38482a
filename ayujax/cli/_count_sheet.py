"""The habits of the sheets that weirs and towers keep: blanks, labels, and dates in several parts.

This module imports NumPy, so a command imports it only once it runs.
"""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._text import number
from ayujax.cli._rows import groups_of
from ayujax.migration._counts._log import partly_counted
from ayujax.tables import Number, Table, Time
from ayujax.tables._cells._dates import joined
from ayujax.tables._cells._months import full_year
from ayujax.tables._cells._text import Blank, Cells, Dialect, Parsed

_SIGNS = dict.fromkeys(("up", "upstream", "u", "us", "+", "1", "+1"), 1)
_SIGNS |= dict.fromkeys(("down", "downstream", "d", "dn", "ds", "-1"), -1)
# A day with at most its month, as in 153, 1-Jun or 6/1, and perhaps a time of day after it.
_NO_YEAR = re.compile(
    r"(?i)(\d{1,3}(\.0)?|\d\d?[-/ ]([a-z]+|\d\d?)|[a-z]+[-/ ]\d\d?)( \d+[:h].*)?$"
)


class Count(Number):
    """A column of fish, in which 1,153 is over a thousand unless the file has decimal commas."""

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        if dialect.delimiter != ";":
            dialect = dialect._replace(sample=[*dialect.sample, "0.5"])
        return super()._parse(cells, dialect)


class CountTime(Time):
    """A column of times, whose refusal says how to give dates that lack their year."""

    _may_be_months = False  # Jun-21 is a day here

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        parsed = super()._parse(cells, dialect)
        if not np.isnat(parsed.values).all():
            return parsed
        given = [text for text, blank in zip(cells.texts, cells.missing, strict=True) if not blank]
        if given and all(_NO_YEAR.match(text) for text in given):
            raise InputError(
                f"In column {cells.name!r}, {cells.cite(cells.texts.index(given[0]))} has no year. "
                "Name the column of years with --year, and any column of months with --month. A "
                "plain number is then the day of the month, or of the year. If it is a week, name "
                "it with --week. If it is an hour, name the column of dates with --date."
            )
        return parsed


def signs(directions: np.ndarray) -> np.ndarray:
    """Return 1 for upstream, −1 for downstream, and 0 for any other label."""
    distinct, member = np.unique(directions, return_inverse=True)
    return np.array([_SIGNS.get(str(label).casefold(), 0) for label in distinct])[member]


def _fish(count: float) -> str:
    return f"{count:,.0f}" if count % 1 == 0 else number(count, 6)


def _noting(table: Table, note: str) -> Table:
    return dataclasses.replace(table, notes=(*table.notes, note))


def _full_date(year: float, month: str, day: str) -> str:
    """Join a year to a day of that year, to a day of a month, or to text such as 1-Jun."""
    day, clock = re.split(r"(?= \d+:\d\d)|$", day, maxsplit=1)
    whole = re.fullmatch(r"(\d{1,3})(?:[.,]0*)?", day)
    if month:
        return f"{year:.0f}-{month.removesuffix('.0')}-{whole[1] if whole else day}{clock}"
    if not whole or year > 9999:
        return f"{day} {year:.0f}{clock}"
    date = str(np.datetime64(f"{year:.0f}-01-01") + np.timedelta64(int(whole[1]) - 1, "D"))
    return date + clock if date.startswith(f"{year:.0f}") else day


def _first_of_week(year: int, week: str) -> str:
    """Return the Sunday on which a statistical week begins. Week 1 is the one with 1 January."""
    whole = re.fullmatch(r"(\d\d?)(?:[.,]0*)?", week)
    if not (whole and 1 <= int(whole[1]) <= 54 and year <= 9999):
        return week
    return str(np.busday_offset(f"{year:04}-01-01", int(whole[1]) - 1, "backward", weekmask="Sun"))


def with_years(
    table: Table, times: Mapping[str, Time], date_order: str | None, weekly: bool
) -> Table:
    """Make each column of `times` from the columns "year", "month" and "day", and its own clock.

    If the sheet is `weekly`, "day" holds the number of the week.
    """
    months = table.columns.get("month", [""] * len(table))
    years = [full_year(int(year)) for year in table["year"]]
    each = zip(years, months, table["day"], strict=True)
    days = [_first_of_week(y, d) if weekly else _full_date(y, m, d) for y, m, d in each]
    table = dataclasses.replace(table, columns={**table.columns, "day": np.array(days, object)})
    for key, time in times.items():
        texts = list(map(joined, table["day"], table[key]) if time.clock else table["day"])
        cells = Cells.of(time.name, texts, table.lines)
        values = Time._parse(time, cells, Dialect(None, date_order, ",", [])).values[cells.index]
        table = dataclasses.replace(table, columns={**table.columns, key: values})
        unread = np.isnat(values)
        reason = f"{' with '.join(time._names)} is not a date in that year"
        table = table.without(unread, reason, texts[unread.argmax()])
    return table


def without_unlabelled_fish(table: Table, direction: str | None, group: str | None) -> Table:
    """Leave out the fish that have no direction or no group. A count of none needs neither."""
    has_fish = np.nan_to_num(table.columns.get("count", np.ones(len(table)))) != 0
    if group:
        blank = has_fish & (table["group"] == "")
        table, has_fish = table.without(blank, Blank(f"{group} is missing")), has_fish[~blank]
    if direction:
        neither = has_fish & (signs(table["direction"]) == 0)
        example = str(table["direction"][neither.argmax()])
        table = table.without(neither, f"{direction} is neither up nor down", example)
    return table


def _lacking_a_site(table: Table) -> np.ndarray:
    """Mark the rows of times at which some site has no row."""
    (_, time), (sites, site) = (
        np.unique(table[key], return_inverse=True) for key in ("time", "site")
    )
    return np.bincount(np.unique([time, site], axis=1)[0])[time] < len(sites)


def _counts(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the sheet's own columns of counts, as the rows of one array."""
    return np.array([column for key, column in columns.items() if key.startswith("count ")])


def without_blanks(table: Table, name: str, meaning: str | None) -> Table:
    """Add up the columns of counts as "count".

    Blanks are zeros, or else they are left out with every other count of the same time.
    """
    parts = _counts(table.columns)
    count = (np.nan_to_num(parts) if meaning == "zero" else parts).sum(axis=0)
    table = dataclasses.replace(table, columns={**table.columns, "count": count})
    blank, partial = np.isnan(count), np.zeros(len(table), bool)
    has_shared_zeros = "group" in table.columns and (table["group"] == "").any()
    for rows in [np.arange(len(table))] if has_shared_zeros else groups_of(table).values():
        partial[rows] = partly_counted(table["time"][rows], count[rows])
        if "site" in table.columns and meaning != "zero":
            partial[rows] |= _lacking_a_site(table._keeping(rows)) & ~blank[rows]
    if (
        meaning is None
        and blank.any()
        and (partial.any() or 0 not in count or np.nansum(parts[:, blank]))
    ):
        table = _noting(
            table,
            f"{name} is blank in {blank.sum():,} rows, whose times were taken as not counted. If a "
            "blank means that no fish passed, give --blank zero: the counts then add up to "
            f"{_fish(np.nansum(np.abs(parts)))}. --blank missing confirms this reading.",
        )
    table = table.without(blank, Blank(f"{name} is missing"))
    return table.without(partial[~blank], "another count of the same time is missing")


def with_zeros_for_each_group(table: Table) -> Table:
    """Give each group a count of 0 wherever it has no row, if the sheet has zeros with no label.

    Such a sheet names a species only when it sees one. The new column "row" is each row's position
    in the given table, or −1 for a zero that was added.
    """
    rows = np.arange(len(table))
    labels = table.columns.get("group")
    if labels is None or (labels != "").all():
        return dataclasses.replace(table, columns={**table.columns, "row": rows})
    times, first = np.unique(table["time"], return_index=True)
    own = rows[labels != ""]
    lacking = {
        name: first[~np.isin(times, table["time"][labels == name])]
        for name in np.unique(labels[own])
    }
    full = table._keeping(np.concatenate([own, *lacking.values()]))._not_empty()
    added = np.arange(len(full)) >= len(own)
    names = np.repeat(np.array(list(lacking), object), [len(each) for each in lacking.values()])
    columns = {
        "group": np.append(labels[own], names),
        "count": np.where(added, 0, full["count"]),
        "row": np.append(own, np.full(added.sum(), -1)),
    }
    return dataclasses.replace(full, columns={**full.columns, **columns})


def with_uncounted_times(counts: Table) -> Table:
    """Put back the rows of times that have only blank counts, for the sake of their covariates."""
    columns = dict(counts.columns)
    for rows in (unused for unused in counts._unused if "count" in unused):
        wanted = np.isnan(rows["count"]) & ~np.isin(rows["time"], counts["time"])
        if "group" in columns:
            wanted &= np.isin(rows["group"], counts["group"])
        extra = {**rows, "row": np.full(len(wanted), -1)}
        columns = {key: np.append(column, extra[key][wanted]) for key, column in columns.items()}
    longer = counts._keeping(np.arange(len(columns["row"])) % len(counts))
    return dataclasses.replace(longer, columns=columns)


def noting_lost_fish(table: Table) -> Table:
    """Add a warning that counts the fish in the rows that were left out, if they hold any."""
    if "count" not in table.columns:
        return table
    lost = sum(np.nansum(np.abs(_counts(rows))) for rows in table._unused)
    if not lost:
        return table
    every = lost + np.nansum(np.abs(_counts(table.columns)))
    fish = f"{_fish(lost)} of the {_fish(every)} fish counted"
    return _noting(table, f"The rows that were left out in reading the file hold {fish}.")
