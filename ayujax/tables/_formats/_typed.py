"""Rows from sources whose cells have types: workbooks, Parquet files and tables in memory."""

import datetime as dt
import functools
import io
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ayujax._base._errors import InputError, unknown
from ayujax.tables._cells._text import Exact
from ayujax.tables._formats._reading import LARGEST_FILE, NumberedRows, Opener, Reading, too_large

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_DAY_ZERO = (dt.datetime(1899, 12, 31), dt.datetime(1904, 1, 1))  # of a time past midnight
_BATCH = 1024  # rows that are converted at a time
_UNREAD = Exact("0")  # stands for a cell of a column that is not wanted


def _text(value: Any) -> str:
    if isinstance(value, str) or value is None:
        return value or ""
    if isinstance(value, np.floating):  # as it prints, so that -999.9 in float32 stays -999.9
        value = float(str(value))
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        whole = isinstance(value, float) and value.is_integer()
        return Exact(int(value) if whole else value)  # type: ignore[call-overload]
    if type(value) is dt.datetime and value.year <= 1904 and value.tzinfo is None:
        since = (value - zero for zero in _DAY_ZERO)
        value = next((time for time in since if time.days in (0, 1)), value)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _numbered(rows: Iterable[Iterable[Any]], damaged: str) -> NumberedRows:
    try:
        for line, row in enumerate(rows, 1):
            yield line, [_text(value) for value in row]
    except (InputError, MemoryError):
        raise
    except Exception:  # the libraries raise whatever their lower layers do
        raise InputError(damaged) from None


def sheets(data: bytes, sheet: str | None, name: str) -> Iterator[Reading]:
    import zipfile

    import openpyxl

    damaged = f"{name} is not a readable .xlsx workbook. Save it again, or as CSV."
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(item.file_size for item in archive.infolist())
        if size <= 4 * LARGEST_FILE:
            with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception:
        raise InputError(damaged) from None
    if size > 4 * LARGEST_FILE:
        raise too_large(name)
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None and sheet not in pages:
        raise unknown("sheet", sheet, pages)

    def rows(page: Any) -> NumberedRows:
        page.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        return _numbered(page.iter_rows(values_only=True), damaged)

    for title, page in pages.items():
        if sheet in (None, title):
            own = functools.partial(rows, page)
            yield Reading(own, f"sheet {title!r}", sheet=title, from_1904=book.epoch.year == 1904)


def _arrow_cells(column: "pa.Array") -> list[str]:
    """Return an Arrow column as texts. A text that a dictionary repeats is converted once."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        used = column.indices.dictionary_encode(null_encoding="encode")
        values = column.dictionary
        if pa.types.is_string_view(values.type):  # Polars' text, from which Arrow cannot select
            values = values.cast(pa.large_string())
        texts = _arrow_cells(values.take(used.dictionary))
        return [texts[i] for i in used.indices.to_pylist()]
    if column.type in (pa.float16(), pa.float32()):
        values = column.to_numpy(zero_copy_only=False)
        return ["" if value != value else _text(value) for value in values]
    return list(map(_text, column.to_pylist()))


def parquet(opener: Opener, name: str) -> Reading:
    import pyarrow.parquet as pq

    damaged = f"{name} is not a readable Parquet file. Save it again, or as CSV."
    try:
        with opener() as file:
            facts = pq.read_metadata(file)
        schema = facts.schema.to_arrow_schema()
    except Exception:
        raise InputError(damaged) from None
    stored = [facts.schema.column(i) for i in range(facts.num_columns)]
    texts = [column.path for column in stored if column.physical_type == "BYTE_ARRAY"]

    def size(field: "pa.Field") -> int:
        own = [i for i, c in enumerate(stored) if f"{c.path}.".startswith(f"{field.name}.")]
        groups = map(facts.row_group, range(facts.num_row_groups))
        return sum(group.column(i).total_uncompressed_size for group in groups for i in own)

    def records(positions: Sequence[int]) -> Iterator[Iterable[str]]:
        yield schema.names
        read = set(positions)
        if max(sum(size(schema[i]) for i in read), 4 * facts.num_rows * len(read)) > LARGEST_FILE:
            raise too_large(f"{name}, once unpacked,")
        if schema.names[0] in texts and size(schema[0]) < 2**12 + 64 * facts.num_rows:
            read.add(0)  # short labels in the first column may mark a row of totals
        names = list(dict.fromkeys(schema.names[i] for i in sorted(read)))
        order = [i for name in names for i in schema.get_all_field_indices(name)]
        with opener() as file:
            reader = pq.ParquetFile(file, read_dictionary=texts, pre_buffer=False)
            for batch in reader.iter_batches(_BATCH, columns=names, use_threads=False):
                cells = dict(zip(order, map(_arrow_cells, batch.columns), strict=True))
                unread = [_UNREAD] * batch.num_rows
                yield from zip(*(cells.get(i, unread) for i in range(len(schema))), strict=True)

    return Reading(
        lambda: _numbered([schema.names], damaged),
        "Parquet",
        only=lambda positions: _numbered(records(positions), damaged),
    )


def arrow_table(source: object) -> Reading:
    """Read anything that Arrow can, such as a Polars DataFrame."""
    import pyarrow as pa

    table = pa.table(source)

    def records() -> Iterator[Iterable[str]]:
        yield table.column_names
        for batch in table.to_batches(_BATCH):
            yield from zip(*map(_arrow_cells, batch.columns), strict=True)

    return Reading(lambda: _numbered(records(), "Cannot read the DataFrame."), "a DataFrame")


def _pandas_cells(column: "pd.Series") -> Iterable[object]:
    present = column.notna().to_numpy()
    values = column[present]
    array = np.asarray(values)
    is_narrow = array.dtype in (np.float16, np.float32)  # as objects, these would gain digits
    given = iter(array if is_narrow else values.astype(object).tolist())
    return (next(given) if is_there else None for is_there in present.tolist())


def frame(table: "pd.DataFrame") -> Reading:
    def records() -> Iterator[Iterable[object]]:
        yield table.columns
        for start in range(0, len(table), 4 * _BATCH):
            batch = table.iloc[start : start + 4 * _BATCH]
            yield from zip(*(_pandas_cells(column) for _, column in batch.items()), strict=True)

    return Reading(lambda: _numbered(records(), "Cannot read the DataFrame."), "a DataFrame")
