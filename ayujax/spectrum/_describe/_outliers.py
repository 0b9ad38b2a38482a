"""Rows that are far from the fitted law, such as a slipped decimal point or an older fish."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ayujax.fitting import Fit, preferred, residuals
from ayujax.fitting._inference._influence import Dropped, GroupRows, RowCheck
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._result._outlying import Suspects, far_score, with_outliers
from ayujax.spectrum._likelihood._days import DayEffects, DayResiduals
from ayujax.spectrum._likelihood._law import normal_scores

_ANSWERS = "asymptote", "r", "cv"


class ModelFits(NamedTuple):
    """One model's fit to each group, the optima behind them, and the rows far from them."""

    fits: Sequence[Fit]
    optima: Sequence[Optimum]
    far: Mapping[int, Sequence[int]]


def with_rows_checked(
    by_model: Sequence[ModelFits], sample: Sample, refit: Callable[[int, Dropped], list[Optimum]]
) -> list[list[Fit]]:
    """Check each group's rows under its preferred model, and give the warning to all its fits.

    `refit` takes the number of the model. The papers' method has no scores, so only its far rows
    are checked.
    """
    chosen: dict[int, dict[int, GroupRows]] = defaultdict(dict)
    for group, rivals in enumerate(zip(*(each.fits for each in by_model), strict=True)):
        model = rivals.index(best := preferred(rivals))
        rows, far = sample.rows_of(group), by_model[model].far.get(group)
        suspects = [Suspects(np.searchsorted(rows, far), "far")] if far else []
        if far or best.settings["method"] != "moments":
            chosen[model][group] = GroupRows(by_model[model].optima[group], rows, suspects)
    found: dict[int, Concern] = {}
    for model, groups in chosen.items():
        name = by_model[model].fits[0].name
        found |= RowCheck(name, functools.partial(refit, model), _ANSWERS).concerns(groups)
    return [[with_outliers(f, found.get(g)) for g, f in enumerate(each.fits)] for each in by_model]


def outliers_by_residual(fit: Fit, rows: np.ndarray) -> list[int]:
    """Return which of a fit's `rows` are outlying, for a law whose tails are its own."""
    if fit.status == "not-converged":
        return []
    return rows[np.abs(residuals(fit)) > far_score(len(rows))].tolist()


def outliers(
    law: str, sample: Sample, days: DayResiduals, effects: DayEffects
) -> dict[int, list[int]]:
    """Return the indices of each group's outlying rows, for the groups that have any."""
    slot = sample.layout.slot
    centre, precision = days.rows
    ratio = np.maximum(effects.within[:, None] + precision * effects.between[:, None], 1)
    totals = sample.table.rows.fish > 1  # the spread of single fish already holds the day's
    precision = np.where(totals, precision / ratio, precision).ravel()
    centre = centre.ravel()
    logs = sample.rows.logs
    counts = sample.table.rows.k.sum(axis=1)
    sizes, number = np.unique(counts, return_inverse=True)
    limits = np.array([far_score(size) for size in sizes])[number]

    def is_far(logs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        scores = normal_scores(law, logs - centre[slot[rows]], precision[slot[rows]])
        return np.abs(scores) > limits[sample.group[rows]]

    # Sheets come in runs of one date, and the two ends of a run clear all its rows.
    heads = np.flatnonzero(np.append(True, slot[1:] != slot[:-1]))
    ends = np.array([end.reduceat(logs, heads) for end in (np.minimum, np.maximum)])
    suspect = is_far(ends, heads).any(axis=0)
    rows = np.flatnonzero(np.repeat(suspect, np.diff(heads, append=len(slot))))
    found = defaultdict(list)
    for row in rows[is_far(logs[rows], rows)].tolist():
        found[int(sample.group[row])].append(row)
    return found
