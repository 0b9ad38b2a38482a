"""Clock times as instants (seconds since 1970 UTC), and the daylight of each date."""

import datetime as dt
import math
import zoneinfo
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from ayujax._base._checks import parameter
from ayujax._base._columns import as_array
from ayujax._base._errors import InputError
from ayujax.tables._cells._dates import from_text

if TYPE_CHECKING:
    import pandas as pd

Time: TypeAlias = str | dt.date | np.datetime64
Times: TypeAlias = Union[Sequence[Time], np.ndarray, "pd.Series", "pd.Index"]
Outage: TypeAlias = tuple[Time, Time]  # when the counter stopped, and when it resumed

_NOON_OF_J2000 = 10957.5  # days since 1970


def time_zone(name: str) -> dt.tzinfo:
    """Return the time zone of this name, in upper or lower case."""
    names = {known.casefold(): known for known in zoneinfo.available_timezones()}
    if str(name).casefold() not in names:
        raise InputError(
            f"There is no time zone {name!r}. Use a name such as America/Toronto or Asia/Tokyo; "
            "for a logger fixed at UTC-5 all year, Etc/GMT+5 (the sign is reversed)."
        )
    return zoneinfo.ZoneInfo(names[name.casefold()])


def _localised(clock: "np.ndarray | pd.DatetimeIndex", zone: dt.tzinfo) -> np.ndarray:
    import pandas as pd

    index = pd.DatetimeIndex(clock)
    if index.tz is None:
        index = index.tz_localize(zone, ambiguous=~index.duplicated(), nonexistent="NaT")
    return np.asarray((index - pd.Timestamp(0, tz="UTC")).total_seconds())


def instants(name: str, times: Times, zone: dt.tzinfo | None) -> np.ndarray:
    """Convert times to instants. Text is read by the rules for files.

    A clock time that daylight saving skips gives NaN, and one that it repeats is summer time at
    first. With no zone, each time is taken as its clock shows it.
    """
    import pandas as pd

    times = times if isinstance(times, pd.Series | pd.Index | list) else as_array(times)
    if np.ndim(times) != 1 or not len(times) or pd.Index(times).hasnans:
        raise InputError(f"{name} is empty or has missing values. Give one time for each row.")
    if pd.api.types.is_numeric_dtype(index := pd.Index(times)):
        raise InputError(f"{name} must hold dates and times, not plain numbers.")
    if isinstance(index, pd.DatetimeIndex):
        return _localised(index, zone) if zone else _localised(index.tz_localize(None), dt.UTC)
    clock, offset = from_text(name, list(index))  # type: ignore[arg-type]
    seconds = _localised(clock, zone or dt.UTC)
    if zone is None:
        return seconds
    return np.where(np.isnat(offset), seconds, (clock - offset).astype(np.int64))


def on_the_clock(seconds: np.ndarray, zone: dt.tzinfo | None) -> np.ndarray:
    """Convert instants to the seconds since 1970 that the zone's clock shows."""
    if zone is None:
        return seconds
    import pandas as pd

    utc = pd.to_datetime(np.floor(seconds).astype(np.int64), unit="s")
    local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return seconds + np.asarray((local - utc).total_seconds())


def local_dates(seconds: np.ndarray, zone: dt.tzinfo | None) -> np.ndarray:
    """Return the date that the zone's clock shows at each instant."""
    return (on_the_clock(seconds, zone) // 86400).astype(np.int64).astype("datetime64[D]")


class Daylight(NamedTuple):
    """The sunrise and sunset of each date, as instants. On a polar date they span the 24 hours."""

    dates: np.ndarray
    rise: np.ndarray
    set: np.ndarray
    polar: np.ndarray


def _crossing(day: int, lat: float, lon: float, side: int) -> float:
    """Return the sunrise (side −1) or sunset (side 1) of a solar day, or NaN if there is none.

    astral's own `sunrise` loses the day on which it crosses 00:00 UTC.
    """
    from astral import SunDirection, refraction_at_zenith, sun

    zenith = 90 + sun.SUN_APPARENT_RADIUS
    zenith += refraction_at_zenith(zenith)
    minutes = 720 - 4 * lon
    for _ in range(3):
        century = (day + minutes / 1440 - _NOON_OF_J2000) / 36525
        try:
            angle = sun.hour_angle(lat, sun.sun_declination(century), zenith, SunDirection.RISING)
        except ValueError:
            return math.nan
        minutes = 720 - 4 * (lon - side * math.degrees(angle)) - sun.eq_of_time(century)
    return day * 86400 + minutes * 60


def at_site(seconds: np.ndarray, lat: float, lon: float, zone: dt.tzinfo) -> Daylight:
    """Find when the sun's upper limb crosses a level horizon, on each solar day of the log."""
    lat = float(np.clip(parameter("lat", lat, at_least=-90, at_most=90), -89.8, 89.8))
    lon = float(parameter("lon", lon, at_least=-180, at_most=180))
    # Solar days, not calendar ones: far north the sun sets after the clock's midnight.
    offset = round(lon * 4) * 60
    first, last = (int((s + offset) // 86400) for s in (seconds.min(), seconds.max()))
    days = np.arange(first, last + 1)
    rise, set_ = (
        np.array([_crossing(day, lat, lon, side) for day in days.tolist()]) for side in (-1, 1)
    )
    polar = ~(rise < set_)
    midnight = days * 86400 - offset
    rise = np.where(polar, midnight, rise)
    set_ = np.where(polar, midnight + 86400, set_)
    return Daylight(local_dates((rise + set_) / 2, zone), rise, set_, polar)


def as_given(sunrise: Times, sunset: Times, rows: int, zone: dt.tzinfo) -> Daylight:
    """Read the daylight from a sunrise and a sunset that stand beside every row."""
    rise, set_ = instants("sunrise", sunrise, zone), instants("sunset", sunset, zone)
    if not len(rise) == len(set_) == rows:
        raise InputError("sunrise and sunset need one value for each row of time.")
    if np.isnan(rise + set_).any():
        raise InputError("A sunrise or sunset falls in the hour that daylight saving skips.")
    rise, set_ = np.unique([rise, set_], axis=1)
    dates = local_dates(rise, zone)
    wrong = (set_ <= rise) | (set_ - rise > 86400) | np.append(set_[:-1] > rise[1:], False)
    if wrong.any():
        raise InputError(
            f"On {dates[wrong.argmax()]} sunset is not after sunrise, or the rows disagree about "
            "them. Give each day one sunrise and one later sunset."
        )
    return Daylight(dates, rise, set_, np.zeros(len(rise), bool))


def noon_on_the_clock(daylight: Daylight, zone: dt.tzinfo) -> float:
    """Return the hour that the clock shows midway between the first sunrise and sunset."""
    noon = dt.datetime.fromtimestamp((daylight.rise[0] + daylight.set[0]) / 2, zone)
    return noon.hour + noon.minute / 60


def spans(outages: Sequence[Outage], zone: dt.tzinfo | None) -> np.ndarray:
    """Return the start and the end of each outage as instants, with the shape (outages, 2)."""
    found = [instants("An outage", list(span), zone) for span in outages]
    if any(len(span) != 2 or not span[0] < span[1] for span in found):
        raise InputError("Each outage must be a start and a later end.")
    return np.reshape(found, (-1, 2))
