"""Every way to take a file, standard input or a DataFrame as rows."""

import csv
import functools
import io
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ayujax._errors import InputError, unknown
from ayujax._text import printable
from ayujax.tables import _typed
from ayujax.tables._encodings import decodings, is_binary
from ayujax.tables._packed import contents
from ayujax.tables._reading import LARGEST_FILE, Reading, Rows, too_large

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_WORKBOOK, _PARQUET = b"PK\x03\x04", b"PAR1"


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


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else Path(source).name or str(source)
    return "the DataFrame"


def _bytes_of(source: Any, name: str) -> bytes:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a path, '-' or a pandas DataFrame, not {type(source).__name__}."
        )
    try:
        if source == "-":
            data = sys.stdin.buffer.read(LARGEST_FILE + 1)
        elif Path(source).stat().st_size > LARGEST_FILE:
            raise too_large(name)
        else:
            with open(source, "rb") as file:
                data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    if len(data) > LARGEST_FILE:
        raise too_large(name)
    return data


def _is_table(data: bytes) -> bool:
    if data.startswith(_WORKBOOK):
        return b"xl/workbook" in data
    return (data.startswith(_PARQUET) and data.endswith(_PARQUET)) or not is_binary(data)


def _of_file(data: bytes, encoding: str | None, sheet: str | None, name: str) -> Iterator[Reading]:
    if data.startswith(_WORKBOOK):
        yield from _typed.sheets(data, sheet, name)
    elif sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Drop --sheet.")
    elif data.startswith(_PARQUET) and data.endswith(_PARQUET):
        yield _typed.parquet(data, name)
    else:
        for text, codec, guessed in decodings(data, encoding, name):
            for mark, words in _DELIMITERS.items():
                rows = functools.partial(_delimited, text, mark)
                yield Reading(rows, f"{codec}, {words}", mark, guess=codec if guessed else None)


def readings(source: Any, encoding: str | None, sheet: str | None) -> Iterator[Reading]:
    """A zip's files are chosen among as a workbook's sheets are."""
    name = source_name(source)
    if hasattr(source, "itertuples"):
        yield _typed.frame(source)
        return
    unpacked = contents(_bytes_of(source, name), name)
    files = {member: data for member, data in unpacked if _is_table(data)}
    if not files:
        raise InputError(
            f"{name} is not a text table, an .xlsx workbook or a Parquet file. Save it as one."
        )
    if sheet in files and sheet is not None:
        files = {sheet: files[sheet]}
        sheet = None
    elif sheet is not None and None not in files:
        books = {member: data for member, data in files.items() if data.startswith(_WORKBOOK)}
        if not books:
            raise unknown("file in the zip named", sheet, [printable(str(m)) for m in files])
        files = books
    for member, data in files.items():
        for reading in _of_file(data, encoding, sheet, name):
            if member is not None:
                form = f"{printable(member)}, {reading.form}"
                alone = len(files) == 1
                reading = reading._replace(form=form, sheet=reading.sheet if alone else member)
            yield reading
