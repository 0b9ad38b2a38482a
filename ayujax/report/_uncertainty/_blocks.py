"""Intervals, posteriors and group tests in words, tables and figures."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ayujax._base._text import between, listed, measured, number
from ayujax._base._types import Json
from ayujax.fitting import Draws, Fit, Posterior
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED
from ayujax.report._document._blocks import (
    Block,
    Caution,
    CsvTable,
    Definition,
    EstimatesTable,
    Heading,
    Outcome,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._estimates import Limits, resolved, wald
from ayujax.report._document._fits import best_fits, name_and_group
from ayujax.report._document._pictures import Panel, labelled, picture
from ayujax.report._uncertainty import _self_test
from ayujax.report._uncertainty._analysis import (
    Assessment,
    GroupAssessments,
    GroupComparison,
    UncertaintyAnalysis,
)
from ayujax.report._uncertainty._figures import plot_bands


class Observed(NamedTuple):
    """One group's data, and the labels of their axes."""

    x: np.ndarray
    y: np.ndarray
    x_label: str
    y_label: str
    single: bool = True  # whether a point is one observation, and so has a prediction band


def _limits(assessment: Assessment) -> Limits:
    draws = assessment.draws
    method = {"wald": "standard errors", "profile": "the profile likelihood"}
    medians = {}
    if isinstance(draws, Posterior):
        medians = {name: float(np.median(values)) for name, values in draws.values.items()}
    words = method.get(assessment.method, assessment.method)
    return Limits(assessment.level, words, assessment.intervals, medians)


def _cautions(assessment: Assessment) -> Iterator[Block]:
    fit, loo = assessment.fit, assessment.loo
    which = name_and_group(fit)
    yield Section.TRUST
    if loo and loo["unreliable"]:
        yield Caution(f"{which}: LOO is unreliable for {loo['unreliable']} influential points.")
    yield from (Caution(f"{which}: {w}") for w in assessment.warnings if w not in fit.warnings)


def _group(group: GroupAssessments, best_fits: Collection[Fit]) -> Iterator[Block]:
    where = "" if group.label is None else f" ({group.label})"
    yield Section.RIVALS
    for fit in group.unusable:
        yield Text(f"{fit.name}{where}: no intervals, as it is {fit.status}.")
    for assessment in group.assessments:
        fit = assessment.fit
        if fit not in best_fits:
            terms = dict.fromkeys(assessment.intervals, Definition(""))
            yield from (Section.RIVALS, Heading(fit.name + where), EstimatesTable(fit, terms))
        if loo := assessment.loo:
            yield Section.RIVALS
            yield Text(
                f"{fit.name}{where} predicts rows left out one at a time with a log score (LOO "
                f"elpd) of {loo['elpd']:.1f} ± {loo['se']:.1f}. Larger is better."
            )
        yield from _cautions(assessment)
    if group.only_preferred:
        yield Section.DETAIL
        yield Text("Intervals are for the preferred model. Name up to three to get them for each.")


def _tests(comparison: GroupComparison) -> Iterator[Block]:
    alike = max(comparison.tests, key=lambda test: len(test.shared))
    if not math.isnan(alike.p_value):
        verdict = "differ" if alike.p_value < 0.05 else "show no clear difference"
        p = "p < 0.001" if alike.p_value < 0.001 else f"p = {alike.p_value:.2g}"
        yield Section.FINDING
        yield Text(f"Under the {comparison.model} model the groups {verdict} ({p}).")
    yield from (Section.ESTIMATES, Heading(f"What the groups share: {comparison.model}"))
    rows = [
        [", ".join(shared) or "nothing", k, f"{aicc:.1f}", f"{weight:.0%}", number(p_value, 2)]
        for shared, k, _, aicc, weight, p_value, _ in comparison.tests
    ]
    yield TextTable(["shared", "parameters", "AICc", "weight", "p-value"], rows)
    yield Text("A small p-value rejects sharing those parameters, against sharing none.")


