"""What every kind of source gives the reader."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import IO, NamedTuple

from ayujax._base._errors import InputError

LARGEST_FILE = 2**30
CHUNK = 2**20  # bytes that are read at a time
NumberedRows = Iterator[tuple[int, list[str]]]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]  # a file is read in passes, and not held


class Reading(NamedTuple):
    """One way to take the source as rows. The reader keeps the one with the wanted columns.

    Attributes:
        sheet: Of a workbook, or the name of a file in a zip.
        guess: The encoding, if only a guess stands behind it.
        from_1904: Whether a workbook's serial dates count from that year.
        only: If `rows` gives the header alone, this gives every row, with the chosen columns.
    """

    rows: Callable[[], NumberedRows]
    form: str
    delimiter: str = ","
    sheet: str | None = None
    guess: str | None = None
    from_1904: bool = False
    only: Callable[[Sequence[int]], NumberedRows] | None = None


def head_of(opener: Opener, size: int) -> bytes:
    with opener() as file:
        return file.read(size)


def chunks_of(opener: Opener) -> Iterator[bytes]:
    with opener() as file:
        while chunk := file.read(CHUNK):
            yield chunk


def too_large(name: str) -> InputError:
    return InputError(f"{name} is over the limit of 1 GiB. Split it, or drop unused columns.")
