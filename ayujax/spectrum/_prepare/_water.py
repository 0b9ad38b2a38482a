"""Matching each weighing to the series of temperatures that its fish lived in."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_rows, observations
from ayujax._base._columns import as_array, in_units
from ayujax._base._errors import InputError
from ayujax._base._text import listed
from ayujax._base._types import Labels
from ayujax.growth._models._water import Water
from ayujax.spectrum._models._clock import period_for
from ayujax.spectrum._prepare._seasons import day_in_words, site_label
from ayujax.tables._cells._dates import from_text
from ayujax.tables._cells._years import are_dates

Series = tuple[ArrayLike, ArrayLike]  # the times of the readings, and the temperatures
_DAY = np.timedelta64(1, "D")
_SHORT_GAP = 2.0  # days without a reading, which pass without remark
_MOST_MISSING = 0.25  # of a season


class Site(NamedTuple):
    """One group's fish at one site. `place` is the number of their water on the common clock."""

    label: str | None
    group: int
    place: int
    first: float
    last: float
    origin: np.datetime64 | None


class Sites(NamedTuple):
    """The sites of a call, their waters, and each row's time on the common clock."""

    each: Sequence[Site]
    waters: Sequence[Water]
    period: float
    time: np.ndarray

    def of_group(self, group: int) -> list[Site]:
        return [site for site in self.each if site.group == group]


def in_days(series: Series, origin: np.datetime64 | None) -> Water:
    """Check a series. If its times are dates, count them in days from the origin."""
    if not (isinstance(series, tuple | list) and len(series) == 2):
        raise InputError("Give the water as (times, celsius), or as a dictionary of those by site.")
    times, celsius = series
    given = as_array(in_units(_DAY, times))
    if given.dtype.kind not in "fiu" and are_dates(given):
        if origin is None:
            raise InputError(
                "The temperatures have dates, but the weighings have day numbers. Give dates for "
                "both, or days from one origin for both."
            )
        dates = given if given.dtype.kind == "M" else from_text("times", given.tolist())[0]
        given = (dates - origin) / _DAY
    return Water.checked(observations("times", given), observations("celsius", celsius))


def long_gaps(water: Water, first: float, last: float) -> np.ndarray:
    """Return the start and end of each unusually long wait for a reading, within these days."""
    waits = np.diff(water.times)
    usual = np.median(waits[waits > 0])
    long = np.flatnonzero(waits > max(_SHORT_GAP, 3 * usual))
    gaps = np.clip(np.column_stack([water.times[long], water.times[long + 1]]), first, last)
    return gaps[gaps[:, 1] > gaps[:, 0]]


def covering(water: Water, first: float, last: float, site: Site) -> Water:
    """Return a series that spans these days. Its end readings may be held for up to two days."""
    times, celsius = water
    where = "" if site.label is None else f" for {site.label}"

    def between(start: float, end: float) -> str:
        return " to ".join(day_in_words(site.origin, day, year=True) for day in (start, end))

    if times[0] > first + _SHORT_GAP or times[-1] < last - _SHORT_GAP:
        later = ", or count the days from a later origin" * bool(0 < times[0] <= site.first)
        raise InputError(
            f"The temperatures{where} run from {between(times[0], times[-1])}, and do not cover "
            f"the season, {between(first, last)}. Give a longer series, or leave out the weighings "
            f"that lie outside it{later}."
        )
    gaps = long_gaps(water, first, last)
    if (lengths := np.diff(gaps)).sum() > _MOST_MISSING * (last - first):
        raise InputError(
            f"The temperatures{where} have gaps of {lengths.sum():.0f} days in a season of "
            f"{last - first:.0f}. The longest is from {between(*gaps[lengths.argmax()])}. Fill "
            "them from a logger nearby, or fit without the water."
        )
    before, after = int(times[0] > first), int(times[-1] < last)
    times = np.concatenate([[first] * before, times, [last] * after])
    return Water(times, np.pad(celsius, (before, after), "edge"))


def _series_for(water: Series | Mapping[object, Series], names: Sequence[str | None]) -> Series:
    """Look a site up by its label, site or group, each also without a year that was added."""
    if not isinstance(water, Mapping):
        return water
    known = {str(key): series for key, series in water.items()}
    wanted = [name for name in names if name is not None]
    if not wanted:
        raise InputError("The water has a series for each site. Give site, a label for each row.")
    for name in (*wanted, *(name.rpartition(" ")[0] for name in wanted)):
        if name in known:
            return known[name]
    raise InputError(
        f"There are no temperatures for {wanted[0]}, only for {listed(list(known))}. Add its "
        "series, or leave out its fish."
    )


def sites_of(
    day: np.ndarray,
    groups: tuple[Sequence[str | None], np.ndarray],
    site: Labels,
    water: Series | Mapping[object, Series],
    origins: Mapping[str | None, np.datetime64],
) -> Sites:
    """Find each group's sites, and give each its series in days from its own origin."""
    labels, number = groups
    period, time = period_for(day.max()), day.copy()
    found: list[Site] = []
    waters: list[Water] = []
    places: dict[object, int] = {}
    for name, at_site in group_rows(site, len(day), "site").items():
        for group in np.unique(number[at_site]).tolist():
            rows, label = at_site[number[at_site] == group], site_label(labels[group], name)
            series = _series_for(water, [label, name, labels[group]])
            origin = origins.get(label, origins.get(labels[group]))
            place = places.setdefault((id(series), origin, name), len(places))
            if place == len(waters):
                waters.append(in_days(series, origin))
            first, last = day[rows].min(), day[rows].max()
            # A site that was sampled once reports its growth since day 0.
            found.append(Site(label, group, place, first * (first < last), last, origin))
            time[rows] += place * period
    return Sites(found, waters, period, time)
