"""Labels, such as a sex, a site or a tag number."""

import unicodedata
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ayujax._base._text import printable
from ayujax.tables._cells._text import MISSING, Cells, Dialect, Parsed, folded, is_missing_label


@dataclass(frozen=True)
class Label:
    """A column of text. Spellings that differ only in case or spacing become the commonest one.

    Args:
        name: The header of the column.
        optional: Whether to keep a row whose label is missing. That label is then "".
    """

    name: str
    _: KW_ONLY
    optional: bool = False

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.name,)

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        composed = (unicodedata.normalize("NFC", text) for text in cells.texts)
        shown = [" ".join(printable(text).split()) for text in composed]
        keys = [folded(text) for text in shown]
        chosen: dict[str, str] = {}
        for i in np.argsort(-np.bincount(cells.index), kind="stable"):
            chosen.setdefault(keys[i], shown[i])
        labels = [chosen[key] for key in keys]
        missing = np.array(list(map(is_missing_label, cells.texts)), bool)
        merged = {
            f"{old!r} as {new!r}": None
            for old, new, gap in zip(shown, labels, missing, strict=True)
            if old != new and not gap
        }
        notes = (f"In {cells.name}, read {', '.join(list(merged)[:6])}.",) if merged else ()
        values = np.where(missing, "", np.array(labels, dtype=object))
        return Parsed(values, {MISSING: missing & (not self.optional)}, notes)
