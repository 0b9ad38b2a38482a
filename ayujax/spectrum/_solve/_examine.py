"""Analysing the days of every group after a search, from the host.

These are the steps of `Weighings.score_variance`. They run as two programs, so that all laws share
the first and all curves the second, and what they find on the way is kept for a fit's checks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ayujax._jax._devices import side_by_side
from ayujax._math._differences import with_slopes
from ayujax._math._expansion import Point
from ayujax.fitting._likelihood._design import Design
from ayujax.fitting._parameters._spec import SearchSpace
from ayujax.fitting._solve._batches import Batched, Stack
from ayujax.fitting._solve._covariance import Covariance
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._sandwich import design_of
from ayujax.fitting._solve._search import Points
from ayujax.spectrum._likelihood._days import (
    DayEffects,
    DayResiduals,
    day_residuals,
    effects_of,
    score_variance,
)
from ayujax.spectrum._models._parameters import LogMoments
from ayujax.spectrum._prepare._rows import SizeSums


class DayAnalysis(NamedTuple):
    days: DayResiduals
    effects: DayEffects
    design: Design


def _for_groups(function: Callable[..., Any], tree: Any, own: tuple[Any, ...], *common: Any) -> Any:
    groups = len(own[0].x)
    width, effort = (side_by_side(4096, 256), "some") if groups >= 64 else (1, "least")
    each = Batched(function, Stack.of(tree), *common, width=width, effort=effort)  # type: ignore[arg-type]
    return each(np.arange(groups), *own)


def _moments(each: tuple[SearchSpace, Array], point: Point) -> tuple[LogMoments, LogMoments]:
    space, time = each
    return with_slopes(lambda x: space.evaluate(x).moments(time), point)


def table_moments(problem: SeparateProblem, points: Points) -> tuple[LogMoments, LogMoments]:
    """Predict each row of a problem's table, with the slopes of that."""
    return _for_groups(_moments, (problem.space, problem.tables[0].rows.time), (points.point,))


def _analyse_days(
    rows: SizeSums,
    point: Point,
    moments: tuple[LogMoments, LogMoments],
    root: Array,
    factor: Array,
    law: str,
) -> DayAnalysis:
    days = day_residuals(law, rows, None, point, *moments)
    effects = effects_of(days)
    variance, freedom = score_variance(days, effects, point, root, factor)
    return DayAnalysis(days, effects, design_of(variance, freedom, point, root))


def analyse_days(
    problem: SeparateProblem, points: Points, law: str, plain: Covariance | None = None
) -> DayAnalysis:
    """Return each group's residuals by day, their variance components, and its covariance.

    That covariance is valid only if `plain`, the covariance of independent fish, is given.
    """
    groups, size = points.x.shape
    root, inflation = np.zeros((groups, size, size)), np.ones(groups)
    if plain is not None:
        root, inflation = plain.quantities.root, plain.n / np.maximum(plain.residual_df, 1)
    own = points.point, table_moments(problem, points), root, inflation
    return _for_groups(_analyse_days, problem.tables[0].rows, own, law)
