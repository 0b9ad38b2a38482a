"""The three ways to fit a cohort, each for all groups at once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._result._estimation import Estimation
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._result._statistics import likelihood_statistics
from ayujax.fitting._solve._covariance import Covariance
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._resampling import Clusters
from ayujax.fitting._solve._search import (
    Points,
    SearchResult,
    best_of_each,
    coarse_pass,
    search,
    search_around,
)
from ayujax.spectrum._likelihood._any_law import AnyLaw
from ayujax.spectrum._likelihood._day_effect import with_day_effect
from ayujax.spectrum._likelihood._days import DayEffects, DayResiduals
from ayujax.spectrum._likelihood._weighings import Weighings
from ayujax.spectrum._models._forced import AnySpec, ForcedSpec, plain_of
from ayujax.spectrum._models._parameters import CohortSpec
from ayujax.spectrum._solve import _moments
from ayujax.spectrum._solve._arguments import CohortArguments, DayEffectArguments
from ayujax.spectrum._solve._examine import analyse_days
from ayujax.spectrum._solve._forced import on_the_starting_clock, with_responses
from ayujax.spectrum._solve._hints import SPREAD, CohortProblem, CohortSpace, box_of, starts
from ayujax.spectrum._solve._scan import unimodal_starts

_STARTS = 12


def _coarse_pass(problem: SeparateProblem, begun: Points) -> Points:
    """Screen the starts with the spread held, or a heavy tail could explain away a poor curve."""
    held = np.arange(begun.x.shape[1]) == SPREAD
    lower, upper = (np.where(held, begun.x, limit) for limit in (begun.lower, begun.upper))
    pinned = begun._replace(lower=lower, upper=upper)
    curves = coarse_pass(problem, pinned, iterations=8, tolerance=0.03)
    x = curves.points.x
    best = best_of_each(curves.loss, begun.group)
    # Starts that have all but met need not each go on.
    distinct = np.abs(x - x[best][np.unique(begun.group, return_inverse=True)[1]]).max(axis=1) > 0.5
    distinct[best] = True
    return begun._replace(x=x).take(distinct)


def _without_hints(problem: SeparateProblem, spec: AnySpec) -> SearchResult:
    """Search from points that are scattered about the starting curve and law."""
    found = search_around(problem, spec.parameters(), {}, _STARTS, len(spec.extent.first))
    if not np.isfinite(found.best.loss).all():
        raise InputError(
            f"No {spec.curve} curve and {spec.law} law near the starting values give every size a "
            "positive density and a finite gradient. Start from a law that has a mean, and is wide "
            "enough to hold every fish."
        )
    return found


def _by_likelihood(problem: SeparateProblem) -> SearchResult:
    whole = cast(AnySpec, problem.spec)
    if not isinstance(spec := plain_of(whole), CohortSpec):
        return _without_hints(problem, whole)
    is_forced = isinstance(whole, ForcedSpec)
    data = on_the_starting_clock(problem) if is_forced else problem.tables[0].rows
    box = box_of(spec, len(data.k), "sigma" not in problem.fixed)
    near = Points.within(unimodal_starts(spec, data)[:, None], box.lower, box.upper)
    unimodal = np.isfinite(near.x).all(axis=1)
    begun = [near.take(unimodal)]
    if not unimodal.all():
        rough = starts(spec, data, box)
        begun.append(rough.take(~unimodal[rough.group]))
    if is_forced:
        box, begun = with_responses(problem, box, *begun)
    begun[1:] = [_coarse_pass(problem, rough) for rough in begun[1:]]
    return search(problem, box, [Points.join(begun)], keep=3 if is_forced else 1)


class MethodResult(NamedTuple):
    """What a method finds for every group. The days' residuals are those of independent fish."""

    optima: list[Optimum]
    days: DayResiduals
    effects: DayEffects
    statistics: list[dict[str, float]]
    estimation: Sequence[Estimation]


def _days_differ(sample: Sample, effects: DayEffects) -> np.ndarray:
    """Say for each group whether a bootstrap must draw days. Only single fish can rule it out."""
    return (effects.between > 0) | (sample.table.rows.fish > 1).any(axis=1)


