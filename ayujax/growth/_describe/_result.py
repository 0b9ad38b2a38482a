"""From an optimum to a growth fit, with its statistics and its warnings."""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from ayujax._base._types import Json
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._result import _status
from ayujax.fitting._result._advice import Advice, untried
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._result._statistics import likelihood_statistics, small_sample_penalty
from ayujax.fitting._solve._joint import JointProblem
from ayujax.growth._describe._diagnosis import concerns, error_concerns
from ayujax.growth._likelihood._normal import NormalSizes, SizeRows
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._prepare._data import SamplingDesign
from ayujax.growth._solve._search import Candidate

_GROSS = "far", "y-multiplied", "y-divided", "y-missing-code", "y-slip", "x-missing-code", "x-slip"


def classes_of(plain: Sample, group: int) -> SizeRows:
    """Return one row for each age of a group, from a sample under least squares."""
    return select(plain.table.rows, (group, plain.table.weights[group] > 0))


def row_advice(sampling: SamplingDesign) -> tuple[Advice, Sequence[str]]:
    """Return the remedy for outlying rows, and the causes that are told even if they do no harm.

    Student errors hide a gross error, which the owner of the data should still hear of.
    """
    if sampling.student:
        return {}, _GROSS
    return untried("--error student"), ()


def _statistics(
    optimum: Optimum, classes: SizeRows, sizes: NormalSizes, fixed_sigma: bool
) -> dict[str, float]:
    n = optimum.n
    ages = len(classes.age)
    sigma = optimum.values["sigma"]
    squares = n * sigma**2
    residual_df = optimum.residual_df
    if fixed_sigma:  # the sum of squares is what the likelihood has beyond its constants
        constant = (
            math.log(2 * math.pi * sigma**2) + 2 * sizes.log * classes.freedom @ classes.value / n
        )
        squares = -(2 * optimum.log_likelihood + n * constant) * sigma**2
    else:
        sigma = math.sqrt(squares / residual_df) if residual_df > 0 else math.nan
    lfss = max(float(squares - classes.squares.sum()), 0.0)
    paic = ages * math.log(max(lfss, 1e-300) / classes.fish.sum())
    return {
        "lfss": lfss,
        **likelihood_statistics(optimum.log_likelihood, optimum.k, n),
        "paic": paic + small_sample_penalty(optimum.k, ages),
        "sigma": sigma,
        "ages": ages,
    }


def describe(
    model: Candidate,
    optimum: Optimum,
    classes: SizeRows,
    group: str | None,
    settings: Json,
    remarks: Iterable[Concern] = (),
) -> Fit[GrowthCurve]:
    """Turn one group's optimum into a `Fit`."""
    sizes = cast(NormalSizes, optimum.likelihood)
    problem = optimum.searched.problem
    held = {**model.fixed, **{name: v for name, v in problem.fixed.items() if name in sizes.names}}
    fixed = {name: float(np.take(v, optimum.group, mode="wrap")) for name, v in held.items()}
    if fixed.get("t0") == 0 and "L0" in optimum.errors:
        optimum.errors["L0"] = 0
    linked = isinstance(problem, JointProblem)
    found = _status.concerns(optimum) if linked else concerns(model, optimum, classes)
    if sizes.is_least_squares and not linked:
        statistics = _statistics(optimum, classes, sizes, "sigma" in fixed)
    else:
        statistics = likelihood_statistics(optimum.log_likelihood, optimum.k, optimum.n)
        statistics["ages"] = len(classes.age)
    ignored = {"ignored": list(model.ignored)} if model.ignored else {}
    return optimum.fit(
        model.name,
        [*found, *error_concerns(optimum), *remarks],
        statistics=statistics,
        settings={**settings, "fixed": fixed, **ignored},
        n=round(classes.fish.sum()),
        group=group,
    )
