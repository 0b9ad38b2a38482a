"""Dates and times, in the forms that people, loggers and spreadsheets write."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.tables._cells._text import MISSING, Cells, Dialect, Parsed, Unreadable

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_CLOCK = re.compile(
    r"(?:^|t|,?\s+|(?<=日))(\d{1,2})[:時](\d{1,2})分?(?::?(\d\d)(?:[.,]\d+)?秒?)?\s*([ap])?(?:\.?m\.?)?"
    r"\s*(z|utc|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+|\s*\([月火水木金土日]\)")
_FIELDS = re.compile(r"(\d+|[a-z]+)[-/.年\s]+(\d+|[a-z]+)(?:st|nd|rd|th)?[-/.,月\s]+(\d+)[日.]?")
_SERIAL = re.compile(r"([2-7]\d{4})(?:[.,](\d+))?")
_FRACTION = re.compile(r"0(?:[.,](\d+))?")
_WHOLE = re.compile(r"(\d{1,4})(?:[.,]0*|\s*[h時])?")
_BARE_CLOCK = re.compile(r"(?<= )(\d{1,4})h$")
_YEARS = range(1800, 2201)
_SERIAL_ZERO = dt.datetime(1899, 12, 30)


class _Stamp(NamedTuple):
    fields: tuple[int, int, int]
    order: str | None  # None while only the rest of the column can tell
    clock: dt.timedelta
    offset: dt.timedelta | None


def _seconds(digits: str | None) -> dt.timedelta:
    return dt.timedelta(seconds=round(float(f"0.{digits or 0}") * 86400))


def _split(text: str) -> _Stamp | None:
    text = _WEEKDAY.sub("", text.lower())
    clock = dt.timedelta()
    offset = None
    if found := _CLOCK.search(text):
        hour, minute, second = (int(part or 0) for part in found.groups()[:3])
        if minute > 59 or second > 59 or ((hour, minute, second) > (12, 59, 59) and found[4]):
            return None
        if (hour, minute, second) > (24, 0, 0):
            return None
        hour = hour % 12 + 12 * (found[4] == "p") if found[4] else hour
        clock = dt.timedelta(hours=hour, minutes=minute, seconds=second)
        if zone := found[5]:
            digits = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = dt.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
            offset = -offset if zone[0] == "-" else offset
        text = text[: found.start()].strip()
    if re.fullmatch(r"(19|20)\d{6}", text):
        return _Stamp((int(text[:4]), int(text[4:6]), int(text[6:])), "ymd", clock, offset)
    if found := _SERIAL.fullmatch(text):
        day = _SERIAL_ZERO + dt.timedelta(int(found[1]))
        return _Stamp((day.year, day.month, day.day), "ymd", clock + _seconds(found[2]), offset)
    if not (found := _FIELDS.fullmatch(text)):
        return None
    parts = found.groups()
    if any(not part.isdigit() and part not in _MONTH for part in parts):
        return None
    orders = zip(parts, ("mdy", "dmy"), strict=False)
    named = next((order for part, order in orders if part in _MONTH), None)
    year_first = (len(parts[0]) == 4 and parts[0].isdigit()) or "年" in text
    first, second, third = (_MONTH.get(part) or int(part[:9]) for part in parts)
    return _Stamp((first, second, third), "ymd" if year_first else named, clock, offset)


def _with_colons(texts: Sequence[str]) -> list[str]:
    """Rewrite times such as 10h and 930h with colons.

    A bare number is an hour, unless the column has the likes of 930h, when it is read as HHMM.
    """
    bare = [found[1] for text in texts if (found := _BARE_CLOCK.search(text))]
    has_minutes = sum(len(digits) > 2 for digits in bare) > len(bare) / 10
    usual = len(bare) >= len(texts) / 2

    def clock(found: re.Match[str]) -> str:
        number = int(found[1])
        if len(found[1]) > 2 or (usual and has_minutes):
            return f"{number // 100}:{number % 100:02}"
        return f"{number}:00" if usual or number == 0 else found[0]

    return [_BARE_CLOCK.sub(clock, text) for text in texts] if bare else list(texts)


def _order(cells: Cells, stamps: list[_Stamp | None], remedy: str = "") -> str:
    """Find the order of day and month, from the dates that can be read only one way.

    If they do not settle it, the error gives `remedy`, or by default the command's option.
    """
    open_ = {i: stamp.fields for i, stamp in enumerate(stamps) if stamp and not stamp.order}
    day_first = [i for i, (a, b, _) in open_.items() if 12 < a <= 31 and b <= 12]
    month_first = [i for i, (a, b, _) in open_.items() if 12 < b <= 31 and a <= 12]
    differ = [i for i, (a, b, _) in open_.items() if a != b]
    firsts, _, lasts = (set(part) for part in zip((0, 0, 0), *open_.values(), strict=True))
    where = f"In column {cells.name!r},"
    if day_first and month_first:
        raise InputError(
            f"{where} {cells.cite(day_first[0])} has the day first and "
            f"{cells.cite(month_first[0])} the month. "
            + (remedy or "Correct one, or set --date-order dmy or mdy.")
        )
    if not month_first and max(lasts) <= 31 and len(lasts) > len(firsts) + 1:
        raise InputError(
            f"{where} {cells.cite(next(iter(open_)))} may have the year first or last. "
            + (remedy or "Set --date-order ymd, dmy or mdy.")
        )
    if differ and not day_first and not month_first:
        raise InputError(
            f"{where} every day number is 12 or less, so {cells.cite(differ[0])} may have the day "
            "or the month first. " + (remedy or "Set --date-order dmy or --date-order mdy.")
        )
    return "dmy" if day_first else "mdy"


def _moment(stamp: _Stamp | None, order: str, zone: dt.tzinfo | None) -> dt.datetime | None:
    if stamp is None:
        return None
    year, month, day = (stamp.fields[(stamp.order or order).index(part)] for part in "ymd")
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        moment = dt.datetime(year, month, day) + stamp.clock
        if stamp.offset is not None and zone is not None:
            moment = moment.replace(tzinfo=dt.timezone(stamp.offset)).astimezone(zone)
    except (ValueError, OverflowError):
        return None
    return moment.replace(tzinfo=None) if year in _YEARS else None


def date(text: str) -> np.datetime64:
    """Read a date that was typed in an option. It is NaT unless it can be read only one way."""
    stamp = _split(text)
    year = stamp.fields[stamp.order.index("y")] if stamp and stamp.order else 0
    if year >= 100 and year not in _YEARS:
        raise InputError(
            f"The year of {text!r} is out of range. It must be from {_YEARS[0]} to {_YEARS[-1]}."
        )
    return np.datetime64(_moment(stamp, "ymd", None) if stamp and stamp.order else None, "s")


def from_text(name: str, texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read dates that were given as text in Python, by the rules for a file's column.

    Returns:
        The clock times as written, and the offset of each from UTC, which is NaT if it has none.
    """
    cells = Cells.of(name, [str(text) for text in texts], np.arange(1, len(texts) + 1))
    stamps = [_split(text) for text in _with_colons(cells.texts)]
    order = _order(cells, stamps, "Write the year first, as in 2025-05-20.")
    clock = np.array([_moment(stamp, order, None) for stamp in stamps], "datetime64[s]")
    if np.isnat(clock).any():
        raise InputError(
            f"{name} must hold dates, but has {cells.cite(int(np.isnat(clock).argmax()))}. "
            "Correct or remove that row."
        )
    offset = np.array([stamp and stamp.offset for stamp in stamps], "timedelta64[s]")
    return clock[cells.index], offset[cells.index]


