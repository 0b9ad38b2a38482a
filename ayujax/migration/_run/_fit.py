"""The public function that turns any record of counts into the size and timing of each run."""

import dataclasses
import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_rows, parameter, whole_number
from ayujax._base._columns import as_floats
from ayujax._base._errors import InputError, check_choice
from ayujax._base._hooks import Displayed
from ayujax._base._text import listed
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax.fitting._result._fit import Fit
from ayujax.migration._counts import _log, _times
from ayujax.migration._counts._season import CountingProtocol, LogRows, watches_of
from ayujax.migration._counts._watches import DAY, HOUR, Hours, Watches
from ayujax.migration._run._models import fit_seasons
from ayujax.migration._run._season import METHODS, RunSettings, Season, season_of

_FARTHEST_DAYS = 300  # from the counts to a limit of their season, so that a wrong year is caught
_LOGS = "events", "intervals", "trap"
_MONTH_AND_DAY = re.compile(r"\d\d-\d\d")


@dataclass(frozen=True, repr=False)
class Run(Displayed):
    """The estimates of every season in a record, which `run` returns.

    Attributes:
        seasons: One `Season` for each group and year.
        rows_left_out: The indices of the input rows that were not used, by reason.
        warnings: The warnings that belong to no one season. Each season has its own as well.
    """

    seasons: Sequence[Season]
    rows_left_out: Mapping[str, np.ndarray]
    warnings: tuple[str, ...] = ()
    _fish_left_out: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @property
    def fits(self) -> list[Fit]:
        """The model of each season, or its total under an agency's method, for `fitting.save`."""
        return [season._saved_fit() for season in self.seasons]

    @property
    def _all_warnings(self) -> list[str]:
        told = list(self.warnings)
        for reason, rows in self.rows_left_out.items():
            fish = self._fish_left_out.get(reason)
            held = f", which hold {fish:,.0f} fish" if fish else ""
            told.append(f"Left out {len(rows):,} of the rows{held}: {reason}.")
        return told

    def __repr__(self) -> str:
        return "\n".join([*map(repr, self.seasons), *(f"Warning: {w}" for w in self._all_warnings)])


def _column(name: str, values: ArrayLike, rows: int) -> np.ndarray:
    """Return a column of numbers, of which some may be missing but none infinite."""
    column = as_floats(name, values)
    if column.shape != (rows,) or np.isinf(column).any() or np.isnan(column).all():
        raise InputError(f"{name} must hold a finite number for each of the {rows:,} times.")
    return column


def _in_year(year: int, month_and_day: str) -> np.datetime64:
    try:
        return np.datetime64(f"{year}-{month_and_day}", "D")
    except ValueError:
        raise InputError(f"{month_and_day!r} is not a month and a day, such as 07-01.") from None


def _quietest_month(dates: np.ndarray, fish: np.ndarray) -> str:
    """Return the "MM-01" around which the fewest fish pass: January, unless that cuts a run."""
    months = np.bincount(dates.astype("datetime64[M]").astype(int) % 12, np.abs(fish) + 1e-3, 12)
    around = months + np.roll(months, 1)
    if around[0] <= around.min() + 0.01 * months.sum():
        return "01-01"
    wider = np.roll(months, -1) + np.roll(months, 2)
    return f"{np.argmin(around + 0.01 * wider) + 1:02}-01"


def _years(rows: LogRows, zone: dt.tzinfo | None, new_year: str | None) -> dict[str, LogRows]:
    """Split the rows into years, by label. A record of under a year with no long break is one."""
    dates = _times.local_dates(rows.time, zone)
    watched = np.unique(dates).astype(int)
    year = np.zeros(len(dates), int)
    if new_year or np.ptp(watched) > 365 or np.diff(watched).max(initial=0) > 120:
        turn = new_year or _quietest_month(dates, np.nan_to_num(rows.fish))
        calendar = np.unique(dates.astype("datetime64[Y]").astype(int) + 1970)
        year = np.searchsorted(
            [_in_year(y, turn) for y in range(calendar[0], calendar[-1] + 1)], dates, side="right"
        )
    found: dict[str, LogRows] = {}
    for number in np.unique(year):
        own = dates[year == number]
        first, last = (str(date)[:4] for date in (own.min(), own.max()))
        label = first if first == last else f"{first}-{last[2:]}"
        found[label if label not in found else str(own.min())] = rows.take(year == number)
    return found


