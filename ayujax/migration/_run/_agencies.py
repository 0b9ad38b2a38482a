"""The design-based estimators that agencies publish. They assume nothing about the fish."""

import math
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.migration._counts import _diagnosis, _log, _times
from ayujax.migration._counts._watches import DAY, HOUR, Watches
from ayujax.migration._run._totals import RunEstimate, Total

_TOWER_DAY = 16  # the hour at which the Gulkana tower begins its counting day
_LEAST_SHARE = 0.25  # of a day's usual fish that its counts must stand for, or it is interpolated


def _in_usual_counts(watches: Watches) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the net fish of each watch as if it had the usual length, with any note of that."""
    minutes = watches.usual_length / 60
    odd = int(np.sum(watches.length != watches.usual_length))
    if odd > 0.05 * len(watches):
        note = f"Each count was scaled to {minutes:g} minutes."
        return watches.net * watches.usual_length / watches.length, (note,)
    note = f"{odd} watches of other lengths were taken as {minutes:g} minutes, as agencies do."
    return watches.net, (note,) * bool(odd)


def _satterthwaite(variances: np.ndarray, counts: np.ndarray) -> float:
    """Return Satterthwaite's degrees of freedom for a sum of variances, as a whole number."""
    if not variances.any():
        return math.inf
    return float(round(variances.sum() ** 2 / np.sum(variances**2 / np.maximum(counts - 1, 1))))


def stratified(watches: Watches, strata: int, level: float) -> RunEstimate:
    """Estimate the run from random counts within equal periods of each day (Nelson 2006).

    With n of a stratum's N possible counts made, its total is N·mean, with variance N·(N − n)·s²/n.
    A night belongs to the date on which it begins.
    """
    fish, notes = _in_usual_counts(watches)
    hours, days = watches.hours, len(watches.dates)
    slots = hours.length * HOUR / strata / watches.usual_length
    if slots < 1:
        raise InputError(f"A count is longer than each of {strata} strata. Give fewer --strata.")
    since = hours.since(_times.on_the_clock(watches.start, watches.zone))
    day = np.floor(watches.days(watches.start) - since / 24 + 1e-9).astype(int) + 1
    stratum = day * strata + np.floor(since * strata / hours.length + 1e-9).astype(int)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(stratum, values, (days + 1) * strata).reshape(-1, strata)

    n = sums(np.ones(len(fish)))
    mean = sums(fish) / np.maximum(n, 1)
    scatter = sums((fish - mean.ravel()[stratum]) ** 2) / np.maximum(n - 1, 1)
    variance = slots * np.maximum(slots - n, 0) * scatter / np.maximum(n, 1)

    def total(rows: slice) -> Total:
        freedom = _satterthwaite(variance[rows], n[rows])
        return Total.symmetric(slots * mean[rows].sum(), variance[rows].sum(), freedom, level)

    each = [total(slice(0 if i == 1 else i, i + 1)) for i in range(1, days + 1)]
    inner = np.trim_zeros(n.ravel())
    concerns = []
    if empty := int(np.sum(inner == 0)):
        concerns.append(_diagnosis.empty_strata(empty, len(inner)))
    if slots > 1 and np.mean(inner == 1) > 0.25:
        concerns.append(_diagnosis.single_count_strata(np.mean(inner == 1)))
    covariance = np.diag([day.standard_error**2 for day in each])
    fish_in_all = round(slots * mean.sum())  # agencies set their limits around whole fish
    whole = Total.symmetric(fish_in_all, variance.sum(), _satterthwaite(variance, n), level)
    return RunEstimate(whole, each, covariance, notes, tuple(concerns))


