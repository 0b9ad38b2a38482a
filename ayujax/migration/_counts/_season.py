"""The conversion of the user's rows for one season into watches."""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting._result._concern import Concern
from ayujax.migration._counts import _diagnosis, _log, _times
from ayujax.migration._counts._watches import DAY, HOUR, LONG, Hours, Watches
from ayujax.tables._cells._text import Blank

_MOST_WATCHES = 600_000  # over a year of minutes
_TOO_MANY = (
    f"A season can have at most {_MOST_WATCHES:,} counts. Check for a mistyped date, or pool "
    "shorter counts with --log events --interval 10."
)


class LogRows(NamedTuple):
    """The user's rows of one season. Times are instants, and a count is NaN if none was made."""

    number: np.ndarray
    time: np.ndarray
    fish: np.ndarray
    poor: np.ndarray
    until: np.ndarray | None
    covariates: Mapping[str, np.ndarray]

    def take(self, rows: np.ndarray) -> "LogRows":
        until = None if self.until is None else self.until[rows]
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        number, time, fish, poor = (column[rows] for column in self[:4])
        return LogRows(number, time, fish, poor, until, covariates)


class CountingProtocol(NamedTuple):
    """What the user said about how the fish were counted. None leaves it to the rows to show."""

    zone: dt.tzinfo | None
    log: str | None
    minutes: float | None
    interval: float | None
    at_end: bool
    hours: Hours | None
    outages: np.ndarray
    rows_given: int


def _counted_periods(rows: LogRows, protocol: CountingProtocol) -> tuple[_log.CountedPeriods, bool]:
    """Return the period of each row, and whether the time that has no row was watched."""
    if protocol.log == "trap":
        return _log.periods_of_a_trap(rows.time, rows.fish, protocol.outages[:, 1]), False
    if protocol.log != "events" and (protocol.minutes or rows.until is not None):
        return _log.periods_of_watches(
            rows.time, rows.fish, protocol.minutes, rows.until, protocol.at_end
        ), False
    usual, regular = _log.usual_spacing(rows.time, rows.fish)
    by_fish = protocol.log is None and _log.is_row_per_fish(rows.time, rows.fish)
    log = "events" if by_fish else protocol.log
    if log == "intervals" or (log is None and regular):
        width = 60 * protocol.interval if protocol.interval else usual
        grid = _log.grid_of_intervals(rows.time, rows.fish, width, protocol.at_end)
    else:
        if log is None and np.mean(rows.fish == 0) > 0.05:
            raise InputError(
                "The times are irregular and many counts are 0, so the rows look like separate "
                "watches. Say how long each lasted with --minutes or --until, or give --log events "
                "if a time with no row had no fish."
            )
        dates_alone = not (rows.time % DAY).any()
        minutes = protocol.interval or (DAY / 60 if dates_alone else None)
        grid = _log.grid_of_events(rows.time, rows.fish, minutes)
    suspicions = [] if log == "events" or protocol.interval else _log.looks_sampled(grid, rows.time)
    start = grid.origin + grid.cell * grid.width
    length = np.full(len(start), grid.width)
    periods = _log.CountedPeriods(
        start, length, grid.repeats, grid.notes, (*grid.concerns, *suspicions)
    )
    return periods, grid.watched is None


def _sampled_events(time: np.ndarray, minutes: float) -> _log.CountedPeriods:
    """Return the periods of single fish that were all seen in the same minutes of the hour."""
    offsets = np.arange(0, HOUR, 60)
    fitting = [o for o in offsets if ((time - o) % HOUR < 60 * minutes).all()]
    if not fitting:
        raise InputError(
            f"The fish did not all pass in the same {minutes:g} minutes of the hour, so the times "
            "that were watched are unknown. Give a row with a count for each watch."
        )
    start = time - (time - fitting[0]) % HOUR
    note = f"Read as one row per passage, watched for {minutes:g} minutes of every hour."
    return _log.CountedPeriods(
        start, np.full(len(time), 60 * minutes), np.zeros(len(time), bool), (note,), ()
    )


def _silent_day_concerns(
    watches_start: np.ndarray, up: np.ndarray, zone: dt.tzinfo | None
) -> list[Concern]:
    """Warn of days with no fish between busy days, on which the counter may have been down."""
    dates, day = np.unique(_times.local_dates(watches_start, zone), return_inverse=True)
    totals = np.bincount(day, up)
    silent = dates[_log.silent_days(totals, totals == 0)]
    return [_diagnosis.silent_in_run(silent.astype(str).tolist())] if silent.size else []


def _count_concerns(up: np.ndarray, down: np.ndarray) -> list[Concern]:
    """Warn of counts that do not look like the fish of one period each."""
    concerns = []
    if fractions := int(np.sum((up % 1 > 0) | (down % 1 > 0))):
        concerns.append(_diagnosis.fractional_counts(fractions))
    rises = np.diff(up)
    if np.sum(rises > 0) >= 8 and not (rises < 0).any():
        concerns.append(_diagnosis.cumulative_counts(up.sum(), up[-1]))
    return concerns


def _span(
    start: np.ndarray, length: np.ndarray, zone: dt.tzinfo | None, unbroken: bool
) -> tuple[float, float]:
    """Return the instants at which counting began and ended.

    A watch that samples an hour stands for the whole of that hour.
    """
    begin, end = start[0], (start + length).max()
    apart = np.median(np.diff(start)) if len(start) > 1 else HOUR
    if not unbroken and apart > 1.01 * np.median(length):
        past = _times.on_the_clock(start[[0, -1]], zone) % HOUR
        return begin - past[0], max(end, start[-1] - past[1] + HOUR)
    return begin, end


