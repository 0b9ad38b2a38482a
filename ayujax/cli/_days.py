"""The days of a season, from a column of dates or of day numbers.

This module imports NumPy, so a command imports it only once it runs.
"""

import re

import numpy as np

from ayujax._base._errors import InputError
from ayujax.tables import Number, Time
from ayujax.tables._cells._numbers import number
from ayujax.tables._cells._text import Cells, Dialect, Parsed, is_missing

_LATEST_DAY = 1800  # larger numbers are years, a spreadsheet's serial days, or such as 20210501
DAY_NAMES = r"\bday|doy"


def names_days(column: str) -> bool:
    return bool(re.search(DAY_NAMES, column.lower()))


class DaysOrDates(Time):
    """A column that is read as numbers if most of them could count days, and else as dates."""

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        sample = [text for text in cells.texts[:200] if not is_missing(text)]
        counts = [abs(number(text.replace(",", "."))) < _LATEST_DAY for text in sample]
        if 2 * sum(counts) > len(sample):
            return Number(self.name)._parse(cells, dialect)
        return super()._parse(cells, dialect)


def day_option(option: str, text: str) -> float:
    """Read an option that names a day, where the file has day numbers and no calendar."""
    if np.isnan(day := number(text)):
        raise InputError(f"The file has day numbers, so give {option} a number, not {text!r}.")
    return day
