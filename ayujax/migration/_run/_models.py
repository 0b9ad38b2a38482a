"""The fits of a record's seasons, by the model of hours, the model of whole days, or both."""

import re
from collections.abc import Mapping

import numpy as np

from ayujax._base._types import Model
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum
from ayujax.migration._counts import _diagnosis
from ayujax.migration._counts._watches import HOUR, Watches
from ayujax.migration._run._arguments import WatchArguments
from ayujax.migration._run._daily._filter import DayRows
from ayujax.migration._run._daily._fit import DailyFit, DailyRecord, fit_days
from ayujax.migration._run._likelihood import HARMONICS, KNOTS, fit_passage
from ayujax.migration._run._predict import SeasonCells, smoothed_rates

_ENOUGH_WITH_FISH = 20  # counts, from which a model can learn how they vary


def _model(optimum: Optimum) -> Model:
    return optimum.spec.build({name: np.array(value) for name, value in optimum.values.items()})


def _record_of_days(watches: Watches) -> DailyRecord:
    """Arrange counts that each cover a day or more, and the gaps between them."""
    cells = SeasonCells.of(watches)
    rows, watched = cells.rows, cells.watch >= 0
    days = rows.hours / watches.hours.length
    middle = np.maximum.accumulate(watches.days(cells.start) + rows.hours / 48)  # even if nested
    periods = DayRows(middle, days * watched, rows.fish, rows.design[:, KNOTS + 2 * HARMONICS :])
    shares = watches.shares_of_days(cells.start, rows.hours * HOUR)
    return DailyRecord(periods, days * ~watched, shares, watches.dates[0])


def _record_of_hours(watches: Watches, passage: Optimum) -> DailyRecord:
    """Pool shorter counts by day. A day's effort is the share of its rhythm that was watched."""
    cells, count = SeasonCells.of(watches), len(watches.dates)
    rows, watched = cells.rows, cells.watch >= 0
    exposure = smoothed_rates(_model(passage), cells).exposure

    def by_day(column: np.ndarray) -> np.ndarray:
        return np.bincount(rows.day.astype(int).clip(0, count - 1), column, count)

    hours = by_day(rows.hours)
    days = hours / watches.hours.length
    effort = days * by_day(exposure * watched) / np.maximum(by_day(exposure), 1e-300)
    sums = [by_day(rows.hours * column) for column in rows.design.T[KNOTS + 2 * HARMONICS :]]
    covariates = (np.reshape(sums, (-1, count)) / np.maximum(hours, 1e-9)).T
    periods = DayRows(np.arange(count) + 0.5, effort, by_day(rows.fish), covariates)
    return DailyRecord(periods, days * (effort == 0), np.eye(count), watches.dates[0])


def _fit(watches: Watches, passage: Optimum | None, days: DailyFit | None) -> Fit:
    optimum = passage or (days and days.optimum)
    assert optimum
    optimum.arguments = WatchArguments.of(watches, days)
    with_fish = int(np.count_nonzero(watches.up))
    concerns = [_diagnosis.too_few_counts(with_fish)] * (with_fish < _ENOUGH_WITH_FISH)
    return optimum.fit("round-the-clock" if passage else "daily", concerns, model=_model(optimum))


def fit_seasons(groups: Mapping[Watches, str | None]) -> dict[Watches, Fit]:
    """Fit each season, given the label of its group. A group's years share their timing.

    If the labels are themselves years, all the seasons are taken to be of one run.
    """
    if all(re.fullmatch(r"\d{4}(\.0|[-/]\d\d)?", label or "") for label in groups.values()):
        groups = dict.fromkeys(groups)
    passages = {watches: fit_passage(watches) for watches in groups if not watches.are_daily}
    with_gaps = {
        label
        for watches, label in groups.items()
        if watches.are_daily or len(np.unique(watches.day)) < len(watches.dates)
    }
    records = {
        watches: (
            _record_of_hours(watches, passages[watches])
            if watches in passages
            else _record_of_days(watches)
        )
        for watches, label in groups.items()
        if label in with_gaps and (watches.are_daily or passages[watches].converged)
    }
    covariates = tuple(next(iter(groups)).covariates) if groups else ()
    fitted = fit_days(list(records.values()), [groups[each] for each in records], covariates)
    days = dict(zip(records, fitted, strict=True))
    return {watches: _fit(watches, passages.get(watches), days.get(watches)) for watches in groups}
