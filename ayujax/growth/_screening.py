"""Whether a data set can support a sigmoid curve, by the rules of Renner-Martin et al. (2019)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ayujax._runtime import in_float64
from ayujax.fitting._fit import Fit
from ayujax.fitting._statistics import weighed
from ayujax.growth._classes import AgeClasses, read_rows
from ayujax.growth._curve import GrowthCurve
from ayujax.growth._fit import result, too_few_ages
from ayujax.growth._model import Model
from ayujax.growth._search import Task, search

_ACCEPTABLE = 0.025


@dataclass(frozen=True)
class Screening:
    """The size of a data set, and `notes` on each of the paper's criteria that it misses."""

    n: int
    ages: int
    duplicates: float
    passes: bool
    notes: tuple[str, ...]


def screen(age: ArrayLike, size: ArrayLike) -> Screening:
    """A data set passes with at least six ages and 100 fish.

    The paper treats the count of fish as a guide, and keeps a set of 94. It also prefers sources
    of 500 fish or more, and at least 30% duplicate rows, since fewer suggest points read off a
    figure. Missing those two earns a note only.
    """
    rows = read_rows(age, size, None, None, log=False, geometric=False)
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
    return Screening(n, ages, duplicates, ages >= 6 and n >= 100, notes)


@dataclass(frozen=True)
class SigmoidTest:
    """`sigmoid` is None when too few ages leave PAIC undefined, or a fit did not converge."""

    sigmoid: bool | None
    fits: tuple[Fit[GrowthCurve], ...]


@in_float64
def sigmoid_tests(data: list[tuple[Any, Any]]) -> list[SigmoidTest]:
    """The test of each (age, mass) pair, as one batch."""
    rows = [read_rows(age, mass, None, None, log=True, geometric=False) for age, mass in data]
    groups, tasks = [AgeClasses.of(each, True) for each in rows], []
    for classes in groups:
        if len(classes.age) < 2:
            raise too_few_ages(None)
        tasks.append(Task(classes, Model.of("linear", "mass", {})))
        for name in ("bounded-exponential", "von-bertalanffy"):
            limits = [{"asymptote": factor * classes.largest_mean} for factor in (0.5, 2)]
            tasks += [Task(classes, Model.of(name, "mass", held)) for held in ({}, *limits)]
    solved = list(zip(tasks, search(tasks), strict=True))
    tests = []
    for i, classes in enumerate(groups):
        linear, *curves = solved[7 * i : 7 * i + 7]
        fits = [result(*linear)]
        for free, *limited in (curves[:3], curves[3:]):
            allowed = 0.5 <= free[1].values["asymptote"] / classes.largest_mean <= 2
            task, optimum = free if allowed else min(limited, key=lambda pair: pair[1].loss)
            # An asymptote that stops at a limit still counts as a fitted parameter.
            fits.append(result(task, optimum._replace(coordinates=free[1].coordinates)))
        fits = weighed(fits, None)
        pprob = np.array([fit.statistics["pprob"] for fit in fits])
        sigmoid = (pprob >= _ACCEPTABLE).tolist() == [False, False, True]
        tests.append(SigmoidTest(None if np.isnan(pprob).any() else sigmoid, tuple(fits)))
    return tests


def sigmoid_test(age: ArrayLike, mass: ArrayLike) -> SigmoidTest:
    """Is von Bertalanffy's curve acceptable while linear and bounded exponential growth are not?

    Acceptable means pprob ≥ 2.5%. Errors are lognormal, and for this test alone the asymptote is
    kept between half and twice the largest mean mass at age.
    """
    return sigmoid_tests([(age, mass)])[0]
