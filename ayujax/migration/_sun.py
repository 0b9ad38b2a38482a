"""Clock times as instants, and the daylight of each date. Instants are seconds since 1970 UTC."""

import datetime as dt
import zoneinfo
from typing import Any, NamedTuple

import numpy as np

from ayujax._checks import parameter
from ayujax._errors import InputError


def time_zone(name: str) -> dt.tzinfo:
    names = {known.casefold(): known for known in zoneinfo.available_timezones()}
    if str(name).casefold() not in names:
        raise InputError(
            f"There is no time zone {name!r}. Use a name such as America/Toronto or Asia/Tokyo; "
            "for a logger fixed at UTC-5 all year, Etc/GMT+5 (the sign is reversed)."
        )
    return zoneinfo.ZoneInfo(names[name.casefold()])


def instants(name: str, times: Any, zone: dt.tzinfo) -> np.ndarray:
    """NaN for a clock time that daylight saving skips. A repeated one is summer time at first."""
    import pandas as pd

    try:
        if np.asarray(times).dtype.kind in "fiub":
            raise TypeError("got plain numbers")
        index = pd.DatetimeIndex(times)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold dates and times: {error}.") from None
    if index.hasnans or not len(index):
        raise InputError(f"{name} is empty or has missing values. Remove those rows.")
    if index.tz is None:
        index = index.tz_localize(zone, ambiguous=~index.duplicated(), nonexistent="NaT")
    return np.asarray((index - pd.Timestamp(0, tz="UTC")).total_seconds())


def local_dates(seconds: np.ndarray, zone: dt.tzinfo) -> np.ndarray:
    import pandas as pd

    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    return np.asarray(local).astype("datetime64[D]")


class Daylight(NamedTuple):
    """One row per date. On a polar day or night, `rise` and `set` span the 24 hours."""

    dates: np.ndarray
    rise: np.ndarray
    set: np.ndarray
    polar: np.ndarray

    def take(self, rows: Any) -> "Daylight":
        return Daylight(*(column[rows] for column in self))


def at_site(seconds: np.ndarray, lat: float, lon: float, zone: dt.tzinfo) -> Daylight:
    """When the sun's upper limb crosses a level horizon, on each solar day of the log."""
    from astral import Observer, sun

    site = Observer(
        float(parameter("lat", lat, at_least=-90, at_most=90)),
        float(parameter("lon", lon, at_least=-180, at_most=180)),
    )
    # Solar days, not calendar ones: far north the sun sets after the clock's midnight.
    offset = round(site.longitude * 4) * 60
    solar = dt.timezone(dt.timedelta(seconds=offset))
    first, last = (int((s + offset) // 86400) for s in (seconds.min(), seconds.max()))
    rows = []
    for day in range(first, last + 1):
        date, midnight = dt.date(1970, 1, 1) + dt.timedelta(day), day * 86400 - offset
        try:
            rise, set_ = (f(site, date, solar).timestamp() for f in (sun.sunrise, sun.sunset))
        except ValueError:
            rise = set_ = 0
        rows.append((rise, set_, False) if rise < set_ else (midnight, midnight + 86400, True))
    rise_, set__, polar = map(np.array, zip(*rows, strict=True))
    return Daylight(local_dates((rise_ + set__) / 2, zone), rise_, set__, polar)


def as_given(sunrise: Any, sunset: Any, rows: int, zone: dt.tzinfo) -> Daylight:
    """From a sunrise and a sunset beside every row."""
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
    noon = dt.datetime.fromtimestamp((daylight.rise[0] + daylight.set[0]) / 2, zone)
    return noon.hour + noon.minute / 60
