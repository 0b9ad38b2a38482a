"""Sheets with a column for each hour, date, age or length bin, as one row for each cell."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ayujax._base._errors import InputError
from ayujax._base._text import listed
from ayujax.tables._cells._classes import middle_of_range, start_of_open_class
from ayujax.tables._cells._dates import Time
from ayujax.tables._cells._labels import Label
from ayujax.tables._cells._months import MONTH_NUMBERS, year_and_month
from ayujax.tables._cells._numbers import Number
from ayujax.tables._cells._text import Exact, folded, plain
from ayujax.tables._header import Header

Column = Number | Time | Label
CELLS = "the tally"  # names the cells of a wide sheet. Any other sheet is read without this column
_STAMP = re.compile(
    rf"(?i)(?:\d{{1,4}}|{'|'.join(MONTH_NUMBERS)})[-/._ 年]\w{{1,9}}[-/._ 月,] ?\d{{1,4}}日?"
    r"(?:[ T][\d:]+(?: ?[AP]M)?)?|\d\d?:\d\d(?::\d\d)?"
)
_AMOUNT = r"\d+(?:[.,:]\d+)?"
_BIN = re.compile(rf"[XxHhLl]?_?({_AMOUNT})(\s*[-–]\s*{_AMOUNT})?\s*(?:h|cm|mm)?")
_RENAMED = re.compile(r"^X(\d+)\.(\d+)$")
_NUMBERED = re.compile(r"([^\W\d_]+)[-_. ]?(\d{1,3})")  # as in len1, len2


class Tally(Number):
    """A column of numbers of fish, which in a wide sheet are the cells and not the headers."""


class WideColumns(NamedTuple):
    """The names of two new columns: for those headers, and for the cells under them."""

    key: str
    value: str


def _key(cell: str, is_clock: bool) -> str | None:
    """Return the value that a header stands for, or None if it is a name.

    A range stands for its start if it is of hours, and otherwise for its middle.
    """
    text = re.sub(r"^X(?=\d)", "", plain(cell))  # which R puts before a digit
    is_date = _STAMP.fullmatch(text) or year_and_month(text) or text.lower() in MONTH_NUMBERS
    if not isinstance(cell, Exact) and (is_date or start_of_open_class(text)):
        return text
    if not (found := _BIN.fullmatch(text)):
        return (middle := middle_of_range(text)) and Exact(middle)
    if is_clock or ":" in text:
        return found[1]
    if found[2]:
        return Exact(middle) if (middle := middle_of_range(found[1] + found[2])) else text
    return Exact(f"{float(found[1].replace(',', '.')):.12g}")


def _with_dashes(cells: Sequence[str]) -> Sequence[str]:
    """Restore ranges that R has renamed: X10.12 is 10-12 if X12.14 follows it."""
    ends = [(int(f[1]), int(f[2])) for cell in cells if (f := _RENAMED.fullmatch(cell))]
    if len(ends) > 2 and all(0 <= b[0] - a[1] <= 1 for a, b in itertools.pairwise(ends)):
        return [_RENAMED.sub(r"\1-\2", cell) for cell in cells]
    return cells


def _keys(header: Header, is_clock: bool = False) -> dict[int, str]:
    found = {i: _key(cell, is_clock) for i, cell in enumerate(_with_dashes(header.cells))}
    return {i: key for i, key in found.items() if key is not None}


def _series(header: Header) -> dict[str, dict[int, str]]:
    """Return the numbers of headers such as len1 and len2, by their stem and their position."""
    series: dict[str, dict[int, str]] = defaultdict(dict)
    for i, cell in enumerate(header.cells):
        if found := _NUMBERED.fullmatch(folded(cell)):
            series[found[1]][i] = Exact(int(found[2]))
    return {stem: numbers for stem, numbers in series.items() if len(numbers) > 1}


def keys(header: Header, across: WideColumns, is_clock: bool) -> dict[int, str]:
    """Return the headers that are values and not names, by position."""
    if len(found := _keys(header, is_clock)) > 1:
        return found
    if not (series := _series(header)):
        raise InputError("--across needs headers that are hours, dates or numbers.")
    for stems in (series, [stem for stem in series if folded(across.value).startswith(stem)]):
        if len(stems) == 1:
            return series[next(iter(stems))]
    raise InputError(
        f"This sheet has several sets of numbered columns: {listed(list(series))}. Name the cells "
        f"after one of them, as in --across {across.key} {next(iter(series))}."
    )


def passed_over(header: Header, used: Mapping[int, str]) -> list[str]:
    """Return the headers that lie among the used ones, or look like them, but were not read."""
    return [
        plain(cell)
        for i, cell in enumerate(header.cells)
        if i not in used and plain(cell)
        if min(used) < i < max(used) or re.match(r"[<>X]?\d", plain(cell))
        if not _NUMBERED.fullmatch(plain(cell))
    ]


def detected(header: Header, columns: Mapping[str, Column]) -> WideColumns | None:
    """Recognise a wide sheet, where two missing columns can only be its headers and its cells."""
    names = dict.fromkeys(name for column in columns.values() for name in column._names)
    absent = [name for name in names if not header.matches(name)]
    if len(absent) > 2 and CELLS in absent:
        absent.remove(CELLS)
    has_keys = len(_keys(header)) >= 3 and header.hits(list(names)) > 0
    has_series = CELLS not in absent and any(len(each) > 2 for each in _series(header).values())
    if len(absent) != 2 or not (has_keys or has_series):
        return None
    times = {name for c in columns.values() if isinstance(c, Time) for name in c._names}
    numbers = [column for column in columns.values() if isinstance(column, Number)]
    counts = {column.name for column in numbers if column.whole or isinstance(column, Tally)}
    first, second = absent
    if has_keys and (first in times) != (second in times):
        return WideColumns(first, second) if first in times else WideColumns(second, first)
    if has_keys and (first in counts) != (second in counts):
        return WideColumns(second, first) if first in counts else WideColumns(first, second)
    raise InputError(
        f"This sheet has no column {first} or {second}, but has one for each value of something. "
        f"If that is {first}, and the cells hold {second}, say --across {first} {second}."
    )
