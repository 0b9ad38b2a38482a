"""Intervals, posteriors and group tests in words, tables and figures."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ayujax import report
from ayujax._text import number
from ayujax.fitting import Posterior
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED
from ayujax.fitting._study import Across, Assessment, Group, Study
from ayujax.report._document import Block, Caution, Grid, Heading, Outcome, Sheet, Text
from ayujax.report._fits import labelled, picture


class Observed(NamedTuple):
    """One group's data, and the labels of their axes."""

    x: np.ndarray
    y: np.ndarray
    across: str
    up: str
    single: bool = True  # whether a point is one observation, and so has a prediction band


def _intervals(assessment: Assessment) -> Iterator[Block]:
    fit, draws = assessment.fit, assessment.draws
    centre = "estimate"
    estimates = {**fit.parameters, **fit.derived}
    if isinstance(draws, Posterior):
        centre = "median"
        estimates = {name: float(np.median(values)) for name, values in draws.values.items()}
    words = f"{fit.name}: {assessment.level:.0%} intervals by {assessment.method}."
    if loo := assessment.loo:
        words += f" LOO elpd {loo['elpd']:.1f} ± {loo['se']:.1f} (larger is better)."
    if np.isnan(list(assessment.intervals.values())).any():
        words += " A dash marks a limit that this method cannot give; the bootstrap can."
    rows = [
        [name, estimates[name], *("open" if math.isinf(end) else float(end) for end in ends)]
        for name, ends in assessment.intervals.items()
    ]
    yield Text(words)
    yield Grid(["", centre, "lower", "upper"], rows)
    if loo and loo["unreliable"]:
        yield Caution(f"{fit.name}: LOO is unreliable for {loo['unreliable']} influential points.")
    yield from (Caution(f"{fit.name}: {w}") for w in assessment.warnings if w not in fit.warnings)


def _group(group: Group) -> Iterator[Block]:
    yield Heading("Uncertainty" if group.label is None else f"Uncertainty: {group.label}")
    if group.only_preferred:
        yield Text("For the preferred model. Name up to three models to get it for each.")
    for fit in group.unusable:
        yield Text(f"{fit.name}: no intervals, as it is {fit.status}.")
    for assessment in group.assessments:
        yield from _intervals(assessment)


def _across(across: Across) -> Iterator[Block]:
    yield Heading(f"Across groups: {across.model}")
    if across.left_out:
        yield Text(f"Left out for want of a usable fit: {', '.join(map(str, across.left_out))}.")
    if across.tests:
        yield Text("A small p-value rejects sharing those parameters, against sharing none.")
        rows = [
            [", ".join(shared) or "nothing", k, f"{aicc:.2f}", f"{weight:.3f}", number(p_value, 2)]
            for shared, k, _, aicc, weight, p_value, _ in across.tests
        ]
        yield Grid(["shared", "K", "AICc", "weight", "p-value"], rows)
    if across.hierarchy:
        yield from _intervals(across.hierarchy)


def _bands(assessment: Assessment, seen: Observed) -> Any:
    def plot(ax: Any) -> Any:
        draws: Any = assessment.draws
        return report.plot_bands(
            draws, seen.x, seen.y, level=assessment.level, prediction=seen.single, ax=ax
        )

    return labelled(plot, seen.across, seen.up)


def _blocks(study: Study, observed: Mapping[str | None, Observed]) -> Iterator[Block]:
    for group in study.groups[:MOST_GROUPS_DETAILED]:
        yield from _group(group)
    if rows := [
        [each.fit.group, each.fit.name, name, *ends]
        for each in study.assessments
        for name, ends in each.intervals.items()
    ]:
        yield Sheet("intervals", ["group", "model", "quantity", "lower", "upper"], rows)
    drawn = [each for each in study.assessments if each.draws is not None]
    if panels := {
        f"{each.fit.name} {each.fit.group or ''}".strip(): _bands(each, observed[each.fit.group])
        for each in drawn[:MOST_GROUPS_DETAILED]
    }:
        yield picture("bands", "The fitted curves with their uncertainty, over the data.", panels)
    if study.across:
        yield from _across(study.across)


def with_uncertainty(
    outcome: Outcome, study: Study, observed: Mapping[str | None, Observed]
) -> Outcome:
    assessed = {each.fit: each for each in study.assessments}
    return Outcome(
        outcome.title,
        [*outcome.blocks, *_blocks(study, observed)],
        outcome.values | study.summary(),
        [assessed[fit].with_ensemble() if fit in assessed else fit for fit in outcome.fits],
        [assessed[fit].summary() if fit in assessed else {} for fit in outcome.fits],
    )