class _CountSheet(NamedTuple):
    """The counts by day and slot of time. One is NaN if it is missing, or is not `due`."""

    fish: np.ndarray
    due: np.ndarray
    date: np.ndarray  # of each slot, as days since the first
    least: np.ndarray  # the fish seen in a count that was too poor to rely on
    share: float  # of the time that is counted

    @staticmethod
    def of(watches: Watches, fish: np.ndarray, day_start: float) -> "_CountSheet":
        clock = _times.on_the_clock(watches.start, watches.zone)
        step, _ = _log.usual_spacing(clock, fish)
        gaps = np.diff(clock) / step
        regular = np.mean(np.abs(gaps - gaps.round()) < 0.1) >= 0.95 if len(gaps) else False
        if not regular or step < watches.usual_length or DAY % step:
            step = HOUR  # once an hour, at any minute
        slot = np.floor(clock / step + 0.1 * regular).astype(np.int64)
        if len(np.unique(slot)) < 0.99 * len(slot) or len(slot) < 5:
            raise InputError(
                "The systematic estimator needs five or more counts at regular times, such as one "
                "in each hour. Use --method stratified or model."
            )
        per_day, offset = round(DAY / step), round(day_start * HOUR / step)
        first = (slot[0] - offset) // per_day * per_day + offset
        slots = first + np.arange(((slot[-1] - first) // per_day + 1) * per_day)
        made = np.bincount(slot - first, minlength=len(slots))
        counts = np.bincount(slot - first, fish, len(slots)) / np.where(made, made, np.nan)
        in_hours = watches.hours.hold(slots * step + clock[0] % step)
        due = (made > 0) | ((slots > slot[0]) & (slots < slot[-1]) & in_hours)
        date = (slots * step // DAY - watches.dates[0].astype(int)).astype(int)
        times, seen = watches.poorly_seen
        poor = np.floor(_times.on_the_clock(times, watches.zone) / step + 0.1 * regular) - first
        inside = (poor >= 0) & (poor < len(slots))
        least = np.full(len(slots), -np.inf)
        least[poor[inside].astype(int)] = seen[inside]
        by_day = [column.reshape(-1, per_day) for column in (counts, due, date, least)]
        return _CountSheet._make([*by_day, watches.usual_length / step])

    def daily_variance(self, fish: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Return the variance of each day's total, from the differences of successive counts.

        `counted` is the effective number of counts that were made on each day.
        """
        slots = self.due.sum(axis=1) / self.share
        scatter = np.nansum(np.diff(fish, axis=1) ** 2, axis=1) / (2 * np.maximum(counted - 1, 1))
        return slots * np.maximum(slots - counted, 0) * scatter / np.maximum(counted, 1e-9)


def _filled(sheet: _CountSheet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill missing hours from the daily pattern, and missing days from their neighbours.

    The results are the counts, the variance of each day, and whether each day was interpolated.
    """
    missing = sheet.due & np.isnan(sheet.fish)
    slots = sheet.due.sum(axis=1)
    whole = ~missing.any(axis=1) & (slots == slots.max())
    pattern = np.nansum(np.abs(sheet.fish[whole] if whole.any() else sheet.fish), axis=0)
    expected = (pattern + 1e-9) * sheet.due
    expected /= np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
    covered = np.sum(expected * ~missing, axis=1)
    well_covered = covered >= _LEAST_SHARE
    level = np.nansum(sheet.fish, axis=1) / np.maximum(covered, 1e-9)
    fish = np.where(missing, np.round(level[:, None] * expected).clip(sheet.least), sheet.fish)
    variance = sheet.daily_variance(fish, slots * covered)
    interpolated = ~well_covered & (slots > 0)
    totals = np.nansum(fish, axis=1)
    for gap in np.split(
        np.flatnonzero(interpolated), np.flatnonzero(np.diff(np.flatnonzero(interpolated)) > 1) + 1
    ):
        for day in gap:
            near = well_covered & (np.abs(np.arange(len(well_covered)) - day) <= len(gap))
            if not near.any():
                raise InputError("Too few counts for the systematic estimator. Use --method model.")
            fish[day] = np.where(sheet.due[day], totals[near].mean() * expected[day], np.nan)
            variance[day] = variance[near].max()
    return fish, variance, interpolated


def systematic(watches: Watches, day_start: float | None, level: float) -> RunEstimate:
    """Estimate the run by expanding counts that cover the same share of every hour.

    An unbroken series has the variance V5 of Reynolds et al. (2007). One with gaps is filled, and
    has the sum of daily variances, as on the Gulkana River tower.
    """
    counts, notes = _in_usual_counts(watches)
    if day_start is None:
        day_start = _TOWER_DAY if watches.hours.length == 24 else watches.hours.first
    sheet = _CountSheet.of(watches, counts, day_start)
    fish, variances, interpolated = _filled(sheet)
    days = len(watches.dates)
    date = sheet.date[sheet.due].clip(0, days - 1)
    series = fish[sheet.due]
    n = len(series)
    concerns = []
    if gaps := int(np.isnan(sheet.fish[sheet.due]).sum()):
        by_slot = (variances / np.maximum(sheet.due.sum(axis=1), 1))[:, None] * sheet.due
        parts = by_slot[sheet.due]
        notes += (f"{gaps:,} missing counts were filled, and the variance is that of each day.",)
    else:
        contrasts = np.convolve(series, [0.5, -1, 1, -1, 0.5], "valid")
        of_mean = max(1 - sheet.share, 0) * contrasts**2 / (3.5 * n * (n - 4))
        parts = np.pad(of_mean, 2) * (n / sheet.share) ** 2
    if interpolated.any():
        dates = watches.dates[sheet.date[interpolated, -1].clip(0, days - 1)].astype(str).tolist()
        concerns.append(_diagnosis.filled_days(dates))
    totals = np.bincount(date, series / sheet.share, days)
    variance = np.bincount(date, parts, days)
    each = [Total.symmetric(*day, math.inf, level) for day in zip(totals, variance, strict=True)]
    whole = Total.symmetric(totals.sum(), variance.sum(), math.inf, level)
    return RunEstimate(whole, each, np.diag(variance), notes, tuple(concerns), gaps > 0)
