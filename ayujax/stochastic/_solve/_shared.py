"""Fitting effects that all fish share on a date.

They are normal, and are integrated out by Laplace's method. The search holds their spread, which
is then set from the fitted effects as in restricted maximum likelihood, until it settles.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting._solve._search import SearchResult, search
from ayujax.stochastic._likelihood._weighings import FishRecords
from ayujax.stochastic._models._parameters import IndividualSpec
from ayujax.stochastic._solve._hints import IndividualSpace

FIRST_SPREAD = 0.05
_LEAST_SPREAD = 1e-3
_MOST_TIMES = 60
_FEWEST_FISH = 5  # at a time, on average


def times_of(fish: FishRecords) -> np.ndarray:
    """Return the times at which fish share an effect, and refuse too few or too many of them."""
    times = np.unique(fish.ages)
    if not 4 <= len(times) <= min(_MOST_TIMES, fish.seen.sum() / _FEWEST_FISH):
        raise InputError(
            f"Shared effects need from 4 to {_MOST_TIMES} dates on which many fish were weighed, "
            f"but there are {len(times):,} different times. Give all the fish of one occasion the "
            "same date."
        )
    return times


class SharedEffectsFit(NamedTuple):
    searched: SearchResult
    error: float  # of the spread
    laplace_correction: float  # what integrating the effects out takes from the log-likelihood


def _freedom(searched: SearchResult, count: int, spread: float) -> float:
    """Return the effective number of effects that the data determine, given the curve."""
    free = searched.best.points.interior[0]
    curvature = searched.best.curvature[0][np.ix_(free, free)]
    scale = np.sqrt(np.diag(curvature)) + 1e-100
    covariance = np.linalg.pinv(curvature / np.outer(scale, scale), 1e-12, hermitian=True)
    return max(count - np.sum((np.diag(covariance) / scale**2)[-count:]) / spread**2, 1e-3)


def fit_shared_effects(searched: SearchResult) -> SharedEffectsFit:
    """Alternate between the search and the spread of the effects, until that spread settles."""
    for rounds_left in reversed(range(12)):
        problem, spec = searched.problem, cast(IndividualSpec, searched.problem.spec)
        count = len(spec.effects)
        spread = np.asarray(spec.shared).item()
        freedom = _freedom(searched, count, spread)
        effects = searched.best.points.x[0, -count:]
        wanted = float(np.clip(math.sqrt(effects @ effects / freedom), _LEAST_SPREAD, 1))
        if abs(math.log(wanted / spread)) < 0.03 or not rounds_left:
            break
        spec = dataclasses.replace(spec, shared=np.array([wanted]))
        problem = dataclasses.replace(problem, spec=spec, space=IndividualSpace(spec))
        searched = search(problem, searched.box, [searched.best.points])
    laplace_correction = (
        np.linalg.slogdet(spread**2 * searched.best.curvature[0, -count:, -count:])[1] / 2
    )
    return SharedEffectsFit(searched, spread / math.sqrt(2 * freedom), float(laplace_correction))
