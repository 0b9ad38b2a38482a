"""Dates and times, in the forms that people, loggers and spreadsheets write."""

import datetime as dt
import functools
import operator
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.tables._cells._months import MONTH_NUMBERS, full_year, mid_months
from ayujax.tables._cells._text import (
    MISSING,
    Cells,
    Dialect,
    Parsed,
    Unreadable,
    distinct,
    is_missing,
)

DATE_ORDERS = ("dmy", "mdy", "ymd")
_CLOCK = re.compile(
    r"(?:^|t|,?\s+|(?<=日))(\d{1,2})[:時](\d{1,2})分?(?::?(\d\d)(?:[.,]\d+)?秒?)?\s*([ap])?(?:\.?m\.?)?"
    r"\s*(z|utc|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+|\s*\([月火水木金土日]\)")
_FIELDS = re.compile(r"(\d+|[a-z]+)[-/._年\s]+(\d+|[a-z]+)(?:st|nd|rd|th)?[-/._,月\s]+(\d+)[日.]?")
_SERIAL = re.compile(r"([2-7]\d{4})(?:[.,](\d+))?")
_FRACTION = re.compile(r"0(?:[.,](\d+))?")
_WHOLE = re.compile(r"(\d{1,4})(?:[.,]0*|\s*[h時])?")
_BARE_CLOCK = re.compile(r"(?<= )(\d{1,4})h$")
_BEFORE_CLOCK = re.compile(r"(?<=\d)[Tt]$|[,\s]+$")
_YEARS = range(1800, 2201)
_SERIAL_ZERO = dt.datetime(1899, 12, 30)


class _Clock(NamedTuple):
    time: dt.timedelta
    offset: dt.timedelta | None  # from UTC


_MIDNIGHT = _Clock(dt.timedelta(), None)


class _Stamp(NamedTuple):
    fields: tuple[int, int, int]
    order: str | None  # None while only the rest of the column can tell
    clock: dt.timedelta
    offset: dt.timedelta | None


def _seconds(digits: str | None) -> dt.timedelta:
    return dt.timedelta(seconds=round(float(f"0.{digits or 0}") * 86400))


def _time_of_day(found: re.Match[str] | None) -> _Clock | None:
    """Read a match of `_CLOCK`. Return None if there is none, or no such time."""
    if not found:
        return None
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    latest = (12, 59, 59) if found[4] else (35, 59, 59)  # a night shift writes 01:00 as 25:00
    if minute > 59 or second > 59 or (hour, minute, second) > latest:
        return None
    hour = hour % 12 + 12 * (found[4] == "p") if found[4] else hour
    offset = None
    if zone := found[5]:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = dt.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
        offset = -offset if zone[0] == "-" else offset
    return _Clock(dt.timedelta(hours=hour, minutes=minute, seconds=second), offset)


def _split(text: str) -> _Stamp | None:
    text = _WEEKDAY.sub("", text.lower())
    clock, offset = _MIDNIGHT
    if found := _CLOCK.search(text):
        if not (time := _time_of_day(found)):
            return None
        clock, offset = time
        text = text[: found.start()].strip()
    if re.fullmatch(r"(19|20)\d{6}", text):
        return _Stamp((int(text[:4]), int(text[4:6]), int(text[6:])), "ymd", clock, offset)
    if found := _SERIAL.fullmatch(text):
        day = _SERIAL_ZERO + dt.timedelta(int(found[1]))
        return _Stamp((day.year, day.month, day.day), "ymd", clock + _seconds(found[2]), offset)
    if not (found := _FIELDS.fullmatch(text)):
        return None
    parts = found.groups()
    if any(not part.isdigit() and part not in MONTH_NUMBERS for part in parts):
        return None
    orders = zip(parts, ("mdy", "dmy"), strict=False)
    named = next((order for part, order in orders if part in MONTH_NUMBERS), None)
    year_first = (len(parts[0]) == 4 and parts[0].isdigit()) or "年" in text
    first, second, third = (MONTH_NUMBERS.get(part) or int(part[:9]) for part in parts)
    return _Stamp((first, second, third), "ymd" if year_first else named, clock, offset)


