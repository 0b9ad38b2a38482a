"""Every way to take a file, standard input or a DataFrame as rows."""

import contextlib
import csv
import functools
import io
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal

from ayujax._base._errors import InputError, unknown
from ayujax._base._text import printable
from ayujax.tables._formats import _typed
from ayujax.tables._formats._encodings import Encoding, encodings, is_binary
from ayujax.tables._formats._packed import ZIP, contents
from ayujax.tables._formats._reading import (
    CHUNK,
    LARGEST_FILE,
    NumberedRows,
    Opener,
    Reading,
    head_of,
    too_large,
)

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_PARQUET = b"PAR1"


def _delimited(opener: Opener, encoding: Encoding, delimiter: str) -> NumberedRows:
    with opener() as file, io.TextIOWrapper(file, encoding.codec, encoding.errors, "") as text:
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if (last := reader.line_num) > line and any(
                    cell.count(delimiter) >= max(1, len(cells) - 1) and re.search("[\r\n]", cell)
                    for cell in cells
                ):
                    raise InputError(
                        f'A quotation mark (") on line {line} is not closed, and swallows the rows '
                        "after it. Close or remove it."
                    )
                yield line, cells
                line = last + 1
        except csv.Error:  # which this dialect raises only for the size of a cell
            quote = ' If a quotation mark (") on that line is not closed, close or remove it.'
            raise InputError(
                f"A cell on line {line} is longer than the limit of {csv.field_size_limit():,} "
                f"characters. Shorten it, or drop its column.{quote * (reader.line_num > line)}"
            ) from None


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else Path(source).name or str(source)
    return "the DataFrame"


def _held(stream: IO[bytes], name: str) -> Opener:
    """Keep a stream in memory, since a pipe can be read only once."""
    kept = io.BytesIO()
    while chunk := stream.read(CHUNK):
        kept.write(chunk)
        if kept.tell() > LARGEST_FILE:
            raise too_large(name)
    return functools.partial(io.BytesIO, kept.getvalue())


def _opener(source: Any, name: str) -> Opener:
    if not isinstance(source, str | os.PathLike):
        advice = " Call its collect method first." * hasattr(source, "collect")
        raise InputError(
            "Expected a path, '-', or a table from pandas, Polars or Arrow, not "
            f"{type(source).__name__}.{advice}"
        )
    try:
        if source == "-":
            return _held(sys.stdin.buffer, name)
        with open(source, "rb") as file:
            if not Path(source).is_file():
                return _held(file, name)
        if Path(source).stat().st_size > LARGEST_FILE:
            raise too_large(name)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    return lambda: open(source, "rb")


def _format(opener: Opener) -> Literal["workbook", "parquet", "text"] | None:
    head = head_of(opener, 4096)
    if head.startswith(ZIP):
        import zipfile

        with opener() as file, contextlib.suppress(zipfile.BadZipFile):
            if any(name.startswith("xl/workbook") for name in zipfile.ZipFile(file).namelist()):
                return "workbook"
        return None
    if head.startswith(_PARQUET):
        with opener() as file:
            file.seek(-len(_PARQUET), os.SEEK_END)
            if file.read() == _PARQUET:
                return "parquet"
    return None if is_binary(head) else "text"


def _of_file(
    opener: Opener, encoding: str | None, sheet: str | None, name: str
) -> Iterator[Reading]:
    if (kind := _format(opener)) == "workbook":
        with opener() as file:
            packed = file.read()
        yield from _typed.sheets(packed, sheet, name)
    elif sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Drop --sheet.")
    elif kind == "parquet":
        yield _typed.parquet(opener, name)
    else:
        for found in encodings(opener, encoding, name):
            guess = found.codec if found.guessed else None
            for mark, words in _DELIMITERS.items():
                rows = functools.partial(_delimited, opener, found, mark)
                yield Reading(rows, f"{found.codec}, {words}", mark, guess=guess)


def readings(source: Any, encoding: str | None, sheet: str | None) -> Iterator[Reading]:
    """Yield each way of reading a source. A zip's files are treated as a workbook's sheets."""
    name = source_name(source)
    if hasattr(source, "itertuples"):
        yield _typed.frame(source)
        return
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "columns"):
        yield _typed.arrow_table(source)
        return
    unpacked = contents(_opener(source, name), name)
    files = {member: opener for member, opener in unpacked if _format(opener)}
    if not files:
        raise InputError(
            f"{name} is not a text table, an .xlsx workbook or a Parquet file. Save it as one."
        )
    if sheet in files and sheet is not None:
        files = {sheet: files[sheet]}
        sheet = None
    elif sheet is not None and None not in files:
        books = {member: own for member, own in files.items() if _format(own) == "workbook"}
        if not books:
            raise unknown("file in the zip named", sheet, [printable(str(m)) for m in files])
        files = books
    for member, opener in files.items():
        for reading in _of_file(opener, encoding, sheet, name):
            if member is not None:
                form = f"{printable(member)}, {reading.form}"
                alone = len(files) == 1
                reading = reading._replace(form=form, sheet=reading.sheet if alone else member)
            yield reading
