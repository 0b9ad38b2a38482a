"""Numbers and tables as plain text."""

import math
import unicodedata
from collections.abc import Sequence


def number(value: float, digits: int = 4) -> str:
    """`digits` significant figures, with a dash for what is undefined."""
    if math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def printable(text: str) -> str:
    """Text from a file, without the control characters that a terminal would obey."""
    return "".join(" " if unicodedata.category(c) == "Cc" else c for c in text)


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def is_numeric(column: Sequence[str]) -> bool:
    return all(cell[:1] in "+-0123456789<" or cell in ("inf", "fixed", "open") for cell in column)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns of text: flush right where they hold numbers, flush left otherwise."""
    columns = []
    for column in zip(*rows, strict=True):
        width = max(map(_width, column))
        numeric = is_numeric(column[1:])
        gaps = [" " * (width - _width(cell)) for cell in column]
        columns.append([g + c if numeric else c + g for g, c in zip(gaps, column, strict=True)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
