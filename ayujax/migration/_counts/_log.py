"""The reading of a counter's log, of single fish or of counts, onto a regular grid of time."""

from typing import NamedTuple

import numpy as np

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError, check_choice
from ayujax.fitting._result._concern import Concern
from ayujax.migration._counts import _diagnosis
from ayujax.migration._process._cir_bridge import REFERENCE_MINUTES


class CountGrid(NamedTuple):
    """Counts on a regular grid, whose cell i covers the `width` seconds from origin + i·width."""

    origin: float
    width: float
    cell: np.ndarray  # of each row
    count: np.ndarray  # type: ignore[assignment]  # of each row
    watched: np.ndarray | None  # the cells that were counted; None for all of them
    repeats: np.ndarray  # rows that only repeat another
    notes: tuple[str, ...]
    concerns: tuple[Concern, ...] = ()
    share: float = 1.0  # of the time that the schedule watches; NaN if it is irregular
    misplaced: np.ndarray | None = None  # watches that have no cell of their own


def checked_kind(
    fish: np.ndarray,
    counted: bool,
    log: str | None,
    interval: float | None,
    minutes: float | None,
    until: np.ndarray | None,
    kinds: tuple[str, ...] = ("events", "intervals"),
) -> str | None:
    """Check the counts and the options, and return the kind of log if the options settle it.

    `counted` says whether the user gave a column of counts.
    """
    if log is not None:
        check_choice("kind of log", log, kinds)
    for name, value in (("interval", interval), ("minutes", minutes)):
        if value is not None:
            parameter(name, value, at_least=0.1, at_most=1440)
    if until is not None:
        if minutes is not None:
            raise InputError(
                "Give the length of the counts (minutes) or their ends (until), not both."
            )
        if len(until) != len(fish):
            raise InputError("until needs one value for each row of time.")
        if not counted or log == "events":
            raise InputError("Watches with their own end need a column of counts, and no --log.")
    if not counted and log not in (None, "events"):
        raise InputError(f"--log {log} needs a column of counts. Name it with --count.")
    if log == "trap" and (minutes or interval or until is not None):
        raise InputError(
            "Under --log trap each count lasts from the row before. Leave out --minutes, "
            "--interval and --until."
        )
    return log if counted else "events"


def mode(values: np.ndarray) -> float:
    """Return the commonest of the values."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def usual_spacing(seconds: np.ndarray, count: np.ndarray) -> tuple[float, bool]:
    """Return the usual seconds between time stamps, and whether they form a regular series."""
    gaps = np.diff(np.unique(seconds))
    if not gaps.size:
        return 60 * REFERENCE_MINUTES, False
    unit = 60 if np.median(gaps) >= 55 else 1  # loggers drift by a few seconds
    gaps = np.maximum(np.round(gaps / unit), 1) * unit
    usual = mode(gaps)
    on_grid = np.mean(gaps % usual == 0) >= 0.95
    return usual, bool(on_grid and (usual > 60 or (np.mean(gaps == usual) > 0.8 and 0 in count)))


def is_row_per_fish(seconds: np.ndarray, count: np.ndarray) -> bool:
    """Say whether the rows are single fish, although they have a column of counts.

    Nearly every count is then 1, every time has a fish, and many times have several.
    """
    _, stamp = np.unique(seconds, return_inverse=True)
    with_fish = np.bincount(stamp, count != 0)
    if not with_fish.all():
        return False
    return bool(np.mean(np.abs(count[count != 0]) == 1) >= 0.8 and np.mean(with_fish > 1) >= 0.1)


def partly_counted(time: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Mark the counts that share their time with a missing one, as when one bank was not counted.

    If that holds of most times, the blank rows stand for something unused, and none is marked.
    """
    missing = np.isnan(count)
    partial = np.isin(time, time[missing]) & ~missing
    usual = len(np.unique(time[partial])) > len(np.unique(time[~missing])) / 2
    return partial & (not usual)