def _limit(
    name: str,
    given: _times.Time | None,
    season: np.ndarray,
    record: np.ndarray,
    zone: dt.tzinfo | None,
) -> float | None:
    """Return the instant of `start` or `end` for a season, given its times and the whole record's.

    A date in another year does not lengthen the season, and one far outside the record is refused.
    """
    if given is None:
        return None
    outwards, outermost = (1, np.nanmax) if name == "end" else (-1, np.nanmin)
    if isinstance(given, str) and _MONTH_AND_DAY.fullmatch(given):
        date = _times.local_dates(np.array([outermost(season)]), zone)[0]
        dates = [_in_year(int(str(date)[:4]) + shift, given) for shift in (-1, 0, 1)]
        given = min(dates, key=lambda other: abs(other - date))
    (instant,) = _times.instants(name, [given], zone)
    if (days := outwards * (instant - outermost(record)) / DAY) > _FARTHEST_DAYS:
        nearest = _times.local_dates(np.array([outermost(record)]), zone)[0]
        raise InputError(
            f"The season's {name}, {given}, is {days:,.0f} days from the nearest count, on "
            f"{nearest}. The counts say nothing of fish over {_FARTHEST_DAYS} days away. Check "
            "the year."
        )
    if outwards * (instant - outermost(season)) / DAY > _FARTHEST_DAYS:
        return None
    whole_day = name == "end" and ":" not in str(given)
    return float(instant + DAY * whole_day)


def _seasons(
    rows: LogRows, by: Labels, zone: dt.tzinfo | None, new_year: str | None
) -> Iterator[tuple[str | None, str | None, LogRows]]:
    """Yield each season's group, its label, and its rows. With several years, a label has one."""
    for group, members in group_rows(by, len(rows.time)).items():
        own = rows.take(members[~np.isnan(rows.time[members])])
        years = _years(own, zone, new_year) if len(own.time) else {}
        for year, part in years.items():
            yield group, group if len(years) == 1 else f"{group or ''} {year}".strip(), part