def joined(day: str, clock: str) -> str:
    """Join a date and a time from separate cells into one text, which is empty if either is."""
    if found := _WHOLE.fullmatch(clock):  # only its column can tell what 10 means
        clock = f"{found[1]}h"
    elif found := _FRACTION.fullmatch(clock):  # a spreadsheet's share of a day
        clock = str(_seconds(found[1]))
    clock = re.sub(r"^(1899|1900)-\d\d-\d\d ", "", clock)
    if day and _split(clock):  # it has a date of its own
        return clock
    day = _CLOCK.sub("", day.lower()).strip()
    return (
        f"{day.partition('.')[0] if _SERIAL.fullmatch(day) else day} {clock}"
        if day and clock
        else ""
    )


@dataclass(frozen=True)
class Time:
    """A column of dates, with or without times of day, read as `numpy.datetime64`.

    Args:
        name: The column of dates.
        clock: A separate column that holds the time of day.
        zone: Stamps that carry a UTC offset are converted to this zone's clock time.
    """

    name: str
    _: KW_ONLY
    clock: str | None = None
    zone: dt.tzinfo | None = None

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.name,) if self.clock is None else (self.name, self.clock)

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        stamps = [_split(text) for text in _with_colons(cells.texts)]
        order = dialect.date_order or _order(cells, stamps)
        values = np.array([_moment(stamp, order, self.zone) for stamp in stamps], "datetime64[s]")
        missing = cells.missing
        unread = np.isnat(values) & ~missing
        return Parsed(values, {MISSING: missing, Unreadable("is not a date"): unread})
