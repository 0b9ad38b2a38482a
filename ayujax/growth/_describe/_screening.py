"""Whether a data set can support a sigmoid curve, by the rules of Renner-Martin et al. (2019)."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._result._statistics import with_akaike_weights
from ayujax.growth._describe._result import classes_of, describe
from ayujax.growth._likelihood._normal import SizeColumns
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._prepare._data import SamplingDesign, sample_of
from ayujax.growth._solve._search import Candidate

_ACCEPTABLE = 0.025
_STEPHENS = (
    (-12542.61, 775.5, -13.953),
    (-1515.29, 179.546, -5.903),
    (10.897, -31.62, 0.886),
    (12.832, -34.242, 1.111),
)


@dataclass(frozen=True)
class Screening:
    """The size of a data set, and `notes` on each of the paper's criteria that it misses.

    Attributes:
        cramer_von_mises, lognormal_p: The paper's test that sizes are lognormal within ages: W²
            and its p-value. Both are NaN if too few fish share an age.
    """

    n: int
    ages: int
    duplicates: float
    passes: bool
    notes: tuple[str, ...]
    cramer_von_mises: float = math.nan
    lognormal_p: float = math.nan


def _lognormality(age: np.ndarray, size: np.ndarray) -> tuple[float, float]:
    """Test whether sizes at age are lognormal, by the Cramér-von Mises statistic.

    The p-value is Stephens' (1986), for a normal law whose parameters are estimated.
    """
    _, member, count = np.unique(age, return_inverse=True, return_counts=True)
    miss = np.log(size) - (np.bincount(member, np.log(size)) / count)[member]
    fish = count[member]
    miss = (miss * np.sqrt(fish / np.maximum(fish - 1, 1)))[fish > 2]
    if (n := len(miss)) < 8 or miss.std() < 1e-12:
        return math.nan, math.nan
    values, weights = np.unique(miss / miss.std(ddof=1), return_counts=True)
    below = np.repeat([NormalDist().cdf(value) for value in values.tolist()], weights)
    statistic = 1 / (12 * n) + float(np.sum((below - (np.arange(n) + 0.5) / n) ** 2))
    w = min(statistic * (1 + 0.5 / n), 1.1)
    piece = np.searchsorted([0.0275, 0.051, 0.092], w)
    p = math.exp(np.polyval(_STEPHENS[piece], w))
    return statistic, 1 - p if piece < 2 else p


def screen(age: ArrayLike, size: ArrayLike) -> Screening:
    """Check whether data can tell the Pütter models apart: that takes six ages and 100 fish.

    The paper treats the count of fish as a guide, and keeps a set of 94. It also prefers sources
    of 500 fish or more, and at least 30% duplicate rows, since fewer suggest points read off a
    figure. Missing those two earns a note only.

    Args:
        age, size: Those of each fish, in any units, with the shape (fish,).

    Returns:
        A record of whether the data set `passes`, with `notes` on each criterion that it misses,
        and `lognormal_p` from a test that sizes are lognormal within ages.
    """
    rows = SizeColumns.checked(age, size, None, None, log=False, geometric=False)
    n, ages = len(rows.age), len(np.unique(rows.age))
    duplicates = 1 - len(np.unique(rows.age + 1j * rows.size)) / n
    criteria = (
        (ages < 6, f"{ages} ages, where comparing these models needs at least 6."),
        (n < 100, f"{n} fish, where about 100 are needed."),
        (100 <= n < 500, f"{n} fish, where the paper prefers 500 or more."),
        (
            duplicates < 0.3,
            f"{duplicates:.0%} duplicate rows; under 30% may mean digitised points.",
        ),
    )
    notes = tuple(note for missed, note in criteria if missed)
    passes = ages >= 6 and n >= 100
    return Screening(n, ages, duplicates, passes, notes, *_lognormality(rows.age, rows.size))


@dataclass(frozen=True)
class SigmoidTest:
    """The result of `sigmoid_test`.

    `sigmoid` is None when too few ages leave PAIC undefined, or a fit did not converge.
    """

    sigmoid: bool | None
    fits: tuple[Fit[GrowthCurve], ...]


@in_float64("testing for an inflection")
def sigmoid_tests(age: ArrayLike, mass: ArrayLike, by: Labels = None) -> list[SigmoidTest]:
    """Run `sigmoid_test` on each group, as one batch."""
    _, sample = sample_of(age, mass, SamplingDesign("mass"), by)
    settings = {"kind": "mass", "error": "lognormal"}
    slot = sample.layout.slot
    weights = sample.table.weights
    totals = np.bincount(slot, np.exp(sample.rows.value), weights.size).reshape(weights.shape)
    largest = (totals / np.maximum(weights, 1)).max(axis=1)

    def fitted(name: str, **fixed: np.ndarray) -> list[Any]:
        model = Candidate.of(name, "mass", fixed)
        return [(model, optimum) for optimum in optima(model.solve(sample))]

    columns = [fitted("linear")]
    for name in ("bounded-exponential", "von-bertalanffy"):
        limits = (fitted(name, asymptote=factor * largest) for factor in (0.5, 2))
        columns.append([])
        for top, free, *limited in zip(largest, fitted(name), *limits, strict=True):
            allowed = 0.5 <= free[1].values["asymptote"] / top <= 2
            model, optimum = free if allowed else max(limited, key=lambda m: m[1].log_likelihood)
            optimum.k = free[1].k  # an asymptote that stops at a limit still counts as fitted
            columns[-1].append((model, optimum))
    tests = []
    for group, rivals in enumerate(zip(*columns, strict=True)):
        classes = classes_of(sample, group)
        fits = with_akaike_weights(
            [describe(model, found, classes, None, settings) for model, found in rivals]
        )
        pprob = np.array([fit.statistics["pprob"] for fit in fits])
        sigmoid = (pprob >= _ACCEPTABLE).tolist() == [False, False, True]
        tests.append(SigmoidTest(None if np.isnan(pprob).any() else sigmoid, tuple(fits)))
    return tests


def sigmoid_test(age: ArrayLike, mass: ArrayLike) -> SigmoidTest:
    """Test whether von Bertalanffy's curve fits while linear and bounded exponential do not.

    Acceptable means pprob ≥ 2.5%. Errors are lognormal, and for this test alone the asymptote is
    kept between half and twice the largest mean mass at age.

    Args:
        age, mass: Those of each fish, in any units, with the shape (fish,).

    Returns:
        A record with the three `fits`, and `sigmoid`, which says whether growth is S-shaped. That
        is None if there are too few ages, or a fit did not converge.
    """
    return sigmoid_tests(age, mass)[0]
