"""Numbers and tables as plain text."""

import math
import unicodedata
from collections.abc import Sequence


def number(value: float, digits: int = 4) -> str:
    """Write a number to `digits` significant figures, or a dash if it is undefined."""
    if math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def measured(value: float, error: float) -> str:
    """Write a value to the place of its error's second digit, or to four figures if it has none."""
    if not (math.isfinite(value) and 0 < error < math.inf) or value == 0:
        return number(value)
    size = math.floor(math.log10(abs(value)))
    digits = min(max(size - math.floor(math.log10(error)) + 2, 2), 8)
    if not -5 < size < 12:
        return f"{value:.{digits - 1}e}"
    places = digits - 1 - size
    return f"{round(value, places):{',' * (size > 2)}.{max(places, 0)}f}"


def between(lower: float, upper: float, error: float) -> str:
    """Write an interval, with the digits that `measured` would give its ends."""
    if math.isnan(lower) or math.isnan(upper):
        return "unknown"
    if math.isinf(lower) and math.isinf(upper):
        return "open at both ends"
    if math.isinf(upper):
        return f"{measured(lower, error)} or more"
    if math.isinf(lower):
        return f"{measured(upper, error)} or less"
    return f"{measured(lower, error)} to {measured(upper, error)}"


def listed(items: Sequence[object], most: int = 8) -> str:
    """Write a list in words, as in "1, 2 and 3" or "1, 2 and 9 more"."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def printable(text: str) -> str:
    """Return text from a file without the control characters that a terminal would obey."""
    return "".join(" " if unicodedata.category(c) == "Cc" else c for c in text)


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def is_numeric(column: Sequence[str]) -> bool:
    return all(cell[:1] in "+-0123456789<" or cell in ("inf", "fixed", "open") for cell in column)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table as text. Columns of numbers are flush right, and the others flush left."""
    columns = []
    for column in zip(*rows, strict=True):
        width = max(map(_width, column))
        numeric = is_numeric(column[1:])
        gaps = [" " * (width - _width(cell)) for cell in column]
        columns.append([g + c if numeric else c + g for g, c in zip(gaps, column, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
