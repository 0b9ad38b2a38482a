"""The text of the wanted columns, however the file lays them out."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._text import listed, printable
from ayujax.tables._across import WideColumns, keys, passed_over
from ayujax.tables._cells._dates import joined
from ayujax.tables._cells._text import Cells, Exact, folded, is_missing, plain
from ayujax.tables._formats._reading import Reading
from ayujax.tables._header import Body, Header, read_body

_DAYS_TO_1904 = 1462


def _agreed(
    name: str, header: Header, found: Mapping[int, list[str]], lines: np.ndarray
) -> list[str]:
    """Return the cells of a named column. If several columns have that name, they must agree."""
    first, *others = header.positions(name)
    for other in others:
        pairs = zip(found[first], found[other], strict=True)
        differs = (i for i, (a, b) in enumerate(pairs) if folded(a) != folded(b))
        if (row := next(differs, None)) is not None:
            choices = " or ".join(f"{name}#{i + 1}" for i in (first, *others))
            raise InputError(
                f"{name!r} matches columns {first + 1} and {other + 1}, which differ on line "
                f"{lines[row]}. Use the exact name, rename one, or choose one as {choices}."
            )
    return found[first]


def _cleaned(column: list[str]) -> list[str]:
    """Return the texts without stray spaces, and with "" for any missing value."""
    clean = {text: "" if is_missing(plain(text)) else plain(text) for text in set(column)}
    return list(map(clean.__getitem__, column))


class ColumnTexts(NamedTuple):
    """The text of each wanted name, by row, and the name as the file spells it."""

    reading: Reading
    body: Body
    texts: dict[str, list[str]]
    titles: dict[str, str]
    notes: list[str]

    @staticmethod
    def of(
        header: Header, names: Sequence[str], across: WideColumns | None, clock: bool
    ) -> "ColumnTexts":
        own = [name for name in names if name not in (across or ())]
        spread = keys(header, across, clock) if across else {}
        positions = list(dict.fromkeys([*(i for n in own for i in header.positions(n)), *spread]))
        body = read_body(header, positions)
        found = dict(zip(positions, body.columns, strict=True))
        texts = {name: _agreed(name, header, found, body.lines) for name in own}
        titles = {name: printable(plain(header.cells[header.positions(name)[0]])) for name in own}
        notes = []
        if body.others:
            notes.append(
                f"Only the table that begins on line {header.line} was read. Another begins on "
                f"line {listed(body.others)}."
            )
        if across:
            if unread := [printable(text)[:40] for text in passed_over(header, spread)]:
                notes.append(
                    f"The columns headed {listed(unread)} were not read, since those headers are "
                    f"not values of {across.key}."
                )
            texts = {name: [c for c in column for _ in spread] for name, column in texts.items()}
            texts[across.key] = list(spread.values()) * len(body.lines)
            texts[across.value] = [
                c for row in zip(*map(found.get, spread), strict=True) for c in row
            ]
            titles |= {name: name for name in across}
            body = body._replace(lines=np.repeat(body.lines, len(spread)))
        return ColumnTexts(header.reading, body, texts, titles, notes)

    def cells(self, name: str, clock: str | None = None, *, dated: bool = False) -> Cells:
        texts = self.texts[name]
        if dated and self.reading.from_1904:
            texts = [Exact(float(t) + _DAYS_TO_1904) if isinstance(t, Exact) else t for t in texts]
        if clock is not None:
            days, clocks = _cleaned(texts), _cleaned(self.texts[clock])
            if any(text.startswith(("0.", "0,")) for text in set(clocks)):  # shares of a day
                clocks = ["24:00" if text == "1" else text for text in clocks]
            texts = list(map(joined, days, clocks))
        # Dates are pooled by their day and their time of day, when they are read.
        return Cells.of(self.titles[name], texts, self.body.lines, pool=not dated)
