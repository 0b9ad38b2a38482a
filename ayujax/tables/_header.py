"""Finding the header, and the rows of data under it."""

import contextlib
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError, unknown
from ayujax._base._text import printable
from ayujax.tables._cells._numbers import number
from ayujax.tables._cells._text import Exact, folded, is_missing, plain
from ayujax.tables._formats._reading import NumberedRows, Reading

_FIRST_ROWS = 200  # in which a header is looked for under every reading
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "合計", "平均"}
_BY_NUMBER = re.compile(r"(.*)#(\d+)")
_DIGIT_FIRST = re.compile(r"\s*[-+.,]?\d")
_LINE_WITHOUT_DIGIT = re.compile(r"\n(?![-+.,]?\d)")
_SAMPLE = 200  # rows that show how the file writes its numbers
_BATCH = 128  # rows. More would wake Python's garbage collector
Batch = list[tuple[int, list[str]]]


class Header(NamedTuple):
    reading: Reading
    line: int
    cells: list[str]

    def matches(self, name: str) -> list[int]:
        """Find the columns called `name`. An exact match wins, and "Date#3" is that in column 3."""
        for form in (str, plain, folded):
            wanted = form(name)
            if found := [i for i, cell in enumerate(self.cells) if str(form(cell)) == wanted != ""]:
                return found
        if numbered := _BY_NUMBER.fullmatch(name):
            return [i for i in self.matches(numbered[1]) if i + 1 == int(numbered[2])]
        return []

    def positions(self, name: str) -> list[int]:
        if not (found := self.matches(name)):
            names = [printable(plain(cell))[:60] for cell in self.cells if plain(cell)]
            raise unknown("column", name, names)
        return found

    def hits(self, names: Sequence[str]) -> int:
        return sum(bool(self.matches(name)) for name in names)


def _candidates(reading: Reading, names: Sequence[str], rows: int | None) -> Iterator[Header]:
    """Yield rows that could be the header: the first `rows`, or else those that hold a name."""
    wanted = {name.partition("#")[0].strip().casefold() for name in names}
    with contextlib.suppress(InputError):  # a wrong delimiter can misplace the quotes
        for line, cells in itertools.islice(reading.rows(), rows):
            if rows or any(cell.strip().casefold() in wanted for cell in cells):
                yield Header(reading, line, cells)


def _header_score(header: Header, names: Sequence[str]) -> tuple[int, int]:
    words = [plain(cell) for cell in header.cells if plain(cell)]
    if not names:  # the headers of a wide sheet are values, so its header is only the fullest row
        return 0, sum(not (is_missing(word) or re.search("[;\t|]", word)) for word in words) or -1
    return header.hits(names), sum(bool(np.isnan(number(word))) for word in words) - (not words)


def find_header(readings: Iterable[Reading], names: Sequence[str], source: str) -> Header:
    """Return the first row that has all the names, or failing that the likeliest header."""
    best: dict[str | None, tuple[tuple[int, int], Header]] = {}  # by sheet

    def complete() -> list[Header]:
        return [header for (hits, _), header in best.values() if hits == len(names)]

    def look(reading: Reading, rows: int | None) -> None:
        for header in _candidates(reading, names, rows):
            known = best.get(reading.sheet, ((0, -1), header))[0]
            if names and known[0] == len(names) and reading.sheet in best:
                return
            if (score := _header_score(header, names)) > known:
                best[reading.sheet] = score, header

    for reading in readings:
        look(reading, _FIRST_ROWS)
        if names and complete() and reading.sheet is None:
            break
    if not complete():  # it may be under other tables
        for _, header in list(best.values()):
            look(header.reading, None)
    if len(found := complete()) > 1:
        sheets = " and ".join(repr(header.reading.sheet) for header in found)
        raise InputError(f"{sheets} all have these columns. Choose one with --sheet.")
    if not best:
        raise InputError(f"{source} holds no table. It needs a header row, then a row per record.")
    return max(best.values(), key=lambda pair: pair[0])[1]


class Body(NamedTuple):
    """The cells under a header. `others` are the lines on which other tables begin."""

    columns: list[list[str]]
    lines: np.ndarray
    not_records: dict[str, list[int]]
    sample: list[str]
    others: list[int]


def _names(cells: Sequence[str]) -> list[str]:
    names = [folded(cell) for cell in cells]
    return names[: max((i + 1 for i, name in enumerate(names) if name), default=0)]


