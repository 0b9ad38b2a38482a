"""The result for one season: how many fish came, when, and how sure that is."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._hooks import Displayed
from ayujax._base._text import between, measured
from ayujax._base._types import Json
from ayujax._jax._precision import in_float64
from ayujax.fitting._result._concern import Concern, matching, messages, verdict
from ayujax.fitting._result._fit import Fit, Scales, arguments_of
from ayujax.migration._counts import _diagnosis
from ayujax.migration._counts._watches import HOUR, Watches
from ayujax.migration._run import _agencies
from ayujax.migration._run._arguments import WatchArguments
from ayujax.migration._run._calibration import (
    ForecastCalibration,
    calibration,
    calibration_concerns,
)
from ayujax.migration._run._daily._total import with_unwatched_days
from ayujax.migration._run._passage import Passage
from ayujax.migration._run._planning import Schedule, schedules
from ayujax.migration._run._predict import SeasonCells, by_passage, smoothed_rates
from ayujax.migration._run._totals import RunEstimate, Timing, Total, timing

METHODS = ("model", "stratified", "systematic")


class RunSettings(NamedTuple):
    """The options of `run` that choose and tune the estimator."""

    method: str = "model"
    level: float = 0.95
    strata: int = 3
    day_start: float | None = None


class Daily(NamedTuple):
    """The passage on each date, as columns. `watched` is the share of the day's hours counted."""

    date: np.ndarray
    total: np.ndarray
    standard_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    counted: np.ndarray
    watched: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Season(Displayed):
    """The size and timing of one season's run. Fish are net: upstream less downstream.

    Attributes:
        group: The season's label, which holds its year if the record has several.
        method, level: The method of the total, and the coverage of every interval.
        total, standard_error, lower, upper: The size of the run in fish, and its interval. If the
            counts cannot support a total, a warning says so and only `lower` should be quoted.
        timing: The dates by which 10, 50 and 90 percent had passed, under those three keys. Each
            has a `date`, and the `earliest` and `latest` of its interval.
        daily: Each day's passage. `pandas.DataFrame(season.daily._asdict())` is its table.
        estimates: The total by each method that applies, to quote side by side.
        counted, downstream: The net fish that were seen, and those seen going down.
        fit: The model's fit, for the tools of `fitting`. Its model is a `Passage` for counts that
            last under a day, and otherwise the model of whole days. It is None under an agency's
            method, or with no fish.
        notes: How the record was read.
        warnings: What may make the result misleading.
    """

    group: str | None
    method: str
    level: float
    total: float
    standard_error: float
    lower: float
    upper: float
    timing: Mapping[int, Timing]
    daily: Daily
    estimates: Mapping[str, Total]
    counted: float
    downstream: float
    fit: Fit | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _concerns: tuple[Concern, ...]  # the codes of `warnings`
    _watches: Watches
    _settings: RunSettings
    _by_method: Mapping[str, RunEstimate]
    _calibration: ForecastCalibration | None
    _group_without_year: str | None = None  # the group without its year

    @property
    def unseen(self) -> float:
        """The share of the total that nobody saw."""
        return 1 - self.counted / self.total if self.total else 0.0

    @property
    def _is_lower_bound(self) -> bool:
        """Whether the counts support only `lower`, and no total."""
        return any(each.code == "only-a-lower-bound" for each in self._concerns)

    @functools.cached_property
    def watched(self) -> float:
        """The share of the time that was counted."""
        time = self._watches.length @ self._watches.unshared_fraction / HOUR
        cells = SeasonCells.of(self._watches)
        return float(time / (time + cells.rows.hours[cells.watch < 0].sum()))

    @in_float64("planning the counts")
    def plan(
        self, minutes: Sequence[int] = (5, 10, 15, 20, 30), hours: Sequence[int] | None = None
    ) -> list[Schedule]:
        """Find how precise the total of a season like this would be under other schedules.

        Args:
            minutes: The minutes to count in every hour. Such counts are multiplied up.
            hours: The hours to count in one block, at the busiest time of each day. Such counts are
                scaled up by the daily rhythm, which is taken as known. By default they are those of
                2, 4, 8 and 12 that fit in the day.

        Returns:
            One schedule for each of these, with its `effort` in hours of counting a day, and its
            `error`, which is the standard error of the total as a share of it.
        """
        if self.fit is None:
            raise InputError(
                "Planning needs the model, and a season with fish. Use method='model'."
            )
        if self._watches.usual_length > HOUR or self._watches.are_daily:
            raise InputError(
                "Counts that each last over an hour cannot show the precision of shorter ones. "
                "Plan from a season that has some counts of an hour or less."
            )
        if hours is None:
            hours = [count for count in (2, 4, 8, 12) if count < self._watches.hours.length]
        return schedules(self.fit, np.atleast_1d(minutes).tolist(), np.atleast_1d(hours).tolist())

    @functools.cached_property
    def _plans(self) -> list[Schedule]:
        short = self._watches.usual_length <= HOUR and not self._watches.are_daily
        return self.plan() if self.fit and self.fit.status == "ok" and short else []

    @in_float64("working out the daily rhythm")
    def _rhythm(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the hours of the day that were watched, and the fish an hour in each.

        Those are given twice: as they were counted, and as the model expects with X at its mean.
        """
        assert self.fit
        assert isinstance(self.fit.model, Passage)
        cells = SeasonCells.of(self._watches)
        watched = cells.watch >= 0
        hour = (self._watches.days(cells.start[watched]) % 1 * 24 + 1e-6).astype(int) % 24
        hours, member = np.unique(hour, return_inverse=True)
        columns = cells.rows.hours, cells.rows.fish, smoothed_rates(self.fit.model, cells).exposure
        time, fish, expected = (np.bincount(member, column[watched]) for column in columns)
        return hours, fish / time, expected / time * fish.sum() / expected.sum()

    def _saved_fit(self) -> Fit:
        """Return the fit that a saved file lists for this season."""
        return self.fit or Fit(
            name=self.method,
            model=None,
            parameters={"total": self.total},
            standard_errors={"total": self.standard_error},
            covariance=np.array([[self.standard_error**2]]),
            statistics={"log_likelihood": math.nan},
            n=len(self._watches),
            group=self.group,
            _scales=Scales(frozenset(), self.estimates[self.method].freedom),
            **verdict(matching(self.warnings, self._concerns)),
        )

    def summary(self) -> Json:
        """Return the season's results as a dictionary for JSON."""
        watches = self._watches
        daily = self.daily._replace(date=self.daily.date.astype(str))
        return {
            "group": self.group,
            "method": self.method,
            "level": self.level,
            **self.estimates[self.method]._asdict(),
            "timing": {str(share): str(when.date) for share, when in self.timing.items()},
            "timing_intervals": {
                str(share): [str(when.earliest), str(when.latest)]
                for share, when in self.timing.items()
            },
            "first": daily.date[0],
            "last": daily.date[-1],
            "hours": [watches.hours.first, sum(watches.hours) % 24 or 24],
            "counted": self.counted,
            "downstream": self.downstream,
            "unseen": self.unseen,
            "watched": self.watched,
            "estimates": {name: total._asdict() for name, total in self.estimates.items()},
            "daily": [
                dict(zip(Daily._fields, day, strict=True)) for day in zip(*daily, strict=True)
            ],
            "plans": [plan._asdict() for plan in self._plans],
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        error = max(self.standard_error, 10)  # no digit finer than a fish
        size = f"{self.total:,.0f} fish, all counted"
        if self.watched < 1:
            limits = between(self.lower, self.upper, error)
            size = f"{measured(self.total, error)} fish ({self.level:.0%} interval {limits})"
        size += "".join(f"; {share}% by {when.date}" for share, when in self.timing.items())
        if self._is_lower_bound:
            size = f"at least {self.lower:,.0f} fish"
        lines = [f"{self.group or 'The run'}: {size}."]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def _by_agency(method: str, watches: Watches, settings: RunSettings) -> RunEstimate:
    if method == "stratified":
        return _agencies.stratified(watches, settings.strata, settings.level)
    return _agencies.systematic(watches, settings.day_start, settings.level)


def _without_model(watches: Watches, level: float) -> RunEstimate:
    """Return the total of a season in which no fish went upstream, so that no model can be fitted.

    If some time was not watched, the upper limit is that of a Poisson count of 0.
    """
    cells = SeasonCells.of(watches)
    unwatched = cells.rows.hours[cells.watch < 0].sum() / cells.rows.hours[cells.watch >= 0].sum()
    if unwatched and watches.down.any():
        raise InputError(
            "Every fish went downstream, and the model is of those going up. To estimate the "
            "downstream run, give its counts as positive numbers with no direction."
        )
    exact = RunEstimate.exact(watches.net_by_day)
    whole = exact.whole._replace(upper=exact.whole.total - math.log(1 - level) * unwatched)
    return exact._replace(whole=whole, concerns=(_diagnosis.no_fish(),))


def _by_model(fit: Fit, level: float) -> RunEstimate:
    """Estimate the days that were watched, and then add those that were not."""
    arguments = arguments_of(fit, WatchArguments)
    watches = arguments.watches
    days = arguments.days if arguments.days and arguments.days.record.unwatched.any() else None
    counted = RunEstimate.exact(watches.net_by_day)
    if (SeasonCells.of(watches).watch >= 0).all():
        return counted
    if fit.status == "not-converged" or (days and not days.optimum.converged):
        raise InputError("The model could not be fitted. Use --method stratified or systematic.")
    known = counted if watches.are_daily else by_passage(fit, level)
    if days is None:
        return known
    return with_unwatched_days(known, days, watches.net.sum() / watches.up.sum(), level)


def _reading_concerns(watches: Watches, method: str, estimate: RunEstimate) -> Iterator[Concern]:
    """Warn of fish that the total may hold twice, or that it leaves out for that reason."""
    if watches.may_be_a_trap:
        yield _diagnosis.high_after_gaps(watches.net.sum(), estimate.whole.total)
    if method == "model" and (shared := watches.up @ (1 - watches.unshared_fraction)) >= 1:
        yield _diagnosis.overlapping_counts(shared)


def _distinct(*concerns: Concern) -> tuple[Concern, ...]:
    return tuple(each for i, each in enumerate(concerns) if each not in concerns[:i])


def season_of(
    watches: Watches, group: str | None, settings: RunSettings, fit: Fit | None
) -> Season:
    """Estimate a season by the chosen method, and by the others that apply to it.

    `fit` is the model's fit to these watches, or None under an agency's method or with no fish.
    """
    method, level = settings.method, settings.level
    found: dict[str, RunEstimate] = {}
    concerns = watches.concerns
    checked = None
    if method != "model":
        found[method] = _by_agency(method, watches, settings)
    elif fit is None:
        found[method] = _without_model(watches, level)
    else:
        found[method] = _by_model(fit, level)
        checked = None if fit.status == "not-converged" else calibration(fit)
        if checked and found[method].whole.standard_error > 0:  # the model has a say in the total
            concerns = _distinct(*fit.concerns, *concerns, *calibration_concerns(checked))
    chosen = found[method]
    concerns = _distinct(*concerns, *chosen.concerns, *_reading_concerns(watches, method, chosen))
    if fit:
        every = _distinct(*fit.concerns, *concerns)
        fit = dataclasses.replace(fit, group=group, **verdict(every))
    for other in METHODS[1:] if chosen.whole.upper > chosen.whole.lower else ():
        with contextlib.suppress(InputError):  # it does not apply to this record
            found[other] = found.get(other) or _by_agency(other, watches, settings)
    total, error, lower, upper, _ = np.transpose(chosen.days)
    time = watches.by_day(watches.length * watches.unshared_fraction)
    watched = np.minimum(time / (watches.hours.length * HOUR), 1)
    seen = watches.net_by_day
    return Season(
        group=group,
        method=method,
        level=level,
        total=chosen.whole.total,
        standard_error=chosen.whole.standard_error,
        lower=chosen.whole.lower,
        upper=chosen.whole.upper,
        timing=timing(chosen, watches.dates, level),
        daily=Daily(watches.dates, total, error, lower, upper, seen, watched),
        estimates={name: estimate.whole for name, estimate in found.items()},
        counted=float(watches.net @ watches.unshared_fraction),
        downstream=float(watches.down.sum()),
        fit=fit,
        notes=(*watches.notes, *chosen.notes),
        warnings=messages(concerns),
        _concerns=concerns,
        _watches=watches,
        _settings=settings,
        _by_method=found,
        _calibration=checked,
    )
