"""Finding the header, and the rows of data under it."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ayujax._errors import InputError, unknown
from ayujax._text import printable
from ayujax.tables._cells import folded, plain
from ayujax.tables._numbers import number
from ayujax.tables._source import Reading

_HEADER_WITHIN = 200
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "合計", "平均"}


class Header(NamedTuple):
    reading: Reading
    line: int
    cells: list[str]

    def matches(self, name: str) -> list[int]:
        """The columns called `name`. An exact match wins over one that differs in case."""
        for form in (str, plain, folded):
            if found := [i for i, cell in enumerate(self.cells) if form(cell) == form(name) != ""]:
                return found
        return []

    def position(self, name: str) -> int:
        found = self.matches(name)
        if not found:
            names = [printable(plain(cell))[:60] for cell in self.cells if plain(cell)]
            raise unknown("column", name, names)
        if len(found) > 1:
            listed = " and ".join(f"{self.cells[i]!r} (column {i + 1})" for i in found)
            raise InputError(f"{name!r} matches {listed}. Use the exact name, or rename one.")
        return found[0]


def find_header(readings: Iterable[Reading], names: Sequence[str], source: str) -> Header:
    """The first row that has all the names, or failing that the likeliest header."""
    best = None
    best_score = (0, 0)
    complete = []
    for reading in readings:
        with contextlib.suppress(InputError):  # a wrong delimiter can misplace the quotes
            for line, cells in itertools.islice(reading.rows(), _HEADER_WITHIN):
                header = Header(reading, line, cells)
                words = [plain(cell) for cell in cells if plain(cell)]
                hits = sum(bool(header.matches(name)) for name in names)
                if hits == len(names):
                    complete.append(header)
                    break
                score = hits, sum(bool(np.isnan(number(word))) for word in words)
                if words and (best is None or score > best_score):
                    best, best_score = header, score
        if complete and reading.sheet is None:
            break
    if len(complete) > 1:
        sheets = " and ".join(repr(header.reading.sheet) for header in complete)
        raise InputError(f"Sheets {sheets} all have these columns. Choose one with --sheet.")
    if header := (complete[0] if complete else best):  # type: ignore[assignment]
        return header
    raise InputError(f"{source} holds no table. It needs a header row, then one row per record.")


class Body(NamedTuple):
    columns: list[list[str]]
    lines: np.ndarray
    not_records: dict[str, list[int]]
    sample: list[str]


def read_body(header: Header, positions: Sequence[int]) -> Body:
    """The cells of the wanted columns only, so that memory follows what is used."""
    width = max(i for i, cell in enumerate(header.cells) if cell.strip()) + 1
    columns: list[list[str]] = [[] for _ in positions]
    lines: list[int] = []
    sample: list[str] = []
    not_records: dict[str, list[int]] = defaultdict(list)
    for line, cells in header.reading.rows():
        first = next((cell for cell in cells if cell and not cell.isspace()), None)
        if line <= header.line or first is None:
            continue
        if len(first) < 13 and first.strip(" :").lower() in _SUMMARIES:
            not_records["a summary row"].append(line)
        elif first[0] == "#" and first[1:2] in " #" and len(first) > 1:
            not_records["a comment"].append(line)
        elif len(cells) > width and any(cell.strip() for cell in cells[width:]):
            not_records["more cells than the header has"].append(line)
        else:
            if len(cells) < width:
                cells = cells + [""] * (width - len(cells))
            for column, position in zip(columns, positions, strict=True):
                column.append(cells[position])
            if len(lines) < 200:
                sample += map(plain, cells)
            lines.append(line)
    return Body(columns, np.array(lines, int), not_records, sample)