def grid_of_events(seconds: np.ndarray, count: np.ndarray, minutes: float | None) -> CountGrid:
    """Put single passages into bins of so many minutes. A bin with no row had no fish."""
    width = 60 * (minutes or REFERENCE_MINUTES)
    note = (
        f"Read as one row per passage, in bins of {width / 60:g} minutes. A time with no row means "
        "no fish, unless it is named as an outage."
    )
    cell = (seconds // width).astype(np.int64)
    return CountGrid(0, width, cell, count, None, np.zeros(len(cell), bool), (note,))


def stamp_concerns(seconds: np.ndarray, width: float, at_end: bool) -> list[Concern]:
    """Warn if the times seem to mark the ends of the counts, but were read as their starts."""
    if at_end or not _just_before_the_end(seconds, width):
        return []
    return [_diagnosis.stamps_at_end()]


def _just_before_the_end(seconds: np.ndarray, width: float) -> bool:
    early = -seconds % min(width, 3600)
    return bool(width >= 300 and np.mean((early > 0) & (early <= 60)) >= 0.95)


def rounded_ends(seconds: np.ndarray, width: float) -> np.ndarray:
    """Round up the ends of counts that are stamped a minute early, as 08:59 is for 09:00."""
    if not _just_before_the_end(seconds, width):
        return seconds
    return np.ceil(seconds / 60 + 1e-6) * 60


def repeated_rows(
    count: np.ndarray, *columns: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, list[Concern]]:
    """Mark the rows that only repeat another, and warn if different rows share a time."""
    places, rows_per_place = np.unique(place, return_counts=True)
    repeats = np.zeros(len(place), bool)
    if len(places) < len(place):
        _, first = np.unique([place, count, *columns], axis=1, return_index=True)
        # Several different rows to a stamp throughout are lanes, or species.
        if np.mean(rows_per_place > 1) <= 0.5 or len(first) == len(places):
            repeats[:] = True
            repeats[first] = False
    added = len(place) - repeats.sum() - len(places)
    concerns = [_diagnosis.shared_stamps(added)] if added else []
    if fish := np.abs(count[repeats]).sum():
        concerns.append(_diagnosis.repeated_rows(repeats.sum(), fish))
    return repeats, concerns


def _lacks_zeros(cell: np.ndarray, count: np.ndarray) -> list[Concern]:
    """Warn if every cell that has a row has fish too, while a tenth or more have no row."""
    watched = np.unique(cell)
    has_zeros = len(np.unique(cell[count != 0])) < len(watched)
    return (
        [] if has_zeros or len(watched) >= 0.9 * (np.ptp(watched) + 1) else [_diagnosis.no_zeros()]
    )


def grid_of_intervals(
    seconds: np.ndarray, count: np.ndarray, width: float, at_end: bool
) -> CountGrid:
    """Put counts that each last `width` seconds on a grid. A cell with no row is missing."""
    suspicions = stamp_concerns(seconds, width, at_end)
    if at_end:
        seconds = rounded_ends(seconds, width)
    unit = 60 if width >= 120 else 1
    origin = mode(np.round(seconds / unit) * unit % width)
    cell = np.floor((seconds - origin) / width + 0.1).astype(np.int64) - at_end
    watched = np.unique(cell)
    span = "day" if width == 86400 else f"{width / 60:g} minutes"
    note = f"Read as counts per {span}. An interval with no row is missing."
    repeats, concerns = repeated_rows(count, place=cell)
    concerns += _lacks_zeros(cell, count)
    count = np.where(repeats, 0, count)
    return CountGrid(
        origin, width, cell, count, watched, repeats, (note,), (*suspicions, *concerns)
    )


def pooled(grid: CountGrid) -> CountGrid:
    """Add up short counts into counts of ten minutes, if their length divides that."""
    pool = 60 * REFERENCE_MINUTES / grid.width
    if grid.watched is None or pool <= 1 or not pool.is_integer():
        return grid
    cells, parts = np.unique(grid.watched // int(pool), return_counts=True)
    return grid._replace(
        width=grid.width * pool,
        cell=grid.cell // int(pool),
        watched=cells[parts == pool],
        notes=(*grid.notes, f"They were pooled to {REFERENCE_MINUTES:g} minutes."),
    )


class CountedPeriods(NamedTuple):
    """The period in which each row's fish were counted. Its start and its length are in seconds."""

    start: np.ndarray
    length: np.ndarray
    repeats: np.ndarray
    notes: tuple[str, ...]
    concerns: tuple[Concern, ...]


def _end_to_end(start: np.ndarray, length: float) -> np.ndarray:
    """Even out the starts of counts that follow each other, as of a trap emptied each morning.

    Otherwise a late check would seem to leave a gap, and an early one to count some fish twice.
    """
    gaps = np.diff(np.unique(start))
    if not gaps.size or np.median(gaps) > 1.05 * length:
        return start
    offset = (start - start[0] + length / 2) % length - length / 2
    lateness = offset - np.median(offset)
    near = np.abs(lateness) <= length / 4
    return np.where(near, np.round(start - lateness), start) if near.mean() >= 0.9 else start


def periods_of_watches(
    seconds: np.ndarray,
    count: np.ndarray,
    minutes: float | None,
    until: np.ndarray | None,
    at_end: bool,
) -> CountedPeriods:
    """Return the periods of rows that each last so many minutes, or until a time of their own."""
    suspicions = []
    if until is not None:
        start = seconds
        length = until - seconds
        length = np.where((length < 0) & (length > -86400), length + 86400, length)  # past midnight
        if (wrong := ~(length > 0) | ((until < seconds) & (length > 12 * 3600))).any():
            raise InputError(
                f"In {wrong.sum():,} of {len(wrong):,} rows the watch ends before it starts, "
                f"first at {np.datetime64(int(seconds[wrong.argmax()]), 's')}. Correct those rows."
            )
    else:
        usual, regular = usual_spacing(seconds, count)
        length = np.full(len(seconds), 60.0 * (minutes or 0))
        gaps = np.diff(np.unique(seconds))
        if gaps.size and length[0] > 1.05 * np.median(gaps):
            raise InputError(
                f"Counts of {minutes:g} minutes cannot be {np.median(gaps) / 60:g} minutes apart. "
                "--minutes is the length of each count."
            )
        start = rounded_ends(seconds, usual) - length if at_end else seconds
        start = _end_to_end(start, length[0])
        suspicions = stamp_concerns(seconds, usual, at_end)
        if regular and usual == length[0]:
            suspicions += _lacks_zeros(np.round((start - start[0]) / usual), count)
    repeats, concerns = repeated_rows(count, length, place=start)
    note = f"Read as watches of {mode(length) / 60:g} minutes{', mostly' * bool(np.ptp(length))}."
    return CountedPeriods(start, length, repeats, (note,), (*suspicions, *concerns))


def periods_of_a_trap(seconds: np.ndarray, count: np.ndarray, resets: np.ndarray) -> CountedPeriods:
    """Return the periods of counts that each hold all the fish since the count before.

    A date alone is taken to end at midnight. `resets` are the times at which outages ended.
    """
    end = seconds + 86400 * (not (seconds % 86400).any())
    checks = np.unique(end)
    if len(checks) < 2:
        raise InputError("--log trap needs counts at two times or more.")
    earlier = np.sort([checks[0] - np.median(np.diff(checks)), *checks, *resets])
    start = earlier[np.searchsorted(earlier, end) - 1]
    repeats, concerns = repeated_rows(count, place=start)
    note = "Read as a trap, in which each count holds all the fish since the one before."
    return CountedPeriods(start, end - start, repeats, (note,), tuple(concerns))


def are_high_after_gaps(start: np.ndarray, length: np.ndarray, fish: np.ndarray) -> bool:
    """Say whether the counts that follow gaps seem to hold the fish of those gaps as well.

    Each is compared with the counts on either side of it, on a logarithmic scale.
    """
    stretch = np.diff(start)[:-1] / length[1:-1]  # what each would then stand for
    logs = np.log(fish + 1)
    after = (stretch > 1.5) & (fish[:-2] + fish[2:] > 0)
    excess = (logs[1:-1] - (logs[:-2] + logs[2:]) / 2)[after]
    if len(excess) < 3:
        return False
    chance = 2.5 * excess.std(ddof=1) / len(excess) ** 0.5
    return bool(excess.mean() > max(np.log(stretch[after]).mean() / 2, chance))


def grid_of_samples(periods: CountedPeriods, count: np.ndarray) -> CountGrid:
    """Put each watch of about the usual length into the nearest cell of a grid of that length."""
    width = mode(periods.length)
    origin = mode(periods.start % width)
    cell = np.round((periods.start - origin) / width).astype(np.int64)
    fits = np.abs(periods.length / width - 1) <= 0.5
    earliest = np.full(np.ptp(cell) + 1, np.inf)
    np.minimum.at(earliest, cell[fits] - cell.min(), periods.start[fits])
    fits &= periods.start == earliest[cell - cell.min()]
    usual, regular = usual_spacing(periods.start, count)
    share = min(width / usual, 1) if regular and usual >= width else np.nan
    count = np.where(fits & ~periods.repeats, count, 0)
    watched = np.unique(cell[fits])
    return CountGrid(
        origin,
        width,
        cell,
        count,
        watched,
        periods.repeats,
        periods.notes,
        periods.concerns,
        share,
        ~fits,
    )


def looks_sampled(grid: CountGrid, seconds: np.ndarray) -> list[Concern]:
    """Warn if what was read as a full record may be only a sample of the time."""
    hours = grid.width / 3600
    if grid.watched is not None and (0.5 <= hours <= 4 or 2 <= hours / 24 < 7):
        return [_diagnosis.assumed_whole(grid.width / 60, grid.count.sum())]
    gaps = np.diff(np.unique(seconds))
    sparse = gaps.size and np.median(gaps) >= 900
    if (
        grid.watched is None
        and sparse
        and (grid.count.mean() > 3 or np.mean(grid.count == 0) > 0.1)
    ):
        return [_diagnosis.looks_sampled()]
    return []


def silent_days(totals: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Mark the empty days whose nearest days with fish, before and after, had 20 or more."""
    with_fish = np.flatnonzero(totals > 0)
    busy = np.concatenate([[False], totals[with_fish] >= 20, [False]])
    following = np.searchsorted(with_fish, np.arange(len(totals)))
    return empty & busy[following] & busy[following + 1]
