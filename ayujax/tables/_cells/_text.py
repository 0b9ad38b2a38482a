"""What the text of a cell means, before it is read as a number, date or label."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", ".", "?", "欠測"}
_DASHES = "-‐‑‒–—―−ー"
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    ord(old): ord(new) for old, new in zip("−’\u00a0\u202f\u2009\u3000", "-'    ", strict=True)
}
_TO_ASCII |= dict.fromkeys((0xFEFF, 0x200B), 0x20)


class Exact(str):
    """A cell that was already a number, as Python writes it. It is never parsed as text is."""

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exact) and str.__eq__(self, other)

    def __hash__(self) -> int:
        return ~str.__hash__(self)


def plain(text: str) -> str:
    """Strip stray spaces, and write full-width digits and signs in ASCII."""
    return (text if text.isascii() else text.translate(_TO_ASCII)).strip()


def folded(text: str) -> str:
    """Return the form in which two spellings of a name or a label compare equal."""
    return " ".join(unicodedata.normalize("NFKC", plain(text)).casefold().split())


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING or text == "NaT" or not text.strip(_DASHES)


def is_missing_label(text: str) -> bool:
    """Tell whether a label is missing. The word "None" is a label, as of a fin clip."""
    return is_missing(text) and text.lower() != "none"


def distinct(texts: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """Return the distinct texts, in the order that they first appear, and each one's index."""
    seen: dict[str, int] = defaultdict(itertools.count().__next__)
    index = np.fromiter(map(seen.__getitem__, texts), int)
    return list(seen), index


class Cells(NamedTuple):
    """One column, as its distinct texts and each row's index into them."""

    name: str
    texts: list[str]
    index: np.ndarray  # type: ignore[assignment]
    lines: np.ndarray
    exact: np.ndarray  # which of the texts were numbers already

    @staticmethod
    def of(name: str, column: Sequence[str], lines: np.ndarray, pool: bool = True) -> "Cells":
        """Collect a column's cells. Without `pool`, equal texts are not looked for."""
        texts, index = distinct(column) if pool else (column, np.arange(len(column)))
        exact = np.fromiter(map(isinstance, texts, itertools.repeat(Exact)), bool, len(texts))
        cleaned = map(str.strip if all(map(str.isascii, texts)) else plain, texts)
        return Cells(name, list(cleaned), index, lines, exact)

    def cite(self, text: int) -> str:
        """Quote the text with this index, and give the line on which it first stands."""
        return f"{self.texts[text][:40]!r} on line {self.lines[np.argmax(self.index == text)]}"

    @property
    def missing(self) -> np.ndarray:
        return np.array([is_missing(text) for text in self.texts], bool)


class Blank(str):
    """A reason to leave a row out that is only an empty cell, and so calls for no warning."""


class Unreadable(str):
    """A reason to leave a row out that, in most rows, means that the wrong column was named."""


MISSING = Blank("is missing")


class Parsed(NamedTuple):
    """A value for each distinct text, the texts that cannot be used by reason, and remarks."""

    values: np.ndarray
    faults: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()


class Dialect(NamedTuple):
    """What the user said, or the rest of the file shows, about how values are written."""

    decimal: str | None
    date_order: str | None
    delimiter: str
    sample: list[str]
