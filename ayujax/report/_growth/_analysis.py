"""Growth fits with all that a report says about them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ayujax._base._types import Json
from ayujax._jax._precision import in_float64
from ayujax.fitting import Fit, average, preferred
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import with_concerns
from ayujax.fitting._result._optimum import Optimum, kept_optimum
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.fitting._solve._joint import GROUP, JointProblem
from ayujax.growth._describe._assumptions import FittedRows
from ayujax.growth._describe._exponents import ExponentMap, exponent_map
from ayujax.growth._describe._quotas import share_aged_concerns
from ayujax.growth._describe._screening import Screening, SigmoidTest, screen, sigmoid_tests
from ayujax.growth._likelihood._normal import NormalSizes
from ayujax.growth._models._curve import GrowthCurve


class Averaging(NamedTuple):
    ages: Sequence[float] = ()
    level: float = 0.95
    seed: int = 0


class Average(NamedTuple):
    age: float
    size: float
    lower: float
    upper: float


@dataclass(frozen=True)
class FittedFish:
    """The rows behind a fit of size against age, or of mass against length."""

    optimum: Optimum
    rows: np.ndarray
    age: np.ndarray
    size: np.ndarray
    tally: np.ndarray
    are_means: bool

    @staticmethod
    def of(fit: Fit) -> "FittedFish":
        optimum = kept_optimum(fit)
        problem = optimum.searched.problem
        (sample,) = problem.samples
        rows = sample.rows_of(optimum.group)
        if isinstance(problem, JointProblem) and problem.focus is not None:
            rows = np.flatnonzero(problem.columns[0][GROUP] == problem.focus)
        value = sample.rows.value[rows]
        size = np.exp(value) if cast(NormalSizes, sample.likelihood).log else value
        means = bool((sample.rows.fish[rows] != 1).any())
        return FittedFish(optimum, rows, sample.rows.age[rows], size, sample.weights[rows], means)

    def one_row_per_fish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the age and size of each fish, or of a fair share of a huge tally."""
        weights = np.ceil(self.tally * min(1, 2e6 / self.tally.sum())).astype(int)
        return np.repeat(self.age, weights), np.repeat(self.size, weights)

    @functools.cached_property
    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The curve at each row, and the row's normal score."""
        found = in_float64("preparing the report")(FittedRows.of)(self.optimum.searched)
        mean = found.predicted.mean[self.rows]
        log = self.optimum.likelihood.log  # type: ignore[attr-defined]
        return np.exp(mean) if log else mean, found.score[self.rows]


@dataclass(frozen=True)
class GrowthGroup:
    """One group's fish and fits. `averages` is empty if none was asked for, or none can be made."""

    label: str | None
    fish: FittedFish
    fits: Sequence[Fit[GrowthCurve]]
    screening: Screening | None
    sigmoid: SigmoidTest | None
    exponents: ExponentMap | None
    averages: Sequence[Average]

    @property
    def best(self) -> Fit[GrowthCurve]:
        return preferred(self.fits)

    def summary(self) -> Json:
        found: Json = {"group": self.label, "screening": vars(self.screening)}
        if test := self.sigmoid:
            found["sigmoid_test"] = {
                "sigmoid": test.sigmoid,
                "lfss": {fit.name: fit.statistics["lfss"] for fit in test.fits},
                "pprob": {fit.name: fit.statistics["pprob"] for fit in test.fits},
            }
        return found


@dataclass(frozen=True)
class GrowthAnalysis:
    fits: Sequence[Fit[GrowthCurve]]
    groups: Sequence[GrowthGroup]
    averaging: Averaging

    def summary(self) -> Json:
        """Return these findings as JSON values."""
        found: Json = {"analysis": [g.summary() for g in self.groups if g.screening]}
        if maps := [
            {"group": g.label, **g.exponents._asdict()} for g in self.groups if g.exponents
        ]:
            found["exponent_maps"] = maps
        if self.averaging.ages:
            rows = [{"group": g.label, **row._asdict()} for g in self.groups for row in g.averages]
            found |= {"averages": rows, "seed": self.averaging.seed}
        return found


def _averages(fits: Sequence[Fit[GrowthCurve]], asked: Averaging) -> list[Average]:
    if not asked.ages or all(math.isnan(fit.statistics["weight"]) for fit in fits):
        return []
    size, band = average(fits, np.array(asked.ages), level=asked.level, key=asked.seed)
    return [Average(*map(float, row)) for row in zip(asked.ages, size, *band, strict=True)]


def with_ageing_concerns(
    fits: Sequence[Fit[GrowthCurve]],
    size: np.ndarray,
    aged: np.ndarray,
    tally: np.ndarray,
    by: np.ndarray | None,
) -> Sequence[Fit[GrowthCurve]]:
    """Add a warning if the fish that were left out for want of an age differ in size."""
    if aged.all() or not (found := tuple(share_aged_concerns(size, aged, tally, by))):
        return fits

    def others(fit: Fit[GrowthCurve]) -> list[Concern]:
        return [each for each in fit.concerns if each.code != "stratified-sample"]

    return [with_concerns(fit, (*others(fit), *found)) for fit in fits]


def analyse(
    fits: Sequence[Fit[GrowthCurve]],
    exponents: bool = False,
    averaging: Averaging = Averaging(),  # noqa: B008
    sigmoid: bool = True,
) -> GrowthAnalysis:
    """Gather what the report says of growth fits that hold their data.

    The paper's screening is made only where each row is a single fish.
    """
    rivals = by_group(fits)
    fish = [FittedFish.of(preferred(own)) for own in rivals.values()]
    screened = not any(each.are_means for each in fish)
    single_fish = [each.one_row_per_fish() for each in fish]
    tests: Sequence[SigmoidTest | None] = [None] * len(rivals)
    has_sigmoid_test = (
        fits[0].settings["kind"] == "mass" and fits[0].settings["error"] == "lognormal"
    )
    if sigmoid and screened and has_sigmoid_test and "paic" in fits[0].statistics:
        by = np.repeat(np.arange(len(fish)), [len(age) for age, _ in single_fish])
        age, size = map(np.concatenate, zip(*single_fish, strict=True))
        tests = sigmoid_tests(age, size, by)
    groups = []
    for number, (label, own) in enumerate(rivals.items()):
        mapped = exponents and number < MOST_GROUPS_DETAILED
        group = GrowthGroup(
            label,
            fish[number],
            own,
            screen(*single_fish[number]) if screened else None,
            tests[number],
            exponent_map(preferred(own)) if mapped else None,
            _averages(own, averaging),
        )
        groups.append(group)
    return GrowthAnalysis(fits, groups, averaging)
