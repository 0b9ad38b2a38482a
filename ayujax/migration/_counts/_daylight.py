"""The arrangement of a counter's log into days that run from sunrise to sunset."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import observations, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax.fitting._result._concern import messages
from ayujax.migration._counts import _diagnosis, _log, _times
from ayujax.migration._counts._days import DailyCounts

_MANY_AT_NIGHT = 0.1
_LONGEST_MINUTES = 240
_MOST_CELLS = 20_000_000


def _grid(
    seconds: np.ndarray, count: np.ndarray, log: str | None, interval: float | None, stamp: str
) -> _log.CountGrid:
    """Put a full record on a regular grid, as single passages or as counts per interval."""
    usual, regular = _log.usual_spacing(seconds, count)
    if interval is not None:
        parameter("interval", interval, at_least=1, at_most=_LONGEST_MINUTES)
    if log == "events" or (log is None and (not regular or _log.is_row_per_fish(seconds, count))):
        return _log.grid_of_events(seconds, count, interval)
    width = 60 * interval if interval else usual
    if width > 60 * _LONGEST_MINUTES:
        raise InputError(
            f"The counts are {width / 3600:g} hours apart, too coarse to show movement within a "
            "day. The bridge needs counts at least every 4 hours, or one row per fish. "
            "`migration run` takes daily counts."
        )
    return _log.pooled(_log.grid_of_intervals(seconds, count, width, stamp == "end"))


def _lay_out(
    grid: _log.CountGrid, daylight: _times.Daylight, outages: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the counts and the edges by day, and each row's day (−1 at night) and interval."""
    # An interval belongs to the daylight if its middle does.
    first, after = (
        np.ceil((instant - grid.origin) / grid.width - 0.5).astype(np.int64)
        for instant in (daylight.rise, daylight.set)
    )
    width = max(1, int((after - first).max()))
    if len(first) * width > _MOST_CELLS:
        raise InputError(
            f"The log runs from {daylight.dates[0]} to {daylight.dates[-1]}, over the limit of "
            f"{_MOST_CELLS:,} intervals. Check for a mistyped date, or fit one season at a time."
        )
    cells = first[:, None] + np.arange(width + 1)
    starts = grid.origin + cells * grid.width
    length = (daylight.set - daylight.rise)[:, None]
    edges = np.clip((starts - daylight.rise[:, None]) / length, 0, 1)
    edges = np.minimum(edges, np.take_along_axis(edges, (after - first)[:, None], axis=1))
    watched = cells[:, :-1] < after[:, None]
    if grid.watched is not None:
        watched &= np.isin(cells[:, :-1], grid.watched)
    for start, end in outages:
        watched &= (starts[:, 1:] <= start) | (starts[:, :-1] >= end)
    day = np.searchsorted(first, grid.cell, side="right") - 1
    day = np.where((day >= 0) & (grid.cell < after[day]), day, -1)
    place = np.where(day >= 0, grid.cell - first[day], 0)
    counts = np.zeros(watched.shape)
    np.add.at(counts, (day[day >= 0], place[day >= 0]), np.maximum(grid.count, 0)[day >= 0])
    return np.where(watched, counts, np.nan), edges, day, place


