"""Rows from sources whose cells have types: workbooks, Parquet files and DataFrames."""

import datetime as dt
import functools
import io
import itertools
import numbers
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from ayujax._errors import InputError, unknown
from ayujax.tables._cells import Exact
from ayujax.tables._reading import LARGEST_FILE, Reading, Rows, too_large

_DAY_ZERO = (dt.datetime(1899, 12, 31), dt.datetime(1904, 1, 1))  # of a time past midnight


def _text(value: Any) -> str:
    if isinstance(value, str) or value is None:
        return value or ""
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


def _numbered(rows: Iterable[Iterable[Any]], damaged: str) -> Rows:
    try:
        for line, row in enumerate(rows, 1):
            yield line, [_text(value) for value in row]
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

    def rows(page: Any) -> Rows:
        page.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        return _numbered(page.iter_rows(values_only=True), damaged)

    for title, page in pages.items():
        if sheet in (None, title):
            own = functools.partial(rows, page)
            yield Reading(own, f"sheet {title!r}", sheet=title, from_1904=book.epoch.year == 1904)


def parquet(data: bytes, name: str) -> Reading:
    import pyarrow.parquet

    damaged = f"{name} is not a readable Parquet file. Save it again, or as CSV."
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        facts = file.metadata
        size = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
    except Exception:
        raise InputError(damaged) from None
    if max(size, 4 * facts.num_rows * facts.num_columns) > LARGEST_FILE:
        raise too_large(f"{name}, once unpacked,")

    def records() -> Iterator[Iterable[Any]]:
        yield file.schema_arrow.names
        for batch in file.iter_batches(batch_size=4096):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)

    return Reading(lambda: _numbered(records(), damaged), "Parquet")


def frame(table: Any) -> Reading:
    def rows() -> Rows:
        cells = table.astype(object).where(table.notna(), None).itertuples(index=False, name=None)
        return _numbered(itertools.chain([table.columns], cells), "Cannot read the DataFrame.")

    return Reading(rows, "a DataFrame")
