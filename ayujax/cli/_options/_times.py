"""A column of times, which may hold numbers or dates."""

from typing import TYPE_CHECKING

import numpy as np

from ayujax.tables import Number, Time

if TYPE_CHECKING:
    from ayujax.tables._cells._text import Cells, Dialect, Parsed

_LATEST_YEAR = 3000  # larger numbers are a spreadsheet's serial days, or dates such as 20210501


class YearsOrDates(Number):
    """A column that is read as numbers if most of them could be years, and otherwise as dates."""

    def _parse(self, cells: "Cells", dialect: "Dialect") -> "Parsed":
        found = super()._parse(cells, dialect)
        could_be_years = np.abs(found.values[~cells.missing]) < _LATEST_YEAR
        if 2 * could_be_years.sum() >= len(could_be_years):
            return found
        return Time(self.name)._parse(cells, dialect)