@in_float64("fitting the run")
def run(
    time: _times.Times,
    count: ArrayLike | None = None,
    *,
    minutes: float | None = None,
    until: _times.Times | None = None,
    method: Literal["model", "stratified", "systematic"] = "model",
    hours: str | tuple[float, float] | None = None,
    strata: int = 3,
    day_start: float | None = None,
    poor: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    by: Labels = None,
    tz: str | None = None,
    log: Literal["events", "intervals", "trap"] | None = None,
    interval: float | None = None,
    stamp: Literal["start", "end"] = "start",
    outages: Sequence[_times.Outage] = (),
    start: _times.Time | None = None,
    end: _times.Time | None = None,
    new_year: str | None = None,
    level: float = 0.95,
) -> Run:
    """Estimate how many fish came in each season and when, with intervals for both.

    Time that was not watched is predicted, and the interval allows for that. The rows may be in any
    order, and each column has one value for each row. docs/runs.md has examples and the method.

    Args:
        time: When each count began, or each fish passed. Text is read as in a file.
        count: Fish per row, negative for those going downstream, and NaN if no count was made.
            Without it each row is one fish. Rows of one time are added, and if one of them is NaN
            that time is taken as not counted.
        minutes: How many minutes each count lasted. Without this or `until`, each count is taken
            to cover the usual time between rows.
        until: The time at which each count ended, in place of `minutes`.
        method: "model" predicts the time that was not watched from a fitted model. "stratified"
            and "systematic" are the expansions that agencies use.
        hours: The part of each day to estimate, such as (7, 19). By default the whole day, less
            any stretch of it that was hardly ever watched.
        strata: For "stratified", the number of equal periods into which those hours are cut.
        day_start: For "systematic" with gaps, the hour at which a counting day begins: by
            default 16, or the start of `hours`.
        poor: Whether each count was too poorly seen to rely on. Such a count is a gap, which
            "systematic" fills with no fewer fish than were seen.
        covariates: Named columns such as temperature, which act on the logarithm of the rate.
            Between the rows that give them they are interpolated.
        by: A label for each row, such as its species. Each label is estimated apart, and its
            years share their timing.
        tz: The clock's time zone. It is needed only if daylight saving starts or ends.
        log: What a time with no row means. Under "events" no fish passed, under "intervals" they
            were not counted, and under "trap" they are in the next count. By default the rows
            decide between the first two, and each season's `notes` say how.
        interval: The minutes in each count, if that is not the spacing of the rows; or the minutes
            into which single fish are pooled, by default 10.
        stamp: Whether a time marks the start of its count or the end.
        outages: Pairs of times between which the counter was not working.
        start, end: The first and last date of the season, or "MM-DD" for every year. By default
            those of the first and last count.
        new_year: "MM-DD" at which years are split. By default 1 January, or the quietest month
            if fish run then.
        level: The coverage of the intervals, between 0 and 1.

    Returns:
        A run, whose `seasons` has one result for each label and year. Each has the `total` in fish,
        the `lower` and `upper` ends of its interval, its `timing`, its `daily` passage and its
        `warnings`.
    """
    check_choice("method", method, METHODS)
    check_choice("position of the time stamp", stamp, ("start", "end"))
    if day_start is not None:
        parameter("day_start", day_start, at_least=0, below=24)
    level = float(parameter("level", level, above=0, below=1))
    settings = RunSettings(method, level, whole_number("strata", strata, most=48), day_start)
    zone = None if tz is None else _times.time_zone(tz)
    seconds = _times.instants("time", time, zone)
    gaps = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    far_apart = count is not None and gaps.size and np.median(gaps) > 1.5 * HOUR
    dates_alone = not (_times.on_the_clock(seconds[~np.isnan(seconds)], zone) % DAY).any()
    if until is None and (far_apart or dates_alone):
        # Counts this far apart keep to the clock, whatever daylight saving does.
        skipped = np.isnan(seconds)
        seconds = _times.on_the_clock(np.nan_to_num(seconds), zone)
        seconds = np.where(skipped, _times.instants("time", time, None), seconds)
        zone = None
    fish = np.ones(len(seconds)) if count is None else _column("count", count, len(seconds))
    ends = None if until is None else _times.instants("until", until, zone)
    kind = _log.checked_kind(fish, count is not None, log, interval, minutes, ends, _LOGS)
    if covariates and method != "model":
        raise InputError("Covariates belong to the model. The agencies' estimators take none.")
    named = {name: _column(name, v, len(seconds)) for name, v in (covariates or {}).items()}
    if ends is not None:
        seconds = np.where(np.isnan(ends), np.nan, seconds)
    poorly_seen = (
        _column("poor", np.zeros(len(seconds)) if poor is None else poor, len(seconds)) > 0
    )
    rows = LogRows(np.arange(len(seconds)), seconds, fish, poorly_seen, ends, named)
    window = None if hours is None else Hours.of(hours)
    spans = _times.spans(outages, zone)
    protocol = CountingProtocol(
        zone, kind, minutes, interval, stamp == "end", window, spans, len(fish)
    )

    left_out = {"a clock time that daylight saving skips": [np.flatnonzero(np.isnan(seconds))]}
    read: list[tuple[str | None, str | None, LogRows, Watches]] = []
    seasons, failures = [], {}

    def leave_out(group: str | None, part: LogRows, error: InputError) -> None:
        failures[group] = error
        left_out.setdefault("in a season that could not be estimated", []).append(part.number)

    for site_group, group, part in _seasons(rows, by, zone, new_year):
        begin = _limit("start", start, part.time, seconds, zone)
        finish = _limit("end", end, part.time, seconds, zone)
        try:
            read.append((site_group, group, part, watches_of(part, protocol, begin, finish)))
        except InputError as error:
            leave_out(group, part, error)
    modelled = {watches: site for site, *_, watches in read if watches.up.any()}
    fits = fit_seasons(modelled) if method == "model" else {}
    for site_group, group, part, watches in read:
        try:
            season = season_of(watches, group, settings, fits.get(watches))
        except InputError as error:
            leave_out(group, part, error)
            continue
        seasons.append(dataclasses.replace(season, _group_without_year=site_group))
        for reason, numbers in watches.rows_left_out.items():
            left_out.setdefault(reason, []).append(numbers)
    if not seasons:
        nothing = InputError(f"None of these clock times exists in {tz}. Check the time zone.")
        raise next(iter(failures.values()), nothing)
    joined = {reason: np.sort(np.concatenate(parts)) for reason, parts in left_out.items()}
    warnings = tuple(f"{group} was not estimated. {error}" for group, error in failures.items())
    if brief := [
        s.group for s in seasons if s.group != s._group_without_year and len(s.daily.date) == 1
    ]:
        warnings += (f"The counts of {listed(brief)} are all on one day. Is a date mistyped?",)
    lost = {why: float(np.nansum(np.abs(fish[found]))) for why, found in joined.items()}
    return Run(seasons, {why: found for why, found in joined.items() if found.size}, warnings, lost)
