"""Sheets with a column for each hour, date or length bin, as one row for each cell."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from ayujax._base._errors import InputError
from ayujax.tables._cells._dates import Time
from ayujax.tables._cells._labels import Label
from ayujax.tables._cells._numbers import Number
from ayujax.tables._cells._text import Exact, plain
from ayujax.tables._header import Header

Column = Number | Time | Label
_STAMP = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}(?:[ T][\d:]+)?|\d\d?:\d\d(?::\d\d)?")
_AMOUNT = r"\d+(?:[.,:]\d+)?"
_BIN = re.compile(rf"[XxHhLl]?_?({_AMOUNT})(?:\s*[-–]\s*({_AMOUNT}))?\s*(?:h|cm|mm)?")


class WideColumns(NamedTuple):
    """The names of two new columns: for those headers, and for the cells under them."""

    key: str
    value: str


def _key(cell: str, is_clock: bool) -> str | None:
    """Return the value that a header stands for, or None if it is a name.

    A range stands for its start if it is of hours, and otherwise for its middle.
    """
    if _STAMP.fullmatch(text := plain(cell)):
        return text
    if not (found := _BIN.fullmatch(text)):
        return None
    if is_clock or ":" in text:
        return found[1]
    ends = [float(end.replace(",", ".")) for end in found.groups() if end]
    return Exact(f"{sum(ends) / len(ends):.12g}")


def keys(header: Header, is_clock: bool = False) -> dict[int, str]:
    """Return the headers that are values and not names, by position."""
    found = {i: _key(cell, is_clock) for i, cell in enumerate(header.cells)}
    return {i: key for i, key in found.items() if key is not None}


def detected(header: Header, columns: Mapping[str, Column]) -> WideColumns | None:
    """Recognise a wide sheet, where two missing columns can only be its headers and its cells."""
    names = dict.fromkeys(name for column in columns.values() for name in column._names)
    absent = [name for name in names if not header.matches(name)]
    if len(absent) != 2 or len(absent) == len(names) or len(keys(header)) < 3:
        return None
    times = {name for c in columns.values() if isinstance(c, Time) for name in c._names}
    counts = {c.name for c in columns.values() if isinstance(c, Number) and c.whole}
    first, second = absent
    if (first in times) != (second in times):
        return WideColumns(first, second) if first in times else WideColumns(second, first)
    if (first in counts) != (second in counts):
        return WideColumns(second, first) if first in counts else WideColumns(first, second)
    raise InputError(
        f"This sheet has a column for each value of something. If that is {first}, and the cells "
        f"hold {second}, say --across {first} {second}."
    )
