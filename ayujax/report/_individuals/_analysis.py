"""Fits to tagged fish with all that a report says about them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ayujax._base._checks import group_rows
from ayujax._base._types import Json
from ayujax.fitting import Fit, preferred
from ayujax.fitting._result._optimum import optimum_of
from ayujax.fitting._result._rivals import by_group
from ayujax.stochastic._describe._forecast import forecast
from ayujax.stochastic._models._growth import IndividualGrowth


class FishForecast(NamedTuple):
    group: str | None
    id: str | None
    age: float
    median: float
    lower: float
    upper: float


@dataclass(frozen=True)
class IndividualGroup:
    label: str | None
    ids: np.ndarray
    age: np.ndarray
    mass: np.ndarray
    fits: Sequence[Fit[IndividualGrowth]]

    @functools.cached_property
    def fish(self) -> dict[str | None, np.ndarray]:
        """The rows of each."""
        return group_rows(self.ids, len(self.age))

    def forecasts(self, at: float) -> list[FishForecast]:
        best = preferred(self.fits)
        if best.status == "not-converged":
            return []
        ahead = {
            name: forecast(best.model, self.age[rows], self.mass[rows], at)
            for name, rows in self.fish.items()
        }
        return [FishForecast(self.label, name, at, *map(float, f)) for name, f in ahead.items()]


@dataclass(frozen=True)
class IndividualAnalysis:
    fits: Sequence[Fit[IndividualGrowth]]
    groups: Sequence[IndividualGroup]
    at: float | None
    forecasts: Sequence[FishForecast]

    def summary(self) -> Json:
        """Return the forecasts as JSON values."""
        return {} if self.at is None else {"forecasts": [row._asdict() for row in self.forecasts]}


def analyse(
    fits: Sequence[Fit[IndividualGrowth]],
    ids: np.ndarray,
    age: np.ndarray,
    mass: np.ndarray,
    by: np.ndarray | None,
    *,
    at: float | None,
) -> IndividualAnalysis:
    """Gather what the report says of `compare`'s fits of these rows, and forecast each fish."""
    rivals = by_group(fits)
    groups = [
        IndividualGroup(label, ids[rows], age[rows], mass[rows], rivals[label])
        for label, rows in group_rows(by, len(age)).items()
    ]
    forecasts = [] if at is None else [row for group in groups for row in group.forecasts(at)]
    return IndividualAnalysis(fits, groups, at, forecasts)


def analyse_fits(fits: Sequence[Fit[IndividualGrowth]]) -> IndividualAnalysis:
    """Do the same from the weighings that the fits hold, with numbers for the fish's tags."""
    groups = []
    for label, rivals in by_group(fits).items():
        (sample,) = optimum_of(preferred(rivals)).problem.samples
        rows = sample.member, sample.place
        mass = np.exp(sample.rows.log_weights[rows])
        groups.append(
            IndividualGroup(label, np.asarray(sample.member), sample.rows.ages[rows], mass, rivals)
        )
    return IndividualAnalysis(fits, groups, None, [])
