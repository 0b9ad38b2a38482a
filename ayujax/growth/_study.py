"""Growth fits with all that a report says about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ayujax._checks import group_rows
from ayujax._types import Json
from ayujax.fitting import Fit, average, preferred
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.growth._curve import GrowthCurve
from ayujax.growth._exponents import ExponentMap, exponent_map
from ayujax.growth._screening import Screening, SigmoidTest, screen, sigmoid_tests


class Averaging(NamedTuple):
    ages: Sequence[float]
    level: float
    seed: int


class Average(NamedTuple):
    age: float
    size: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Group:
    """`averages` is empty if none was asked for, or no fit can be ranked."""

    label: str | None
    age: np.ndarray
    size: np.ndarray
    fits: Sequence[Fit[GrowthCurve]]
    screening: Screening | None
    sigmoid: SigmoidTest | None
    exponents: ExponentMap | None
    averages: Sequence[Average]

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
class Study:
    fits: Sequence[Fit[GrowthCurve]]
    groups: Sequence[Group]
    averaging: Averaging

    def summary(self) -> Json:
        """For JSON."""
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


def study(
    fits: Sequence[Fit[GrowthCurve]],
    age: np.ndarray,
    size: np.ndarray,
    by: np.ndarray | None,
    *,
    screened: bool,
    exponents: bool,
    averaging: Averaging,
) -> Study:
    """`fits` are `compare`'s of these rows. The paper's screening is for rows of single fish."""
    rivals = by_group(fits)
    settings = fits[0].settings
    tests: Sequence[SigmoidTest | None] = [None] * len(rivals)
    if screened and settings["kind"] == "mass" and settings["error"] == "lognormal":
        tests = sigmoid_tests(age, size, by)
    groups = []
    for number, (label, rows) in enumerate(group_rows(by, len(age)).items()):
        mapped = exponents and number < MOST_GROUPS_DETAILED
        group = Group(
            label,
            age[rows],
            size[rows],
            rivals[label],
            screen(age[rows], size[rows]) if screened else None,
            tests[number],
            exponent_map(preferred(rivals[label])) if mapped else None,
            _averages(rivals[label], averaging),
        )
        groups.append(group)
    return Study(fits, groups, averaging)
