"""New weighings, in the place of those that a cohort was fitted to."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import Column
from ayujax.fitting._likelihood._arguments import Arguments, Arrays
from ayujax.fitting._likelihood._base import Table
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.fitting._solve._problem import Problem
from ayujax.spectrum._likelihood._day_effect import DayEffectLikelihood, by_days
from ayujax.spectrum._likelihood._days import DayEffects, DayResiduals
from ayujax.spectrum._likelihood._sampler import UNIT, redrawn
from ayujax.spectrum._likelihood._weighings import Weighings
from ayujax.spectrum._prepare._rows import SizeSums, rows_of
from ayujax.spectrum._solve._forced import ForcedSpace
from ayujax.spectrum._solve._hints import CohortSpace


@dataclass(frozen=True, eq=False)
class CohortArguments(Arguments):
    """The arrays that a cohort's `fit.solve` takes: its time, mass and count.

    Attributes:
        day_analysis: The residuals and variances of every group's days, if this group's differ.
        group: This group's place among those.
        period: If the rows are of several sites, the distance between sites on their common axis
            of time. The column "site" then numbers them.
    """

    kind: str = "mass"
    day_analysis: tuple[DayResiduals, DayEffects] | None = None
    group: int = 0
    period: float | None = None

    frozen = (
        *("count", "by", "curve", "spectrum", "method", "sigma", "kind", "day_effect"),
        *("water", "site", "response"),
    )

    @property
    def offered(self) -> Collection[str]:
        return ["time", "mass", *["count"] * (self.kind == "mass")]

    @property
    def _between(self) -> float:
        return 0.0 if self.day_analysis is None else self.day_analysis[1].between.item(self.group)

    def joined(self, groups: Sequence[Self]) -> Self | None:
        """Join groups. The result has the largest effect of the day, and counts if any has them."""
        most = max(groups, key=lambda group: group._between)
        if any("count" in group.columns for group in groups):
            groups = [
                dataclasses.replace(
                    group, columns={"count": np.ones(group.length), **group.columns}
                )
                for group in groups
            ]
        return Arguments.joined(dataclasses.replace(most, columns=groups[0].columns), groups)

    def can_resize(self, sample: Sample) -> bool:
        return self.period is None

    def _times(self, columns: Mapping[str, Column]) -> Column:
        day = columns["time"]
        if self.period is None:
            return day
        at_site = (day >= 0) & (day < self.period)
        return namespace_of(day).where(at_site, day + self.period * columns["site"], np.nan)

    @np.errstate(all="ignore")  # an impossible weight is flagged, as a search that failed
    def rows_of(self, sample: Sample, columns: Mapping[str, Column]) -> SizeSums:
        fish = columns.get("count", np.ones(len(sample)))
        return rows_of(self._times(columns), columns["mass"] / fish, fish)

    def drawn(self, sample: Sample) -> Collection[str]:
        return ("mass",)

    def columns_of(self, sample: Sample, rows: SizeSums) -> dict[str, Column]:
        xp = namespace_of(rows)
        return {"mass": xp.asarray(rows.total) * xp.asarray(rows.fish)}

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Column]:
        ((models, own),) = simulator.pieces
        if self.day_analysis is not None and self._between > 0:
            if samples[0].group.any():
                raise InputError(
                    "These days differ, by an amount that covariates or shared parameters change. "
                    "Simulate the fit without those, or fit it with day_effect=True and then refit "
                    "that with covariates."
                )
            effects = select(self.day_analysis[1], [self.group])
            own = {"within": effects.within, "between": effects.between}
        return super().simulated(samples, design, simulator._replace(pieces=[(models, own)]))

    def redrawn(
        self, problem: Problem, rng: np.random.Generator, draws: int
    ) -> tuple[Table, str] | None:
        # A refit has another search space, and its days have not been examined.
        if self.day_analysis is None or not isinstance(problem.space, CohortSpace | ForcedSpace):
            return None
        days, effects = select(self.day_analysis, self.group)
        law = cast(Weighings, problem.likelihood).law
        return redrawn(problem.samples[0], law, days, effects, rng, draws), UNIT


@dataclass(frozen=True, eq=False)
class DayEffectArguments(CohortArguments):
    """The same arrays for a model with the day's effect, whose sample has a row for each date."""

    def joined(self, groups: Sequence[Self]) -> None:
        return None

    def _by_fish(self, sample: Sample) -> Sample:
        likelihood = cast(DayEffectLikelihood, sample.likelihood)
        _, day = np.unique(self._times(self.columns)[self.source], return_inverse=True)
        fish = Sample(Weighings(likelihood.law), None, sample.group[day])
        rows = self.rows_of(fish, select(dict(self.columns), self.source))
        return Sample(fish.likelihood, rows, fish.group)

    def weighted(
        self, samples: Sequence[Sample], arrays: Arrays, row_weights: ArrayLike | None
    ) -> list[tuple[Sample, Column]]:
        """Apply the weights of the call's rows, by putting them into each date's sums."""
        if is_traced(arrays.get("time")):
            raise InputError(
                "With day_effect=True the times decide which fish share a day, so they cannot be "
                "traced. Give time as a NumPy array that your function closes over."
            )
        ((fish, weights),) = super().weighted([self._by_fish(samples[0])], arrays, row_weights)
        rows = SizeSums(*fish.rows[:2], *(weights * column for column in fish.rows[2:]))
        days = by_days(Sample(fish.likelihood, rows, fish.group))
        return [(days, days.weights)]

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Column]:
        return super().simulated([self._by_fish(samples[0])], design, simulator)