def daily_counts(
    time: _times.Times,
    count: ArrayLike | None = None,
    *,
    tz: str,
    lat: float | None = None,
    lon: float | None = None,
    sunrise: _times.Times | None = None,
    sunset: _times.Times | None = None,
    minutes: float | None = None,
    until: _times.Times | None = None,
    log: Literal["events", "intervals"] | None = None,
    interval: float | None = None,
    stamp: Literal["start", "end"] = "start",
    outages: Sequence[_times.Outage] = (),
    min_daily: int = 2,
    min_coverage: float = 0.5,
) -> DailyCounts:
    """Arrange a counter's log into days from sunrise to sunset. The rows may be in any order.

    Args:
        time: When each count began or each fish passed, as clock times or zone-aware times.
        count: Fish per row; without it each row is one fish. Negative counts are fish going
            downstream, and count as none going up.
        tz: The name of the clock's time zone, such as "America/Toronto".
        lat, lon: The site, in degrees north and east.
        sunrise, sunset: In place of the site, the date and time of each beside every row.
        minutes, until: For sampled counts, the minutes that each lasted, or when each ended.
        log: "intervals" (a gap is missing) or "events" (a gap means no fish). By default counts
            with regular stamps are intervals, and the result's `notes` say which was assumed.
        interval: Minutes per count, if not the spacing of the stamps; or per bin of events (10).
        stamp: Which end of its interval a time marks.
        outages: (start, end) pairs during which the counter was not working.
        min_daily: Days with fewer fish in daylight are left out.
        min_coverage: Days are left out if less than this share of their daylight was counted,
            or for sampled counts, less than this share of the usual sample.

    Returns:
        The days that `fit` can use, with counts of the shape (days, intervals), and an account of
        the days and rows that were left out.
    """
    parameter("min_coverage", min_coverage, above=0, at_most=1)
    parameter("min_daily", min_daily, at_least=1)
    zone = _times.time_zone(tz)
    seconds = _times.instants("time", time, zone)
    fish = observations(
        "count", np.ones(len(seconds)) if count is None else count, rows=len(seconds)
    )
    ends = None if until is None else _times.instants("until", until, zone)
    if (broken := fish % 1 > 0).any():
        raise InputError(f"count must hold whole fish, but has {fish[broken.argmax()]:g}.")
    kind = _log.checked_kind(fish, count is not None, log, interval, minutes, ends)
    check_choice("position of the time stamp", stamp, ("start", "end"))
    seconds = seconds if ends is None else np.where(np.isnan(ends), np.nan, seconds)
    real = np.flatnonzero(~np.isnan(seconds))
    if not real.size:
        raise InputError(f"None of these clock times exists in {tz}. Check the time zone.")
    if np.ptp(seconds[real]) > 86400 * 366 * 60:
        raise InputError("The log spans more than 60 years. Check for a mistyped date.")
    if minutes is None and ends is None:
        grid = _grid(seconds[real], fish[real], kind, interval, stamp)
        suspicions = [] if kind == "events" or interval else _log.looks_sampled(grid, seconds[real])
    elif kind == "events":
        raise InputError("For sampled counts the bridge needs a row with a count for each watch.")
    else:
        stops = None if ends is None else ends[real]
        periods = _log.periods_of_watches(seconds[real], fish[real], minutes, stops, stamp == "end")
        parameter(
            "The minutes of a count", _log.mode(periods.length) / 60, at_most=_LONGEST_MINUTES
        )
        grid = _log.grid_of_samples(periods, fish[real])
        grid = _log.pooled(grid) if grid.share == 1 else grid
        suspicions = []
    concerns = [*grid.concerns, *suspicions]
    if sunrise is not None and sunset is not None:
        daylight = _times.as_given(sunrise, sunset, len(seconds), zone)
    elif lat is not None and lon is not None and sunrise is None and sunset is None:
        daylight = _times.at_site(seconds[real], lat, lon, zone)
        if abs((noon := _times.noon_on_the_clock(daylight, zone)) - 12) > 3.5:
            concerns.append(_diagnosis.odd_noon(lon, noon, tz))
    else:
        raise InputError("Give either the site (lat and lon), or both sunrise and sunset.")

    counts, edges, day, place = _lay_out(grid, daylight, _times.spans(outages, zone))
    totals = np.nansum(counts, axis=1)
    width = np.diff(edges)
    coverage = np.sum(width * ~np.isnan(counts), axis=1) / np.maximum(width.sum(axis=1), 1e-9)
    watched = coverage[(coverage > 0) & ~daylight.polar]
    share = float(np.median(watched)) if np.isnan(grid.share) and watched.size else grid.share
    least = min_coverage * share * (1 - 1e-9)
    whole = "daylight" if share == 1 else "the usual sample"
    day_reasons = {
        "no sunrise or sunset (polar day or night)": daylight.polar,
        "not counted": coverage == 0,
        f"less than {min_coverage:.0%} of {whole} counted": coverage < least,
        "no fish in daylight": totals == 0,
        f"fewer than {min_daily} fish in daylight": totals < min_daily,
    }
    day_reason = np.argmax([*day_reasons.values(), np.ones(len(totals), bool)], axis=0)
    used = day_reason == len(day_reasons)
    days_left_out = {
        r: daylight.dates[day_reason == i]
        for i, r in enumerate(day_reasons)
        if (day_reason == i).any()
    }
    if not used.any():
        causes = "; ".join(f"{len(dates)} with {r}" for r, dates in days_left_out.items())
        advice = "give sunrise and sunset" if daylight.polar.all() else "check the site and limits"
        raise InputError(f"No day can be used ({causes}). The times need a time of day; {advice}.")

    row_reasons = {
        "repeats another row": grid.repeats,
        "a watch that overlaps another, or is far from the usual length": (
            np.zeros(len(real), bool) if grid.misplaced is None else grid.misplaced
        ),
        "a negative (downstream) count, taken as no fish upstream": grid.count < 0,
        "outside daylight": day < 0,
        "on a day that was left out": ~used[day],
        "in an outage or an incomplete interval": np.isnan(counts[day, place]),
    }
    row_reason = np.argmax([*row_reasons.values(), np.ones(len(real), bool)], axis=0)
    rows_left_out = {reason: real[row_reason == i] for i, reason in enumerate(row_reasons)}
    rows_left_out["a clock time that daylight saving skips"] = np.flatnonzero(np.isnan(seconds))
    if len(real) < len(seconds):
        concerns.append(_diagnosis.skipped_times(tz))
    upstream = np.maximum(grid.count, 0)
    at_night = float(upstream[day < 0].sum() / upstream.sum())
    if at_night > _MANY_AT_NIGHT:
        concerns.append(_diagnosis.night_passage(at_night))
    if grid.watched is None and (silent := _log.silent_days(totals, day_reason == 3)).any():
        concerns.append(_diagnosis.silent_in_bridge(daylight.dates[silent].astype(str).tolist()))
    known = day_reason > 2  # watched for long enough that the total means something
    passed = totals[known] / (coverage[known] if np.isnan(grid.share) else share)
    return DailyCounts(
        dates=daylight.dates[used],
        counts=counts[used],
        edges=edges[used],
        daylight=(daylight.set - daylight.rise)[used] / 60,
        interval=grid.width / 60,
        days_left_out=days_left_out,
        rows_left_out={reason: rows for reason, rows in rows_left_out.items() if rows.size},
        season=dict(zip(daylight.dates[known], passed.tolist(), strict=True)),
        outside_daylight=at_night,
        sampled=share,
        notes=grid.notes,
        warnings=messages(concerns),
        _concerns=tuple(concerns),
    )