def _with_colons(texts: Sequence[str]) -> Sequence[str]:
    """Rewrite times such as 10h and 930h with colons.

    A bare number is an hour, unless the column has the likes of 930h, when it is read as HHMM.
    """
    if "h" not in "".join(texts):
        return texts
    bare = [found[1] for text in texts if (found := _BARE_CLOCK.search(text))]
    has_minutes = sum(len(digits) > 2 for digits in bare) > len(bare) / 10
    usual = len(bare) >= len(texts) / 2

    def clock(found: re.Match[str]) -> str:
        number = int(found[1])
        if len(found[1]) > 2 or (usual and has_minutes):
            return f"{number // 100}:{number % 100:02}"
        return f"{number}:00" if usual or number == 0 else found[0]

    return [_BARE_CLOCK.sub(clock, text) for text in texts] if bare else texts


def _order(name: str, stamps: list[_Stamp | None], cite: Callable[[int], str], remedy: str) -> str:
    """Find the order of day and month, from the dates that can be read only one way.

    If they do not settle it, the error gives `remedy`, or by default the command's option.
    """
    open_ = {i: stamp.fields for i, stamp in enumerate(stamps) if stamp and not stamp.order}
    day_first = [i for i, (a, b, _) in open_.items() if 12 < a <= 31 and b <= 12]
    month_first = [i for i, (a, b, _) in open_.items() if 12 < b <= 31 and a <= 12]
    differ = [i for i, (a, b, _) in open_.items() if a != b]
    firsts, _, lasts = (set(part) for part in zip((0, 0, 0), *open_.values(), strict=True))
    where = f"In column {name!r},"
    if day_first and month_first:
        raise InputError(
            f"{where} {cite(day_first[0])} has the day first and "
            f"{cite(month_first[0])} the month. "
            + (remedy or "Correct one, or set --date-order dmy or mdy.")
        )
    if not month_first and max(lasts) <= 31 and len(lasts) > len(firsts) + 1:
        raise InputError(
            f"{where} {cite(next(iter(open_)))} may have the year first or last. "
            + (remedy or "Set --date-order ymd, dmy or mdy.")
        )
    if differ and not day_first and not month_first:
        raise InputError(
            f"{where} every day number is 12 or less, so {cite(differ[0])} may have the day "
            "or the month first. " + (remedy or "Set --date-order dmy or --date-order mdy.")
        )
    return "dmy" if day_first else "mdy"


def _moment(stamp: _Stamp | None, order: str) -> dt.datetime | None:
    if stamp is None:
        return None
    year, month, day = (stamp.fields[(stamp.order or order).index(part)] for part in "ymd")
    try:
        moment = dt.datetime(year := full_year(year), month, day) + stamp.clock
    except (ValueError, OverflowError):
        return None
    return moment if year in _YEARS else None


