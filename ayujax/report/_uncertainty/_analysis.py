"""The uncertainty of a set of fits, with the choices that a command makes for its user."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._types import Json, Labels
from ayujax.fitting._bayes._posterior import Posterior, posterior
from ayujax.fitting._inference._draws import Draws, Interval, bootstrap
from ayujax.fitting._inference._groups import Hypothesis, compare_groups
from ayujax.fitting._inference._intervals import default_method, intervals
from ayujax.fitting._inference._self_test import SelfTest, self_test
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._rivals import by_group, preferred

_KEPT_DRAWS = 200  # in a fit's ensemble
_MOST_MODELS = 3  # beyond which only the preferred one is assessed
_MOST_WEIGHINGS_FOR_NUTS = 500
_MOST_TERMS_FOR_LOO = 2e8
Clusters = Mapping[str | None, np.ndarray]  # by group, a label for each row


@dataclass(frozen=True)
class UncertaintyRequest:
    """The intervals and tests that a user asked for. `intervals` and `bayes` may be "auto"."""

    intervals: Literal["auto", "wald", "profile", "bootstrap"] | None
    bayes: Literal["auto", "nuts", "vi"] | None
    priors: Mapping[str, Any]
    vary: Sequence[str]
    compare_groups: bool
    common_spread: bool
    self_test: bool
    level: float
    draws: int | None
    seed: int


@dataclass(frozen=True)
class Assessment:
    """The intervals of one fit, and the draws behind them if the method makes any."""

    fit: Fit
    level: float
    method: str
    intervals: Mapping[str, Interval]
    draws: Draws | None = None
    loo: Mapping[str, float] | None = None

    @staticmethod
    def from_draws(
        fit: Fit, level: float, draws: Draws, loo: Mapping[str, float] | None = None
    ) -> "Assessment":
        return Assessment(fit, level, draws.method, draws.intervals(level), draws, loo)

    @property
    def warnings(self) -> tuple[str, ...]:
        return () if self.draws is None else self.draws.warnings

    def summary(self) -> Json:
        """Return the intervals and their method as JSON values."""
        draws = self.draws
        facts: Json = {"method": self.method, "level": self.level}
        facts["warnings"] = self.warnings
        if isinstance(draws, Posterior):
            facts |= {"r_hat": draws.r_hat, "ess": draws.ess, "divergences": draws.divergences}
        elif draws is not None:
            facts["failed"] = draws.failed
        if self.loo:
            facts["loo"] = self.loo
        return {"intervals": self.intervals, "uncertainty": facts}

    def with_ensemble(self) -> Fit:
        if self.draws is None:
            return self.fit
        every = -(-len(self.draws) // _KEPT_DRAWS)
        kept = jax.tree.map(lambda leaf: leaf[::every], self.draws.models)
        return dataclasses.replace(self.fit, ensemble=kept)


@dataclass(frozen=True)
class GroupAssessments:
    label: str | None
    only_preferred: bool
    unusable: Sequence[Fit]
    assessments: Sequence[Assessment]


@dataclass(frozen=True)
class GroupComparison:
    """Tests and a hierarchy across groups, under the one model that suits them all best."""

    model: str
    left_out: Sequence[str | None]
    tests: Sequence[Hypothesis]
    hierarchy: Assessment | None


@dataclass(frozen=True)
class UncertaintyAnalysis:
    """The intervals and tests of a set of fits.

    `self_tests` has a result for the preferred fit of each group, or the reason for none.
    """

    groups: Sequence[GroupAssessments]
    comparison: GroupComparison | None
    level: float
    seed: int
    self_tests: Mapping[Fit, SelfTest | str]

    @property
    def assessments(self) -> list[Assessment]:
        return [assessment for group in self.groups for assessment in group.assessments]

    def summary(self) -> Json:
        """Return JSON values. What belongs to one fit is in its assessment."""
        found: Json = {}
        if comparison := self.comparison:
            found["groups_not_compared"] = comparison.left_out
            if comparison.tests:
                tests = [{"model": comparison.model, **test._asdict()} for test in comparison.tests]
                found["group_comparison"] = tests
            if comparison.hierarchy:
                found["hierarchy"] = comparison.hierarchy.summary()
        drawn = any(each.draws is not None for each in self.assessments)
        if "hierarchy" in found or drawn or self.self_tests:
            found["seed"] = self.seed
        return found


def _posterior(fits: Sequence[Fit], request: UncertaintyRequest, by: Labels = None) -> Posterior:
    method = request.bayes or "auto"
    if method == "auto":
        weighings = sum(fit.n for fit in fits if "fish" in fit.statistics)
        method = "vi" if weighings > _MOST_WEIGHINGS_FOR_NUTS else "nuts"
    return posterior(
        fits if request.vary and by is None else fits[0],
        by=by,
        method=method,
        priors=request.priors,
        vary=request.vary or None,
        common_spread=request.common_spread,
        draws=request.draws or 1000,
        key=request.seed,
    )


def _assess(fit: Fit, request: UncertaintyRequest, cluster: np.ndarray | None) -> Assessment:
    if request.bayes:
        sampled = _posterior([fit], request)
        has_loo = "log_likelihood" in fit.statistics and len(sampled) * fit.n <= _MOST_TERMS_FOR_LOO
        return Assessment.from_draws(
            fit, request.level, sampled, sampled.loo() if has_loo else None
        )
    method = request.intervals or "auto"
    if method == "auto":
        method = default_method(fit) if cluster is None else "bootstrap"
    if method != "bootstrap":
        return Assessment(fit, request.level, method, intervals(fit, method, level=request.level))
    draws = bootstrap(fit, draws=request.draws, key=request.seed, cluster=cluster)
    return Assessment.from_draws(fit, request.level, draws)


def _group(
    fits: Sequence[Fit], request: UncertaintyRequest, cluster: np.ndarray | None
) -> GroupAssessments:
    many = len(fits) > _MOST_MODELS
    chosen = [preferred(fits)] if many else fits
    hopeless = ["not-converged"] if request.bayes else ["not-converged", "too-few-data"]
    assessments = [_assess(fit, request, cluster) for fit in chosen if fit.status not in hopeless]
    return GroupAssessments(
        fits[0].group, many, [f for f in chosen if f.status in hopeless], assessments
    )


def _total_misfit(fits: Sequence[Fit]) -> float:
    if any(fit.status == "not-converged" or "ignored" in fit.settings for fit in fits):
        return math.inf
    total = sum(fit.statistics.get("aicc", fit.statistics.get("distance", 0)) for fit in fits)
    return math.inf if math.isnan(total) else total


def _compare(fits: Sequence[Fit], request: UncertaintyRequest) -> GroupComparison:
    # A hierarchy lends a thin group strength. A test would rest on its separate fit.
    hopeless = ["not-converged", "too-few-data"] if request.compare_groups else ["not-converged"]
    every = by_group(fits)
    usable = {g: own for g, own in every.items() if any(f.status not in hopeless for f in own)}
    if len(usable) < 2:
        raise InputError(
            "--compare-groups and --vary need two or more groups with usable fits. Give --by."
        )
    chosen = min(zip(*usable.values(), strict=True), key=_total_misfit)
    tests: Sequence[Hypothesis] = ()
    if request.compare_groups:
        tests = compare_groups(chosen, common_spread=request.common_spread)
    hierarchy = None
    if request.vary:
        hierarchy = Assessment.from_draws(chosen[0], request.level, _posterior(chosen, request))
    return GroupComparison(chosen[0].name, [g for g in every if g not in usable], tests, hierarchy)


def _self_test(fit: Fit, request: UncertaintyRequest) -> SelfTest | str:
    try:
        return self_test(fit, request.level, request.draws, request.seed)
    except InputError as refusal:  # which must not cost the user the fit itself
        return str(refusal)


def analyse(
    fits: Sequence[Fit], request: UncertaintyRequest, clusters: Clusters, levels: Labels = None
) -> UncertaintyAnalysis:
    """Find the intervals and tests that were asked for, for the fits of a `compare`.

    With `levels`, a label for each row of the one group, the study is of a hierarchy over those.
    """
    tested = map(preferred, by_group(fits).values()) if request.self_test else ()
    common = request.level, request.seed, {fit: _self_test(fit, request) for fit in tested}
    if levels is not None:
        best = preferred(fits)
        hierarchy = Assessment.from_draws(best, request.level, _posterior([best], request, levels))
        return UncertaintyAnalysis([], GroupComparison(best.name, [], (), hierarchy), *common)
    groups = []
    if (request.intervals or request.bayes) and not request.vary:
        groups = [_group(own, request, clusters.get(g)) for g, own in by_group(fits).items()]
    comparison = _compare(fits, request) if request.compare_groups or request.vary else None
    return UncertaintyAnalysis(groups, comparison, *common)
