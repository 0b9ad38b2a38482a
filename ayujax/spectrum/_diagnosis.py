"""Reasons not to trust a cohort fit, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ayujax._text import number
from ayujax.fitting._fit import NOT_CONVERGED, Concern
from ayujax.fitting._solver import Minima
from ayujax.spectrum._problem import EXTRA, GROWTH, LEVELLING, SPREAD
from ayujax.spectrum._samples import Weighings
from ayujax.spectrum._search import Model


def _still_known(found: Mapping[str, Any], data: Weighings) -> str:
    value, error = found["derived"], found["standard_errors"]

    def known(name: str) -> str:
        return f"{number(value[name], 3)} ± {number(error[name], 2)}"

    return (
        f"Still identified: the mean weight on day {data.first:g} ({known('first_mean')}) and day "
        f"{data.last:g} ({known('last_mean')}), the curve between them, and the CV ({known('cv')})."
    )


def concerns(
    model: Model,
    data: Weighings,
    best: Minima,
    errors: np.ndarray,
    found: Mapping[str, Any],
    scatter: float,
) -> Iterator[Concern]:
    """`errors` are the coordinates' standard errors, `scatter` the daily means' reduced χ²."""
    x, lower, upper, _ = best.points
    value, error = {**found["parameters"], **found["derived"]}, found["standard_errors"]
    low, high = (x <= lower) & (lower < upper), (x >= upper) & (lower < upper)
    logistic = model.curve.startswith("logistic")
    levels_off = x[LEVELLING] > 3
    if not best.converged:
        yield NOT_CONVERGED
    free, dates = 3 + (model.curve == "logistic-varying"), data.dates
    if dates <= free:
        yield Concern(
            "too-few-data",
            f"Too few dates: {dates} dates cannot test a curve with {free} parameters. Weigh fish "
            "on more dates, or add daily totals.",
        )
    if (
        not value["daily_growth"] > 2 * error["daily_growth"]
        or value["last_mean"] < 1.001 * value["first_mean"]
    ):
        yield Concern(
            "unidentified",
            "The weights show no growth over these dates, so f0, r and the asymptote are not "
            "identified. Sample earlier in the season, or over a longer time.",
        )
    elif high[LEVELLING] or (levels_off and not errors[LEVELLING] < x[LEVELLING]):
        yield Concern(
            "unidentified",
            "The rate r and f0 are not identified: growth was nearly over when sampling began. "
            f"{_still_known(found, data)} Sample earlier in the season.",
        )
    elif low[LEVELLING] or not (
        error["asymptote"] < value["asymptote"] / 2
        and (levels_off or x[LEVELLING] > 2 * errors[LEVELLING])
    ):
        yield Concern(
            "unidentified",
            "The asymptote is not identified: growth does not level off clearly within these "
            f"dates, so beta, f0 and r are not results. {_still_known(found, data)} Sample later "
            "in the season, and earlier too, so that the dates span the fastest growth.",
        )
    edges = (
        (
            not logistic and low[GROWTH],
            "f0 = 0, so the curve would start after day 0 (try a later origin)",
        ),
        (logistic and low[EXTRA], "r1 = 0, the plain logistic curve"),
        (logistic and high[EXTRA], "r = 0"),
        (not logistic and low[EXTRA], "sigma = 0, so no environmental noise is seen"),
        (not logistic and high[EXTRA], "sigma is the largest searched"),
        (value["cv"] < 2e-4 or low[SPREAD], "the fish do not differ in their asymptotes"),
        (high[SPREAD], "the weights are too spread for this law (are cohorts mixed?)"),
    )
    if listed := "; ".join(words for on_edge, words in edges if on_edge):
        yield Concern("edge", f"The best fit is on an edge of the model: {listed}.")
    if scatter > 3 and dates > free + 2:
        yield Concern(
            "ok",
            "The daily means stray from the curve far more than chance allows, so fish caught "
            "together are not independent and these standard errors are too small. A bootstrap by "
            "day allows for that.",
        )
