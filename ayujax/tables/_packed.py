"""Compressed files. The size limit applies to what they unpack to."""

import io
from collections.abc import Callable, Iterator
from typing import Any

from ayujax._errors import InputError
from ayujax.tables._reading import LARGEST_FILE, too_large

_CHUNK = 2**20
_KEPT = 2**25  # anything larger is measured first, and only then read


def _unpacked(opener: Callable[[], Any], name: str) -> bytes:
    with opener() as file:
        head = file.read(_KEPT)
        size = len(head)
        while chunk := file.read(_CHUNK):
            size += len(chunk)
            if size > LARGEST_FILE:
                raise too_large(f"{name}, once unpacked,")
    if size == len(head):
        return head
    with opener() as file:
        return file.read()


def _members(data: bytes, name: str) -> Iterator[tuple[str | None, bytes]]:
    import zipfile

    archive = zipfile.ZipFile(io.BytesIO(data))
    if "[Content_Types].xml" in archive.namelist():
        yield None, data  # a workbook
        return
    hidden = ("__MACOSX", ".")
    files = [item for item in archive.infolist() if not item.is_dir()]
    files = [f for f in files if not any(p.startswith(hidden) for p in f.filename.split("/")[-2:])]
    if sum(item.file_size for item in files) > LARGEST_FILE:
        raise too_large(f"{name}, once unpacked,")
    for item in files:
        # With any other method, Python's zipfile unpacks without regard to the stated size.
        if item.flag_bits & 1 or item.compress_type > zipfile.ZIP_DEFLATED:
            raise InputError(f"{name} is encrypted, or packed in an unusual way. Unpack it first.")
        with archive.open(item) as file:
            yield item.filename, file.read(item.file_size + 1)


def contents(data: bytes, name: str) -> list[tuple[str | None, bytes]]:
    """The files of a zip by name, or else the one file, which has none."""
    import bz2
    import gzip
    import lzma

    packers: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\x00": lzma}
    packers |= {b"BZh%d1AY&SY" % level: bz2 for level in range(1, 10)}
    try:
        if data.startswith(b"PK\x03\x04"):
            return list(_members(data, name))
        packer = next((found for mark, found in packers.items() if data.startswith(mark)), None)
        return [(None, _unpacked(lambda: packer.open(io.BytesIO(data)), name) if packer else data)]
    except InputError:
        raise
    except Exception:  # each format has errors of its own
        raise InputError(f"{name} is damaged or incomplete. Save or download it again.") from None