def _halves(texts: Sequence[str]) -> tuple[list[_Stamp | None], np.ndarray, np.ndarray]:
    """Read the days and the times of day apart, since a long log has few different ones of each.

    Returns:
        The distinct days, each text's index into them, and each text's time of day and offset.
    """
    typical = texts[len(texts) // 2] if texts else ""
    cut = typical.find(":") - 2 - len(typical) if ":" in typical else sys.maxsize
    days, day = distinct(map(operator.itemgetter(slice(cut)), texts))
    tails, tail = distinct(map(operator.itemgetter(slice(cut, None)), texts))
    stamps = [_split(_BEFORE_CLOCK.sub("", text)) for text in days]
    clocks = [_time_of_day(_CLOCK.match(text.lower())) if text else _MIDNIGHT for text in tails]
    # A text that is not laid out as the typical one is read whole.
    unread = np.array([not s for s in stamps])[day] | np.array([not c for c in clocks])[tail]
    wholes, whole = distinct(texts[i] for i in np.flatnonzero(unread).tolist())
    day[unread] = len(stamps) + whole
    tail[unread] = len(clocks)
    times = np.array([clock or _MIDNIGHT for clock in (*clocks, None)], "timedelta64[s]")
    stamps += map(_split, wholes)
    used = np.bincount(day, minlength=len(stamps)) > 0
    return (
        [s if is_used else None for s, is_used in zip(stamps, used, strict=True)],
        day,
        times.take(tail, 0),
    )


def _read(
    cells: Cells, texts: Sequence[str], order: str | None, remedy: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """Return the clock time of each of a column's texts, and its offset from UTC, or NaT."""
    stamps, day, times = _halves(_with_colons(texts))
    order = order or _order(
        cells.name, stamps, lambda i: cells.cite(int((day == i).argmax())), remedy
    )
    moments = np.array([_moment(stamp, order) for stamp in stamps], "datetime64[s]")[day]
    offsets = np.array([stamp and stamp.offset for stamp in stamps], "timedelta64[s]")[day]
    return moments + times[:, 0], np.where(np.isnat(offsets), times[:, 1], offsets)


def date(text: str) -> np.datetime64:
    """Read a date that was typed in an option. It is NaT unless it can be read only one way."""
    stamp = _split(text)
    year = stamp.fields[stamp.order.index("y")] if stamp and stamp.order else 0
    if year >= 100 and year not in _YEARS:
        raise InputError(
            f"The year of {text!r} is out of range. It must be from {_YEARS[0]} to {_YEARS[-1]}."
        )
    return np.datetime64(_moment(stamp, "ymd") if stamp and stamp.order else None, "s")


def from_text(name: str, texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read dates that were given as text in Python, by the rules for a file's column.

    Returns:
        The clock times as written, and the offset of each from UTC, which is NaT if it has none.
    """
    cells = Cells.of(name, [str(text) for text in texts], np.arange(1, len(texts) + 1))
    remedy = "Write the year first, as in 2025-05-20."
    clock, offset = _read(cells, cells.texts, None, remedy)
    if np.isnat(clock).any():
        raise InputError(
            f"{name} must hold dates, but has {cells.cite(int(np.isnat(clock).argmax()))}. "
            "Correct or remove that row."
        )
    return clock[cells.index], offset[cells.index]


@functools.lru_cache(2**17)
def _clock_alone(clock: str) -> tuple[str, bool]:
    """Return a cell's time of day as text, and whether it has a date of its own."""
    if found := _WHOLE.fullmatch(clock):  # only its column can tell what 10 means
        clock = f"{found[1]}h"
    elif found := _FRACTION.fullmatch(clock):  # a spreadsheet's share of a day
        clock = str(_seconds(found[1]))
    clock = re.sub(r"^(1899|1900)-\d\d-\d\d ", "", clock)
    return clock, bool(_split(clock))


@functools.lru_cache(2**14)
def _day_alone(day: str) -> str:
    day = _CLOCK.sub("", day.lower()).strip()
    return day.partition(".")[0] if _SERIAL.fullmatch(day) else day


def joined(day: str, clock: str) -> str:
    """Join a date and a time from separate cells into one text, which is empty if either is."""
    clock, is_dated = _clock_alone(clock)
    if day and is_dated:
        return clock
    day = _day_alone(day)
    return f"{day} {clock}" if day and clock else ""


def _in_zone(clock: np.ndarray, offset: np.ndarray, zone: dt.tzinfo) -> np.ndarray:
    """Convert the times that have an offset from UTC to a zone's clock."""
    if np.isnat(offset).all():
        return clock
    import pandas as pd

    local = pd.DatetimeIndex(clock - offset, tz="UTC").tz_convert(zone).tz_localize(None)
    return np.where(np.isnat(offset), clock, local.to_numpy("datetime64[s]"))


@dataclass(frozen=True)
class Time:
    """A column of dates, with or without times of day, read as `numpy.datetime64[s]`.

    In a column of months, such as 2021-01 or Jan-21, each is read as its 15th day.

    Args:
        name: The header of the column of dates.
        clock: The header of a separate column that holds the time of day.
        zone: A time zone. Times that carry an offset from UTC are converted to its clock. Without
            it, every time is read as it is written.
    """

    name: str
    _: KW_ONLY
    clock: str | None = None
    zone: dt.tzinfo | None = None

    _may_be_months: ClassVar[bool] = True

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.name,) if self.clock is None else (self.name, self.clock)

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        months = mid_months(cells.texts) if self._may_be_months else None
        values, offsets = _read(cells, months or cells.texts, dialect.date_order)
        if self.zone is not None:
            values = _in_zone(values, offsets, self.zone)
        missing = np.isnat(values)
        missing[missing] = [is_missing(cells.texts[i]) for i in np.flatnonzero(missing)]
        faults = {MISSING: missing, Unreadable("is not a date"): np.isnat(values) & ~missing}
        return Parsed(values, faults)
