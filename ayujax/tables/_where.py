"""Row filters such as "Sex=Female" and "age<50"."""

import operator
import re
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError, unknown
from ayujax.tables._cells._dates import Time, date
from ayujax.tables._cells._numbers import Number, number, numbers
from ayujax.tables._cells._text import Cells, Dialect, folded, is_missing_label, plain

_OPERATORS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}


class RowFilter(NamedTuple):
    column: str
    operator: str
    value: str

    @staticmethod
    def parse(text: str) -> "RowFilter":
        found = re.fullmatch(r"(.+?)(<=|>=|!=|==?|<|>)(.*)", text, re.DOTALL)
        if not found:
            raise InputError(f"Cannot read the filter {text!r}. Write COL=VALUE, COL<X or COL>X.")
        return RowFilter(found[1].strip(), found[2].replace("==", "="), plain(found[3]))

    def test(self, cells: Cells, dialect: Dialect) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return which of the distinct texts pass, and by reason those that cannot be judged."""
        amount = number(self.value)
        day = date(self.value)
        if self.operator in _OPERATORS:
            compare = _OPERATORS[self.operator]
            if not np.isnan(amount):
                values, faults, _ = Number(self.column)._parse(cells, dialect)
                return compare(values, amount), faults
            if np.isnat(day):
                raise InputError(
                    f"{self.column}{self.operator}{self.value} needs a number, or a date such as "
                    "2021-05-31."
                )
            values, faults, _ = Time(self.column)._parse(cells, dialect)
            return compare(_to_precision(values, day), day), faults
        wanted = folded(self.value)
        equal = np.array([folded(text) == wanted for text in cells.texts], bool)
        if is_missing_label(self.value):
            equal |= np.array(list(map(is_missing_label, cells.texts)), bool)
        elif not np.isnan(amount):
            equal |= numbers(cells, dialect)[0] == amount
        elif not np.isnat(day):
            equal |= _to_precision(Time(self.column)._parse(cells, dialect).values, day) == day
        if self.operator == "!=":
            return ~equal, {}
        if not equal.any():
            raise unknown(f"row whose {cells.name} is", self.value, dict.fromkeys(cells.texts))
        return equal, {}


def _to_precision(values: np.ndarray, limit: np.datetime64) -> np.ndarray:
    """Round the values to whole days, if the limit has no time of day."""
    return values.astype("datetime64[D]") if limit == limit.astype("datetime64[D]") else values