def _coverage_concerns(seen: Hours, asked: Hours | None, ends: tuple[float, ...]) -> list[Concern]:
    """Warn about the time that a total leaves out, or that no count stands for."""
    concerns = []
    if asked is None and seen.length < 24:
        concerns.append(_diagnosis.part_of_day(str(seen)))
    halves = np.arange(0, DAY, HOUR / 2)
    if asked is not None and (asked.hold(halves) & ~seen.hold(halves)).any():
        concerns.append(_diagnosis.unwatched_hours(str(seen), str(asked)))
    begin, first, last, end = ends
    if (days := (max(first - begin, 0) + max(end - last, 0)) / DAY) >= 1:
        concerns.append(_diagnosis.unwatched_ends(days))
    return concerns


def watches_of(
    rows: LogRows, protocol: CountingProtocol, begin: float | None, end: float | None
) -> Watches:
    """Turn a season's rows into watches, and account for every row that is left out.

    `begin` and `end` are the limits of the season as instants, if the user chose them.
    """
    zone = protocol.zone
    known = {name: ~np.isnan(values) for name, values in rows.covariates.items()}
    covariates = {}
    for name, given in known.items():
        times, member = np.unique(rows.time[given], return_inverse=True)
        if len(np.unique(rows.covariates[name][given])) < 2:
            raise InputError(f"The covariate {name} does not vary, so it can explain nothing.")
        means = np.bincount(member, rows.covariates[name][given]) / np.bincount(member)
        covariates[name] = times, means
    left_out: dict[str, np.ndarray] = {}
    left_out[Blank("the count is missing")] = rows.number[np.isnan(rows.fish)]
    partial = _log.partly_counted(rows.time, rows.fish)
    left_out["another count of the same time is missing"] = rows.number[partial]
    rows = rows.take(~np.isnan(rows.fish) & ~partial)
    poor = rows.take(rows.poor)
    left_out["too poorly seen to rely on"] = poor.number
    rows = rows.take(~rows.poor)
    if not len(rows.time):
        raise InputError("Every count is missing, or too poorly seen to rely on.")
    if protocol.log == "events" and protocol.minutes:
        periods, gaps_watched = _sampled_events(rows.time, protocol.minutes), True
        step = float(HOUR)
    else:
        periods, gaps_watched = _counted_periods(rows, protocol)
        step = periods.length[0]

    to_middle = np.median(periods.start + periods.length / 2 - rows.time)  # of a row's own count
    covariates = {name: (times + to_middle, means) for name, (times, means) in covariates.items()}
    if gaps_watched and len(poor.time):
        raise InputError("In a log of single fish, name the times of poor visibility as outages.")
    start, first, member = np.unique(periods.start, return_index=True, return_inverse=True)
    length = periods.length[first]
    if len(start) > _MOST_WATCHES:
        raise InputError(_TOO_MANY)
    if gaps_watched:
        lowest = start[0] - step * (0 if begin is None else max((start[0] - begin) // step, 0))
        highest = start[-1] if end is None else max(start[-1], end - length[0])
        if (highest - lowest) / step > _MOST_WATCHES:
            raise InputError(_TOO_MANY)
        start = np.arange(lowest, highest + 1, step)
        member = np.round((periods.start - lowest) / step).astype(int)
        length = np.full(len(start), length[0])
    fish = np.where(periods.repeats, 0, rows.fish)
    up, down = (np.bincount(member, np.maximum(sign * fish, 0), len(start)) for sign in (1, -1))

    clock = _times.on_the_clock(start, zone)
    seen = Hours.watched(clock, length)
    hours = protocol.hours or seen
    in_outage = np.zeros(len(start), bool)
    for stopped, resumed in protocol.outages:
        in_outage |= (start + length > stopped) & (start < resumed)
    reasons = {
        "in an outage": in_outage,
        "outside the dates of the season": (start < (begin or -np.inf))
        | (start >= (end or np.inf)),
        f"outside the hours {hours}": ~hours.hold(clock),
    }
    reason = np.argmax([*reasons.values(), np.ones(len(start), bool)], axis=0)
    left_out["repeats another row"] = rows.number[periods.repeats]
    left_out |= {
        why: rows.number[(reason[member] == i) & ~periods.repeats] for i, why in enumerate(reasons)
    }
    if not (used := reason == len(reasons)).any():
        raise InputError(
            f"No count is left: every one is {' or '.join(w for w in reasons if reasons[w].any())}."
        )
    kept = used[member] & ~periods.repeats
    one_each = (np.bincount(member[kept], minlength=len(start))[used] == 1).all()
    start, length, up, down = (column[used] for column in (start, length, up, down))
    first_seen, last_seen = _span(start, length, zone, gaps_watched and not protocol.minutes)
    begin = first_seen if begin is None else begin
    end = last_seen if end is None else max(end, (start + length).max())
    concerns = [
        *periods.concerns,
        *_count_concerns(up, down),
        *_coverage_concerns(seen, protocol.hours, (begin, first_seen, last_seen, end)),
    ]
    if long := int(np.sum(length > LONG)):
        concerns.append(_diagnosis.long_counts(long))
    return Watches(
        start=start,
        length=length,
        up=up,
        down=down,
        row=rows.number[kept][np.argsort(member[kept])] if one_each else None,
        rows_given=protocol.rows_given,
        begin=begin,
        end=end,
        hours=hours,
        zone=zone,
        covariates=covariates,
        poorly_seen=(poor.time, poor.fish),
        rows_left_out={why: found for why, found in left_out.items() if found.size},
        may_be_a_trap=not (protocol.log or rows.until is not None or gaps_watched)
        and length[0] >= DAY
        and _log.are_high_after_gaps(start, length, up),
        notes=periods.notes,
        concerns=(*concerns, *(_silent_day_concerns(start, up, zone) if gaps_watched else ())),
    )
