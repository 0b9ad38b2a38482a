"""Rows of text from a delimited file, a workbook, standard input or a DataFrame."""

import codecs
import csv
import io
import itertools
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ayujax._errors import InputError, unknown

LARGEST_FILE = 2**30
Rows = Iterator[tuple[int, list[str]]]

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Reading(NamedTuple):
    """One way to take the source as rows. The reader keeps the one with the wanted columns."""

    rows: Callable[[], Rows]
    form: str
    delimiter: str = ","
    sheet: str | None = None


def _too_large(name: str) -> InputError:
    return InputError(f"{name} is over the limit of 1 GiB. Split it, or drop unused columns.")


def _decodings(data: bytes, encoding: str | None, name: str) -> Iterator[tuple[str, str]]:
    """The text under each encoding that fits, likeliest first."""
    encoding = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 5:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        yield data.decode(encoding or "utf-8"), encoding or "utf-8"
        return
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Try utf-8, cp1252 or cp932."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{name} is not valid {encoding} ({error}). Set --encoding.") from None
    western = data.decode("cp1252", "replace"), "cp1252"
    try:
        japanese = data.decode("cp932"), "cp932"
    except UnicodeError:
        yield western
        return
    # An accented letter before an ASCII one is valid Shift-JIS too, so decoding proves nothing.
    # Japanese text shows itself in runs of kana and kanji, which accidents rarely make.
    wide = re.findall("[\u3040-\u30ff\u4e00-\u9fff]+[A-Za-z]?", japanese[0][:1_000_000])
    sample = data[:1_000_000]
    leads = sum(sample.count(byte) for byte in range(0x81, 0x99))
    is_japanese = bool(wide) and (leads >= len(wide) / 2 or max(map(len, wide)) > 3)
    yield from (japanese, western) if is_japanese else (western, japanese)


def _delimited(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                cell.count(delimiter) >= max(1, len(cells) - 1) and re.search("[\r\n]", cell)
                for cell in cells
            ):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'A quotation mark (") on line {line} is not closed, and swallows the rows after it. '
            "Close or remove it."
        ) from None


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def _sheets(data: bytes, sheet: str | None, name: str) -> Iterator[Reading]:
    import openpyxl

    damaged = InputError(f"{name} is not a readable .xlsx workbook. Save it again, or as CSV.")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(item.file_size for item in archive.infolist())
        if size <= 4 * LARGEST_FILE:
            with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception:  # openpyxl raises whatever its XML and zip layers do
        raise damaged from None
    if size > 4 * LARGEST_FILE:
        raise _too_large(name)
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None and sheet not in pages:
        raise unknown("sheet", sheet, pages)

    def rows(page: Any) -> Rows:
        page.reset_dimensions()  # some programs state a wrong size, which would cut rows off
        try:
            for line, row in enumerate(page.iter_rows(values_only=True), 1):
                yield line, [_text(value) for value in row]
        except Exception:
            raise damaged from None

    for title, page in pages.items():
        if sheet in (None, title):
            yield Reading(lambda page=page: rows(page), f"sheet {title!r}", sheet=title)  # type: ignore[misc]


def _frame(frame: Any) -> Rows:
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    for line, row in enumerate(itertools.chain([frame.columns], cells), 1):
        yield line, [_text(value) for value in row]


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else Path(source).name or str(source)
    return "the DataFrame"


def readings(source: Any, encoding: str | None, sheet: str | None) -> Iterator[Reading]:
    name = source_name(source)
    if hasattr(source, "itertuples"):
        yield Reading(lambda: _frame(source), "DataFrame")
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a path, '-' or a pandas DataFrame, not {type(source).__name__}."
        )
    try:
        if source == "-":
            data = sys.stdin.buffer.read(LARGEST_FILE + 1)
        elif Path(source).stat().st_size > LARGEST_FILE:
            raise _too_large(name)
        else:
            with open(source, "rb") as file:
                data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    if len(data) > LARGEST_FILE:
        raise _too_large(name)
    if data.startswith(b"PK\x03\x04"):
        yield from _sheets(data, sheet, name)
        return
    if data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"\x89PNG", b"\x1f\x8b", b"\xff\xd8\xff")):
        raise InputError(f"{name} is not a text table or an .xlsx workbook. Save it as one.")
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Drop --sheet.")
    for text, codec in _decodings(data, encoding, name):
        for mark, words in ((",", "commas"), (";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
            yield Reading(lambda t=text, m=mark: _delimited(t, m), f"{codec}, {words}", mark)  # type: ignore[misc]
