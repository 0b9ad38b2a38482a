"""Compressed files. The size limit applies to what they unpack to."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from typing import IO

from ayujax._base._errors import InputError
from ayujax.tables._formats._reading import LARGEST_FILE, Opener, chunks_of, head_of, too_large

ZIP = b"PK\x03\x04"
_KEPT = 2**24  # anything larger is unpacked again for each pass


def _checked(opener: Opener, name: str, kept: int) -> Opener:
    """Unpack the file once, to find any damage and to measure it."""
    head, size = [], 0
    for chunk in chunks_of(opener):
        size += len(chunk)
        if size > LARGEST_FILE:
            raise too_large(f"{name}, once unpacked,")
        if size <= kept:
            head.append(chunk)
    return functools.partial(io.BytesIO, b"".join(head)) if size <= kept else opener


@contextlib.contextmanager
def _unpacking(opener: Opener, unpack: Callable[[IO[bytes]], object]) -> Iterator[IO[bytes]]:
    with opener() as file, unpack(file) as unpacked:  # type: ignore[attr-defined]
        yield unpacked


def _members(opener: Opener, name: str) -> Iterator[tuple[str | None, Opener]]:
    import zipfile

    with opener() as file:
        archive = zipfile.ZipFile(file)
    if "[Content_Types].xml" in archive.namelist():
        yield None, opener  # a workbook
        return
    hidden = ("__MACOSX", ".")
    files = [item for item in archive.infolist() if not item.is_dir()]
    files = [f for f in files if not any(p.startswith(hidden) for p in f.filename.split("/")[-2:])]
    if sum(item.file_size for item in files) > LARGEST_FILE:
        raise too_large(f"{name}, once unpacked,")

    def member(item: zipfile.ZipInfo) -> Opener:
        return lambda: _unpacking(opener, lambda file: zipfile.ZipFile(file).open(item))

    for item in files:
        # With any other method, Python's zipfile unpacks without regard to the stated size.
        if item.flag_bits & 1 or item.compress_type > zipfile.ZIP_DEFLATED:
            raise InputError(f"{name} is encrypted, or packed in an unusual way. Unpack it first.")
        yield item.filename, _checked(member(item), name, _KEPT // len(files))


def contents(opener: Opener, name: str) -> list[tuple[str | None, Opener]]:
    """List the files of a zip by name. Any other file is listed alone, with no name."""
    import bz2
    import gzip
    import lzma

    packers: dict[bytes, Callable[[IO[bytes]], object]]
    packers = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
    packers |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
    head = head_of(opener, 10)
    try:
        if head.startswith(ZIP):
            return list(_members(opener, name))
        for mark, unpack in packers.items():
            if head.startswith(mark):
                return [
                    (None, _checked(functools.partial(_unpacking, opener, unpack), name, _KEPT))
                ]
    except (InputError, MemoryError):
        raise
    except Exception:  # each format has errors of its own
        raise InputError(f"{name} is damaged or incomplete. Save or download it again.") from None
    return [(None, opener)]