def _begins_a_table(
    names: list[str], ours: list[str], following: list[str], after_blank: bool
) -> bool:
    """Tell whether a row that holds no number is the header of another table.

    `after_blank` says that an empty line came shortly before it.
    """
    if len(names) < 2 or len(set(names)) < len(names) or any(map(is_missing, names[1:])):
        return False
    if not any(map(_DIGIT_FIRST.match, following)):
        return False
    reshaped = len(_names(following)) == len(names) != len(ours)
    return (
        reshaped or bool(set(names) & set(ours) - {""}) or (after_blank and len(names) >= len(ours))
    )


def _batches(header: Header, positions: Sequence[int]) -> Iterator[Batch]:
    """Yield the rows under the header a few hundred at a time, or fewer if they are long."""
    only = header.reading.only
    rows = only(positions) if only else header.reading.rows()
    next(row for row in rows if row[0] >= header.line)
    for first in rows:
        size = min(_BATCH, 2**18 // (sum(map(len, first[1])) + 1))
        yield [first, *itertools.islice(rows, size)]


class _OwnRows:
    """A filter that passes the rows under a header, and under each repetition of it."""

    def __init__(self, header: Header) -> None:
        self._header, self._names = header, _names(header.cells)
        self._last_blank = -10
        self.inside = True
        self.others: list[int] = []

    def of(self, batch: Batch, after: Batch) -> NumberedRows:
        for (line, cells), (_, following) in itertools.pairwise([*batch, after[0]]):
            if not any(map(_DIGIT_FIRST.match, cells)):
                if not (names := _names(cells)):
                    self._last_blank = line
                    continue
                if names == self._names:
                    self.inside = True
                    continue
                of_units, after_blank = line == self._header.line + 1, line - self._last_blank < 4
                if not of_units and _begins_a_table(names, self._names, following, after_blank):
                    self.inside = False
                    self.others.append(line)
            if self.inside:
                yield line, cells


def _why_no_record(first: str) -> str | None:
    """Say what a row is instead of a record, from the first of its cells that is filled."""
    if len(first) < 13 and first.strip(" :").lower() in _SUMMARIES:
        return "a summary row"
    return "a comment" if first.startswith(("# ", "##")) else None


def _as_plain_columns(rows: Sequence[list[str]], width: int) -> list[tuple[str, ...]] | None:
    """Return a batch's columns if every row is surely a record, so that none needs a look."""
    if len(set(map(len, rows))) > 1 or len(rows[0]) < width:
        return None
    columns = list(zip(*rows, strict=True))
    if any(map(any, columns[width:])):
        return None
    numeric = (not _LINE_WITHOUT_DIGIT.search("\n" + "\n".join(column)) for column in columns)
    if next(numeric):
        return columns
    is_plain = all(first.strip() and not _why_no_record(first) for first in set(columns[0]))
    return columns if is_plain and any(numeric) else None


def read_body(header: Header, positions: Sequence[int]) -> Body:
    """Read the cells of the wanted columns only, so that memory follows what is used."""
    width = max(i for i, cell in enumerate(header.cells) if cell.strip()) + 1
    columns: list[list[str]] = [[] for _ in positions]
    lines: list[int] = []
    sample: list[str] = []
    not_records: dict[str, list[int]] = defaultdict(list)
    own = _OwnRows(header)
    past_the_end: list[tuple[int, list[str]]] = [(0, [])]
    batches = itertools.chain(_batches(header, positions), [past_the_end])
    for batch, after in itertools.pairwise(batches):
        numbers, rows = zip(*batch, strict=True)
        if own.inside and len(lines) >= _SAMPLE and (found := _as_plain_columns(rows, width)):
            for column, position in zip(columns, positions, strict=True):
                column += found[position]
            lines += numbers
            continue
        for line, cells in own.of(batch, after):
            if reason := _why_no_record(next(cell for cell in cells if cell.strip())):
                not_records[reason].append(line)
            elif any(cell.strip() for cell in cells[width:]):
                not_records["more cells than the header has"].append(line)
            else:
                for column, position in zip(columns, positions, strict=True):
                    column.append(cells[position] if position < len(cells) else "")
                if len(lines) < _SAMPLE:
                    sample += (plain(c) for c in cells if len(c) < 50 and not isinstance(c, Exact))
                lines.append(line)
    return Body(columns, np.array(lines, int), not_records, sample, own.others)
