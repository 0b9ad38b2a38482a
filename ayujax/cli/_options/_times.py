"""A column of times, which may hold dates or numbers, and the unit of those numbers.

This module imports NumPy, so a command imports it only once it runs.
"""

import dataclasses
import re

import numpy as np

from ayujax._base._errors import InputError
from ayujax.report._document._blocks import Axis
from ayujax.tables import Number, Table, Time
from ayujax.tables._cells._months import mid_months
from ayujax.tables._cells._numbers import number
from ayujax.tables._cells._text import Cells, Dialect, Parsed, is_missing
from ayujax.tables._cells._years import are_dates, years

_LATEST_YEAR = 3000  # larger numbers are a spreadsheet's serial days, or dates such as 20210501
_IN_A_YEAR = {"years": 1, "quarters": 4, "months": 12, "weeks": 365.25 / 7, "days": 365.25}
_SPELLINGS = {
    "years": "y|yrs?|years?",
    "quarters": "quarters?",
    "months": "mos?|mths?|months?",
    "weeks": "wks?|weeks?",
    "days": "d|days?|doy",
}


class YearsOrDates(Number):
    """A column that is read as numbers if most of them could be years, and otherwise as dates."""

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        sample = [t for t in cells.texts[:: len(cells.texts) // 500 + 1] if not is_missing(t)]
        could_be_years = [abs(number(text.replace(",", "."))) < _LATEST_YEAR for text in sample]
        if 2 * sum(could_be_years) >= len(sample) and not mid_months(cells.texts):
            return super()._parse(cells, dialect)
        return Time(self.name)._parse(cells, dialect)


def _unit(column: Axis) -> str | None:
    """Return the unit of time that --unit gives a column, or else that its name ends with."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", column.unit or column.name)
    last = words[-1].lower() if words and (column.unit or len(words[-1]) > 1) else ""
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, last)), None)


def per_year(column: Axis) -> float:
    """Return how many of a column's units make a year. A unit that is not known is a year."""
    return _IN_A_YEAR[_unit(column) or "years"]


def in_years(table: Table, key: str, column: Axis) -> Table:
    """Convert a column of days, weeks or months to years, for a model whose cycle is a year."""
    if are_dates(table[key]) or per_year(column) == 1:
        return table
    columns = {**table.columns, key: table[key] / per_year(column)}
    guess = (
        f"From its name, the column {column.name} was read as {_unit(column)}, and converted to "
        f"years. --unit {column.name}={_unit(column)} confirms that."
    )
    notes = table.notes if column.unit else (*table.notes, guess)
    return dataclasses.replace(table, columns=columns, notes=notes)


def check_calendar(times: np.ndarray, column: Axis) -> None:
    """Ask for the unit of times that are not dates or years, and may well be months or days."""
    if are_dates(times) or _unit(column) or times.min() > 1000 or not np.ptp(times):
        return
    if (times % 1 == 0).all() or np.ptp(times) > 5:
        raise InputError(
            f"{column.name} holds numbers from {times.min():g} to {times.max():g}, which are not "
            f"calendar years. Give their unit, as in --unit {column.name}=months. It may be days, "
            "weeks, months, quarters or years."
        )


def without_stray_dates(table: Table, key: str, name: str, least_gap: float) -> Table:
    """Leave out a few fish whose date lies far from all the rest, as a mistyped year does.

    Far means more than `least_gap` years, and more than twice the span of the other dates.
    """
    time, fish = years(table[key]), table.columns.get("tally", np.ones(len(table)))
    if not fish.any() or time.min() < 1000:
        return table
    rare = min(max(0.01, 1.5 / fish.sum()), 0.2)
    first, last = np.quantile(time, [rare, 1 - rare], weights=fish, method="inverted_cdf")
    stray = np.abs(time - time.clip(first, last)) > max(least_gap, 2 * (last - first))
    example = str(table[key][stray.argmax()]).partition("T")[0]
    return table.without(stray, f"{name} is years away from the other dates", example)
