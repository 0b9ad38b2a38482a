"""Numbers, whichever decimal mark and thousands separator they are written with."""

import math
import re
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ayujax._base._errors import InputError
from ayujax.tables._cells._text import MISSING, Cells, Dialect, Parsed, Unreadable


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DIGITS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_CODES = (999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 9999.99)


def number(text: str, decimal: str = ".") -> float:
    """Read a number. It is NaN if the text is not a finite number."""
    value = (
        float(text.translate(_DIGITS[decimal])) if _PATTERNS[decimal].fullmatch(text) else math.nan
    )
    return value if math.isfinite(value) else math.nan


def _both_ways(texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    dot, comma = (np.array([number(text, mark) for text in texts], float) for mark in ".,")
    return dot, comma


def _marks_shown(dot: np.ndarray, comma: np.ndarray) -> str:
    """Return the decimal marks that are used by the values which can be read only one way."""
    return "." * bool((np.isnan(comma) > np.isnan(dot)).any()) + "," * bool(
        (np.isnan(dot) > np.isnan(comma)).any()
    )


def numbers(cells: Cells, dialect: Dialect) -> tuple[np.ndarray, tuple[str, ...]]:
    pairs = list(zip(cells.texts, cells.exact.tolist(), strict=True))
    values, notes = _from_text(cells._replace(texts=["" if e else t for t, e in pairs]), dialect)
    values[cells.exact] = [number(text) for text, exact in pairs if exact]
    return values, notes


def _from_text(cells: Cells, dialect: Dialect) -> tuple[np.ndarray, tuple[str, ...]]:
    if dialect.decimal:
        return np.array([number(text, dialect.decimal) for text in cells.texts], float), ()
    dot, comma = _both_ways(cells.texts)
    values = np.where(np.isnan(dot), comma, dot)
    doubtful = np.isfinite(dot) & np.isfinite(comma) & (dot != comma)  # "1,234" or "1.234"
    if not doubtful.any():
        return values, ()
    mark = _marks_shown(dot, comma) or _marks_shown(*_both_ways(dialect.sample))
    only_dots = not any("," in cells.texts[i] for i in np.flatnonzero(doubtful))
    if mark in ("", ".,") and only_dots and dialect.delimiter != ";":
        mark = "."
    values = np.where(doubtful, comma if mark == "," else dot, values)
    as_thousands = doubtful & (np.abs(values) >= 1000)
    # Among much smaller values, "1,234" is more likely a slip than a thousand.
    sure = np.abs(values[~doubtful & np.isfinite(values)])
    far_out = (
        as_thousands & (np.abs(values) > 30 * sure.max()) if sure.size else as_thousands & False
    )
    if len(mark) != 1 or (far_out.any() and np.abs(values[as_thousands]).min() > 30 * sure.max()):
        first = int(np.argmax(doubtful))
        raise InputError(
            f"In column {cells.name!r}, {cells.cite(first)} could mean {dot[first]:g} or "
            f"{comma[first]:g}. Say which mark is the decimal one: --decimal . or --decimal ,"
        )
    if not as_thousands.any():
        return values, ()
    first = int(np.argmax(as_thousands))
    return values, (f"In {cells.name}, {cells.cite(first)} is read as {values[first]:g}.",)


def _codes(values: np.ndarray) -> np.ndarray:
    """Mark the runs of nines that stand for "no value": those below 0 or far from the rest."""
    nines = np.isin(np.abs(values), _CODES) | (values == -99)
    others = values[~nines & np.isfinite(values)]
    return nines & ((values < 0) | (values > 2 * np.max(others, initial=0)) & bool(others.size))


@dataclass(frozen=True)
class Number:
    """A column of numbers, read as float64. A row that breaks a limit is left out and reported.

    Args:
        name: The header of the column.
        above: A value that every number must exceed, in the column's own unit.
        at_least: The smallest value that is allowed.
        whole: Whether every number must be a whole number.
        optional: Whether to keep a row whose value is missing. That value is then NaN.
    """

    name: str
    _: KW_ONLY
    above: float | None = None
    at_least: float | None = None
    whole: bool = False
    optional: bool = False

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.name,)

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        values, notes = numbers(cells, dialect)
        missing = cells.missing
        faults = {
            MISSING: missing & (not self.optional),
            Unreadable("is not a number"): np.isnan(values) & ~missing,
            "looks like a code for no value": _codes(values),
        }
        if self.above is not None:
            faults[f"is {self.above:g} or less"] = values <= self.above
        if self.at_least is not None:
            faults[f"is below {self.at_least:g}"] = values < self.at_least
        if self.whole:
            faults[Unreadable("is not a whole number")] = values % 1 > 0
        return Parsed(values, faults, notes)
