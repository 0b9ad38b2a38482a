"""A file in, checked columns out, with an account of every row."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ayujax._errors import InputError, check_choice
from ayujax._text import printable
from ayujax.tables._cells import Cells, Dialect, is_missing, plain
from ayujax.tables._dates import DATE_ORDERS, Time, joined
from ayujax.tables._labels import Label
from ayujax.tables._layout import find_header, read_body
from ayujax.tables._numbers import Number
from ayujax.tables._source import readings, source_name
from ayujax.tables._where import Condition


class LeftOut(NamedTuple):
    """The lines that were not used for one reason, and the first offending text."""

    reason: str
    lines: np.ndarray
    example: str = ""

    def __str__(self) -> str:
        n = len(self.lines)
        shown = ", ".join(map(str, self.lines[:5])) + (", ..." if n > 5 else "")
        like = f", as in {self.example!r}" if self.example else ""
        return f"{n:,} row{'s' * (n > 1)}: {self.reason}{like} (line{'s' * (n > 1)} {shown})"


@dataclass(frozen=True)
class Table:
    """The usable rows of a file. `table[key]` is a column.

    Each of the `rows` below the header is either here, `filtered` away, or in `left_out`.
    """

    name: str
    form: str
    columns: Mapping[str, np.ndarray]
    lines: np.ndarray
    rows: int
    filtered: int
    left_out: tuple[LeftOut, ...]
    notes: tuple[str, ...]

    def __getitem__(self, key: str) -> np.ndarray:
        return self.columns[key]

    def __len__(self) -> int:
        return len(self.lines)

    def without(self, rows: np.ndarray, reason: str, example: str = "") -> "Table":
        """The table with the rows of a boolean mask moved to `left_out`."""
        if not rows.any():
            return self
        table = self._keeping(~rows)
        left_out = (*self.left_out, LeftOut(reason, self.lines[rows], example))
        return dataclasses.replace(table, left_out=left_out)._not_empty()

    def _keeping(self, rows: np.ndarray) -> "Table":
        columns = {key: column[rows] for key, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows])

    def _not_empty(self) -> "Table":
        if len(self):
            return self
        causes = [f"{self.filtered:,} do not match the filters"] * bool(self.filtered)
        why = "; ".join([*causes, *map(str, self.left_out)]) or "there are none under the header"
        raise InputError(f"No usable rows in {self.name}: {why}.")


def read(
    source: Any,
    columns: Mapping[str, Number | Time | Label],
    *,
    where: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Table:
    """Read the named columns of a CSV, TSV or xlsx file, standard input ("-") or a DataFrame.

    Args:
        columns: What to read under which key, as in `{"mass": Number("Weight", above=0)}`.
        where: Filters such as "Sex=Female" or "age<50". A row must pass all of them, except that
            several "=" filters on one column mean any of those values.
        encoding, sheet, decimal, date_order: Needed only when the file is ambiguous, which an
            error will say. `decimal` is "." or ","; `date_order` is "dmy", "mdy" or "ymd".
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    if date_order is not None:
        check_choice("date order", date_order, DATE_ORDERS)
    conditions = [Condition.parse(text) for text in ([where] if isinstance(where, str) else where)]
    wanted = [name for column in columns.values() for name in column._names]
    names = list(dict.fromkeys([*wanted, *(condition.column for condition in conditions)]))
    header = find_header(readings(source, encoding, sheet), names, source_name(source))
    positions = [header.position(name) for name in names]
    body = read_body(header, positions)
    raw = dict(zip(names, body.columns, strict=True))
    titles = {n: printable(plain(header.cells[i])) for n, i in zip(names, positions, strict=True)}
    dialect = Dialect(decimal, date_order, header.reading.delimiter, list(set(body.sample)))
    left_out = [LeftOut(reason, np.array(lines)) for reason, lines in body.not_records.items()]
    rows = len(body.lines) + sum(len(item.lines) for item in left_out)
    table = Table(
        source_name(source), header.reading.form, {}, body.lines, rows, 0, tuple(left_out), ()
    )._not_empty()

    def cells_of(name: str, clock: str | None = None) -> Cells:
        texts = raw[name]
        if clock is not None:
            parts = (
                ["" if is_missing(t) else t for t in map(plain, raw[n])] for n in (name, clock)
            )
            texts = list(map(joined, *parts))
        return Cells.of(titles[name], texts, body.lines)

    faults: list[tuple[Cells, str, np.ndarray]] = []
    passes: dict[Any, np.ndarray] = {}
    for condition in conditions:
        cells = cells_of(condition.column)
        passing, unjudged = condition.test(cells, dialect)
        faults += [(cells, reason, texts) for reason, texts in unjudged.items()]
        passing = np.any([passing, *unjudged.values()], axis=0)[cells.index]
        either = cells.name if condition.operator == "=" else condition
        passes[either] = passes.get(either, False) | passing
    keep = np.all([np.ones(len(body.lines), bool), *passes.values()], axis=0)
    notes: list[str] = []
    filtered = int((~keep).sum())
    values = {}
    for key, column in columns.items():
        cells = cells_of(*column._names)
        parsed = column._parse(cells, dialect)
        values[key] = parsed.values[cells.index]
        faults += [(cells, reason, texts) for reason, texts in parsed.faults.items()]
        notes += parsed.notes
    for cells, reason, texts in faults:
        if (bad := keep & texts[cells.index]).any():
            example = "" if reason == "is missing" else cells.texts[cells.index[bad.argmax()]][:40]
            if reason.startswith("is not a ") and bad.sum() > max(keep.sum() / 2, 5):
                raise InputError(
                    f"In most rows {cells.name} {reason}, as in "
                    f"{cells.cite(cells.index[bad.argmax()])}"
                    ". Check the column's name, and keep units and remarks out of its cells."
                )
            left_out.append(LeftOut(f"{cells.name} {reason}", body.lines[bad], example))
            keep = keep & ~bad
    table = dataclasses.replace(
        table, columns=values, filtered=filtered, left_out=tuple(left_out), notes=tuple(notes)
    )
    return table._keeping(keep)._not_empty()
