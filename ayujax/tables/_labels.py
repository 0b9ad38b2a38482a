"""Labels, such as a sex, a site or a tag number."""

from dataclasses import dataclass

import numpy as np

from ayujax._text import printable
from ayujax.tables._cells import Cells, Dialect, Parsed, folded


@dataclass(frozen=True)
class Label:
    """A column of text. Spellings that differ only in case or spacing become the commonest one."""

    name: str

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.name,)

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        shown = [" ".join(printable(text).split()) for text in cells.texts]
        keys = [folded(text) for text in shown]
        chosen: dict[str, str] = {}
        for i in np.argsort(-np.bincount(cells.index), kind="stable"):
            chosen.setdefault(keys[i], shown[i])
        labels = [chosen[key] for key in keys]
        missing = cells.missing
        merged = {
            f"{old!r} as {new!r}": None
            for old, new, gap in zip(shown, labels, missing, strict=True)
            if old != new and not gap
        }
        notes = (f"In {cells.name}, read {', '.join(list(merged)[:6])}.",) if merged else ()
        return Parsed(np.array(labels, dtype=object), {"is missing": missing}, notes)
