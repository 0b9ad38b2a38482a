"""Numbers that are written as classes: ages such as 2+, and length bins such as 10-12 and 34+."""

import re

import numpy as np

from ayujax.tables._cells._numbers import Number
from ayujax.tables._cells._text import Cells, Dialect, Parsed

_AMOUNT = r"\d+(?:[.,]\d+)?"
_UNIT = r"\s*(?:cm|mm)?"
_RANGES = (
    re.compile(rf"({_AMOUNT})\s*(?:[-–~]\s*<?|to)\s*({_AMOUNT}){_UNIT}"),
    re.compile(r"[\[(]([\d.]*\d),\s*([\d.]*\d)[\])]"),  # as R's `cut` writes them
)
_OPEN = re.compile(rf"({_AMOUNT}){_UNIT}\s*\+|(?:>=?|≥)\s*({_AMOUNT}){_UNIT}")


def middle_of_range(text: str) -> str | None:
    """Return the middle of a range such as 10-12, as Python writes it, or None for other text."""
    if not (found := next(filter(None, (form.fullmatch(text) for form in _RANGES)), None)):
        return None
    lower, upper = (float(end.replace(",", ".")) for end in found.groups())
    return f"{(lower + upper) / 2:.12g}" if lower < upper else None


def start_of_open_class(text: str) -> str | None:
    """Return the number in a class with no upper end, such as 34+ or >34, or None."""
    found = _OPEN.fullmatch(text)
    return found[1] or found[2] if found else None


class AgeClasses(Number):
    """A column of ages, in which 0+, 1+ and so on are whole years.

    If only one age has a plus sign, it may stand for all older fish, and is not read.
    """

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        signed = [text for text in cells.texts if re.fullmatch(r"\d+ ?\+", text)]
        if len(signed) > 1:
            plain = {text: text.rstrip(" +") for text in signed}
            cells = cells._replace(texts=[plain.get(text, text) for text in cells.texts])
        return super()._parse(cells, dialect)


class Bins(Number):
    """A column of sizes, in which a range is its middle and an open class such as 34+ its start."""

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        middles = list(map(middle_of_range, cells.texts))
        texts = [
            middle or start_of_open_class(text) or text
            for middle, text in zip(middles, cells.texts, strict=True)
        ]
        exact = cells.exact | np.array([middle is not None for middle in middles], bool)
        return super()._parse(cells._replace(texts=texts, exact=exact), dialect)


class IsOpenClass(Number):
    """Whether each cell of a column of `Bins` is an open class."""

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        return Parsed(np.array([bool(start_of_open_class(text)) for text in cells.texts], bool), {})
