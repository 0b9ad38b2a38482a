"""A file in, checked columns out, with an account of every row."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ayujax._base._errors import InputError, check_choice
from ayujax._base._text import listed
from ayujax.tables._across import CELLS, WideColumns, detected
from ayujax.tables._cells._dates import DATE_ORDERS, Time, date
from ayujax.tables._cells._labels import Label
from ayujax.tables._cells._numbers import Number, number
from ayujax.tables._cells._text import MISSING, Cells, Dialect, Unreadable
from ayujax.tables._column_texts import ColumnTexts
from ayujax.tables._formats._reading import Reading
from ayujax.tables._formats._source import readings, source_name
from ayujax.tables._header import find_header
from ayujax.tables._where import RowFilter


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
    """The usable rows of a file, with an account of all the others.

    `table[key]` is a column, and `len(table)` is the number of usable rows.

    Attributes:
        name: The name of the file.
        form: How it was read, such as "utf-8, commas".
        columns: A NumPy array with the shape (usable rows,) for each key that `read` was given.
        lines: The line of the file that each usable row came from, counted from 1.
        rows: The number of rows under the header. Each is usable, filtered or left out.
        filtered: The number of rows that did not pass `where`.
        left_out: The rows that could not be used. Each entry has a `reason`, its `lines` and an
            `example` of the text at fault.
        notes: Warnings about how the file was read.
    """

    name: str
    form: str
    columns: Mapping[str, np.ndarray]
    lines: np.ndarray
    rows: int
    filtered: int
    left_out: tuple[LeftOut, ...]
    notes: tuple[str, ...]
    # The values in the rows of `left_out`, with NaN for a number that was itself at fault.
    _unused: tuple[Mapping[str, np.ndarray], ...] = dataclasses.field(default=(), repr=False)

    def __getitem__(self, key: str) -> np.ndarray:
        return self.columns[key]

    def __len__(self) -> int:
        return len(self.lines)

    def without(self, rows: np.ndarray, reason: str, example: str = "") -> "Table":
        """Return a table in which some more rows are left out.

        Args:
            rows: True for each row to leave out, with the shape (usable rows,).
            reason: Why, in words, such as "the fish was dead".
            example: A text to quote beside the reason.
        """
        if not rows.any():
            return self
        table = self._keeping(~rows)
        left_out = (*self.left_out, LeftOut(reason, self.lines[rows], example))
        unused = (*self._unused, self._keeping(rows).columns)
        return dataclasses.replace(table, left_out=left_out, _unused=unused)._not_empty()

    def _keeping(self, rows: np.ndarray) -> "Table":
        columns = {key: column[rows] for key, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows])

    def _not_empty(self) -> "Table":
        if len(self):
            return self
        causes = [f"{self.filtered:,} do not match the filters"] * bool(self.filtered)
        why = "; ".join([*causes, *map(str, self.left_out)]) or "there are none under the header"
        raise InputError(f"No usable rows in {self.name}: {why}.")


def _guessed(reading: Reading, names: Sequence[str], labels: Sequence[np.ndarray]) -> list[str]:
    """Warn that the encoding was guessed, unless a name that the user typed confirms it."""
    if reading.guess is None or not "".join(names).isascii():
        return []
    foreign = dict.fromkeys(text for column in labels for text in column if not text.isascii())
    words = (
        f"The encoding was guessed to be {reading.guess}, which gives labels such as "
        f"{listed(list(foreign)[:3])}. If they look wrong, set --encoding (cp1251 for Cyrillic, "
        "gb18030 or big5 for Chinese, cp949 for Korean)."
    )
    return [words] if foreign else []


def _faults_of_date_and_clock(
    column: Time, found: ColumnTexts, dialect: Dialect, bad: np.ndarray
) -> list[tuple[Cells, str, np.ndarray]]:
    """Blame each bad row on its date if that is at fault by itself, and otherwise on its clock."""
    dates, clocks = found.cells(column.name, dated=True), found.cells(column.clock or "")
    of_dates = column._parse(dates, dialect).faults.items()
    return [
        *((dates, reason, bad & texts[dates.index]) for reason, texts in of_dates),
        (clocks, MISSING, bad & clocks.missing[clocks.index]),
        (clocks, Unreadable("is not a time of day"), bad),
    ]


def read(
    source: Any,
    columns: Mapping[str, Number | Time | Label],
    *,
    where: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    across: tuple[str, str] | None = None,
) -> Table:
    """Read named columns of a file, check them, and account for every row.

    Args:
        source: The path of a CSV, xlsx or Parquet file, which may be packed as zip, gz, bz2 or xz.
            It may also be "-" for standard input, or a table from pandas, Polars or Arrow.
        columns: What to read under which key, as in `{"mass": Number("Weight", above=0)}`.
        where: Filters such as "Sex=Female" or "age<50". A row must pass all of them, except that
            several "=" filters on one column mean any of those values.
        encoding: The encoding of a text file, such as "cp1252". By default it is detected.
        sheet: The sheet of a workbook, or the file in a zip, if several have the columns.
        decimal: The decimal mark, "." or ",", if the numbers can be read either way.
        date_order: "dmy", "mdy" or "ymd", if the dates can be read in more than one way.
        across: Two names, for a sheet that has a column for each hour, date, age or length bin.
            The first is for those headers, and the second for the cells under them. `columns`
            may then use both, and each cell becomes a row.

    Returns:
        A `Table` of the usable rows.

    Raises:
        InputError: If the file cannot be read, can be read in two ways, or has no usable row.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    if date_order is not None:
        check_choice("date order", date_order, DATE_ORDERS)
    conditions = [RowFilter.parse(text) for text in ([where] if isinstance(where, str) else where)]
    wanted = [name for column in columns.values() for name in column._names]
    names = list(dict.fromkeys([*wanted, *(condition.column for condition in conditions)]))
    if across and across[1] not in names:
        if CELLS not in names:
            raise InputError(
                f"--across names the cells {across[1]}, but no option uses that name. Give it "
                "to the option for what they hold."
            )
        across = across[0], CELLS
    sought = [name for name in names if name not in (CELLS, *(across or ()))]
    try:
        header = find_header(readings(source, encoding, sheet), sought, source_name(source))
        wide = WideColumns(*across) if across else detected(header, columns)
        if CELLS in names and CELLS not in (wide or ()):
            names.remove(CELLS)
            columns = {key: column for key, column in columns.items() if column.name != CELLS}
        clocks = [column.clock for column in columns.values() if isinstance(column, Time)]
        found = ColumnTexts.of(header, names, wide, wide is not None and wide.key in clocks)
    except MemoryError:
        raise InputError(
            f"There is not enough memory for the wanted columns of {source_name(source)}. Split it "
            "into files with fewer rows."
        ) from None
    body = found.body
    dialect = Dialect(decimal, date_order, header.reading.delimiter, list(set(body.sample)))
    left_out = [LeftOut(reason, np.array(lines)) for reason, lines in body.not_records.items()]
    rows = len(body.lines) + sum(len(item.lines) for item in left_out)
    form = header.reading.form + (f", with a row for each {wide.key}" if wide else "")
    table = Table(source_name(source), form, {}, body.lines, rows, 0, tuple(left_out), ())
    table = table._not_empty()
    faults: list[tuple[Cells, str, np.ndarray]] = []  # each with a mask of the rows
    passes: dict[Any, np.ndarray] = {}
    for condition in conditions:
        dated = not np.isnat(date(condition.value)) and np.isnan(number(condition.value))
        cells = found.cells(condition.column, dated=dated)
        passing, unjudged = condition.test(cells, dialect)
        faults += [(cells, reason, texts[cells.index]) for reason, texts in unjudged.items()]
        passing = np.any([passing, *unjudged.values()], axis=0)[cells.index]
        either = cells.name if condition.operator == "=" else condition
        passes[either] = passes.get(either, False) | passing
    keep = np.all([np.ones(len(body.lines), bool), *passes.values()], axis=0)
    notes = found.notes
    filtered = int((~keep).sum())
    values, unsound, wanted_rows = {}, {}, keep
    for key, column in columns.items():
        cells = found.cells(*column._names, dated=isinstance(column, Time))
        parsed = column._parse(cells, dialect)
        values[key] = parsed.values[cells.index]
        own = [(cells, reason, texts[cells.index]) for reason, texts in parsed.faults.items()]
        bad = np.any([np.zeros_like(keep), *(mask for _, _, mask in own)], axis=0)
        if isinstance(column, Time) and column.clock and bad.any():
            own = _faults_of_date_and_clock(column, found, dialect, bad)
        faults += own
        if values[key].dtype.kind == "f":
            unsound[key] = bad
        notes += parsed.notes
    for cells, reason, at_fault in faults:
        if (bad := keep & at_fault).any():
            example = "" if reason is MISSING else cells.texts[cells.index[bad.argmax()]][:40]
            if isinstance(reason, Unreadable) and bad.sum() > max(keep.sum() / 2, 5):
                raise InputError(
                    f"In most rows {cells.name} {reason}, as in "
                    f"{cells.cite(cells.index[bad.argmax()])}"
                    ". Check the column's name, and keep units and remarks out of its cells."
                )
            left_out.append(
                LeftOut(type(reason)(f"{cells.name} {reason}"), body.lines[bad], example)
            )
            keep = keep & ~bad
    labels = [column for column in values.values() if column.dtype == object]
    notes += _guessed(header.reading, names, labels)
    table = dataclasses.replace(
        table, columns=values, filtered=filtered, left_out=tuple(left_out), notes=tuple(notes)
    )
    lost = np.flatnonzero(wanted_rows & ~keep)
    unused = {key: column[lost] for key, column in values.items()}
    for key, bad in unsound.items():
        unused[key][bad[lost]] = np.nan
    return dataclasses.replace(table._keeping(keep), _unused=(unused,))._not_empty()