def _hierarchy(assessment: Assessment) -> Iterator[Block]:
    limits = _limits(assessment)
    rows = []
    for name, (lower, upper) in limits.intervals.items():
        error = (upper - lower) / 4
        rows.append([name, measured(limits.centres[name], error), between(lower, upper, error)])
    yield from (Section.ESTIMATES, Heading(f"Hierarchy: {assessment.fit.name}"))
    yield TextTable(["", "median", f"{limits.level:.0%} interval"], rows)
    yield Text(
        "A plain name is the typical group's value, and _sd the spread between groups (of the "
        f"logarithm, if it must be positive). Intervals are from {limits.method}."
    )
    yield from _cautions(assessment)


def _comparison(comparison: GroupComparison) -> Iterator[Block]:
    if comparison.left_out:
        yield Section.TRUST
        yield Caution(f"Not compared, for want of a usable fit: {listed(comparison.left_out)}.")
    if comparison.tests:
        yield from _tests(comparison)
    if comparison.hierarchy:
        yield from _hierarchy(comparison.hierarchy)


def _bands(draws: Draws, level: float, seen: Observed) -> Panel:
    return labelled(
        lambda ax: plot_bands(draws, seen.x, seen.y, level=level, prediction=seen.single, ax=ax),
        seen.x_label,
        seen.y_label,
    )


def _blocks(
    analysis: UncertaintyAnalysis,
    observed: Mapping[str | None, Observed],
    best_fits: Collection[Fit],
) -> Iterator[Block]:
    for group in analysis.groups[:MOST_GROUPS_DETAILED]:
        yield from _group(group, best_fits)
    if rows := [
        [each.fit.group, each.fit.name, name, *ends]
        for each in analysis.assessments
        for name, ends in each.intervals.items()
    ]:
        yield CsvTable("intervals", ["group", "model", "quantity", "lower", "upper"], rows)
    drawn = [
        (each.fit, _bands(each.draws, each.level, observed[each.fit.group]))
        for each in analysis.assessments
        if each.draws is not None and each.fit.group in observed
    ]
    yield Section.DIAGNOSTICS
    if panels := {
        f"{fit.name} {fit.group or ''}".strip(): panel
        for fit, panel in drawn[:MOST_GROUPS_DETAILED]
    }:
        yield picture("bands", "The fitted curves with their uncertainty, over the data.", panels)
    if analysis.comparison:
        yield from _comparison(analysis.comparison)
    for earlier, (fit, test) in enumerate(list(analysis.self_tests.items())[:MOST_GROUPS_DETAILED]):
        if isinstance(test, str):
            yield from (Section.TRUST, Caution(f"The {fit.name} fit has no self-test. {test}"))
        else:
            yield from _self_test.blocks(test, earlier)


def with_uncertainty(
    outcome: Outcome, analysis: UncertaintyAnalysis, observed: Mapping[str | None, Observed]
) -> Outcome:
    """Add intervals and tests to an outcome. `observed` holds the groups that can have a band."""
    assessed = {each.fit: each for each in analysis.assessments}
    best = set(best_fits(outcome.fits, len(outcome.fits)))

    def limits_of(fit: Fit) -> Limits:
        return _limits(assessed[fit]) if fit in assessed else wald(fit, analysis.level)

    def findings(fit: Fit) -> Json:
        found = assessed[fit].summary() if fit in assessed else {}
        if (test := analysis.self_tests.get(fit)) is not None:
            found["self_test"] = {"refused": test} if isinstance(test, str) else test.summary()
        return found

    by_fit = [
        {"preferred": fit in best, **more, **findings(fit)}
        for fit, more in zip(outcome.fits, outcome.by_fit or [{}] * len(outcome.fits), strict=True)
    ]
    return Outcome(
        outcome.title,
        list(resolved([*outcome.blocks, *_blocks(analysis, observed, best)], limits_of)),
        outcome.values | analysis.summary(),
        [assessed[fit].with_ensemble() if fit in assessed else fit for fit in outcome.fits],
        by_fit,
    )
