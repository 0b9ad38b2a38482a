"""What every kind of source gives the reader."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ayujax._errors import InputError

LARGEST_FILE = 2**30
Rows = Iterator[tuple[int, list[str]]]


class Reading(NamedTuple):
    """One way to take the source as rows. The reader keeps the one with the wanted columns.

    Attributes:
        sheet: Of a workbook, or the name of a file in a zip.
        guess: The encoding, if only a guess stands behind it.
        from_1904: Whether a workbook's serial dates count from that year.
    """

    rows: Callable[[], Rows]
    form: str
    delimiter: str = ","
    sheet: str | None = None
    guess: str | None = None
    from_1904: bool = False


def too_large(name: str) -> InputError:
    return InputError(f"{name} is over the limit of 1 GiB. Split it, or drop unused columns.")