def _attach_arguments(
    found: list[Optimum],
    problem: SeparateProblem,
    kind: type[CohortArguments],
    day_analysis: tuple[DayResiduals, DayEffects] | None,
) -> None:
    (sample,) = problem.samples
    rows = sample.rows
    columns = {"time": rows.time, "mass": rows.total}
    if (rows.fish > 1).any():
        columns |= {"mass": rows.total * rows.fish, "count": rows.fish}
    spec, period = cast(AnySpec, problem.spec), None
    if isinstance(spec, ForcedSpec) and rows.time.max() >= spec.period:
        period = spec.period
        columns["site"], columns["time"] = np.divmod(rows.time, period)
    common = len(sample), columns, len(found) > 1, spec.kind
    differ = (
        _days_differ(sample, day_analysis[1]).tolist() if day_analysis else [False] * len(found)
    )
    for group, (optimum, differs) in enumerate(zip(found, differ, strict=True)):
        source = sample.rows_of(group)
        optimum.arguments = kind(source, *common, day_analysis if differs else None, group, period)
        if differs:  # a refit, whose days have not been examined, resamples them
            optimum.clusters = Clusters([rows.time[source]], "days")


def _statistics(found: list[Optimum]) -> list[dict[str, float]]:
    return [likelihood_statistics(each.log_likelihood, each.k, each.n) for each in found]


def _independent(problem: SeparateProblem) -> MethodResult:
    searched = _by_likelihood(problem)
    plain = Covariance(searched)
    likelihood = cast(Weighings, problem.likelihood)
    days, effects, design = analyse_days(problem, searched.best.points, likelihood.law, plain)
    # Any other law is analysed as gamma for the checks, and finds its own covariance.
    found = optima(plain, None if isinstance(likelihood, AnyLaw) else design)
    _attach_arguments(found, problem, CohortArguments, (days, effects))
    return MethodResult(found, days, effects, _statistics(found), found)


def _with_day_effect(problem: SeparateProblem) -> MethodResult:
    law = cast(Weighings, problem.likelihood).law
    first = _by_likelihood(problem)
    days, effects, _ = analyse_days(problem, first.best.points, law)
    found = optima(with_day_effect(first, np.sqrt(effects.between)))
    _attach_arguments(found, problem, DayEffectArguments, None)
    return MethodResult(found, days, effects, _statistics(found), found)


def _by_moments(problem: CohortProblem) -> MethodResult:
    """Fit by the papers' method of moments.

    Its curve can be far from the lightest fish, so the days are judged by the likelihood's curve.
    """
    (sample,) = problem.samples
    spec = problem.spec
    searched = _moments.solve(problem)
    points = searched.best.points
    with_likelihood = dataclasses.replace(problem, samples=(sample.seen_as(Weighings(spec.law)),))
    space = CohortSpace.of(spec, spec.extent.last, problem.fixed.get("sigma"))
    at_the_end = dataclasses.replace(with_likelihood, space=space)
    likeliest = _by_likelihood(at_the_end)
    days, effects, _ = analyse_days(at_the_end, likeliest.best.points, "gamma")
    design, errs = _moments.errors(searched, days, effects)
    found = optima(searched, design, own_root=True)
    differ = _days_differ(sample, effects).tolist()
    estimation = [
        _moments.ByMoments(each, select((days, effects), each.group) if differs else None)
        for each, differs in zip(found, differ, strict=True)
    ]
    losses = with_likelihood.loss(points.x, points.group).tolist()
    statistics = [
        likelihood_statistics(-loss, each.k, each.n) | {"aicc": math.nan, "err": err}
        for each, loss, err in zip(found, losses, errs.tolist(), strict=True)
    ]
    return MethodResult(found, days, effects, statistics, estimation)


def fit_by(way: str, problem: SeparateProblem) -> MethodResult:
    """Fit every group by "likelihood", by likelihood with the "day-effect", or by "moments"."""
    if way == "moments":
        return _by_moments(cast(CohortProblem, problem))
    return _with_day_effect(problem) if way == "day-effect" else _independent(problem)
