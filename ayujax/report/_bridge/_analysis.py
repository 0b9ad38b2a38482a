"""The bridges fitted to a season, with the simulations that their report needs."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ayujax._base._types import Json
from ayujax.fitting import Fit, preferred
from ayujax.migration._counts._days import DailyCounts
from ayujax.migration._counts._simulated import (
    PartialCountError,
    partial_count_error,
    simulate_counts,
)
from ayujax.migration._process._bursts import Bursts, BurstStatistics
from ayujax.migration._process._cir_bridge import CIRBridge
from ayujax.migration._process._simulate import Simulation, simulate

_SIMULATED_DAYS = 4000
_PAPERS_STEPS = 10_000
_CHECKED_DAYS = 10_000


def daily_means(time: np.ndarray, values: np.ndarray) -> dict[np.datetime64, float]:
    """Return the mean on each date of the values that are not NaN."""
    known = ~np.isnan(values)
    dates, member = np.unique(time[known].astype("datetime64[D]"), return_inverse=True)
    means = np.bincount(member, values[known]) / np.bincount(member)
    return dict(zip(dates, means, strict=True))


def _bursts_summary(bursts: BurstStatistics) -> Json:
    return {
        name: {**tally.statistics(), "standard_error": tally.standard_error}
        for name, tally in bursts._asdict().items()
    }


def simulation_summary(found: Simulation) -> Json:
    """Return the results of a simulation as a dictionary for JSON."""
    summary = {
        "paths": found.paths,
        "steps": len(found.times) - 1,
        "times": found.times,
        "mean": found.mean,
        "std": found.std,
        "standard_error": found.standard_error,
        "seconds": found.seconds._asdict(),
    }
    if found.bursts:
        summary |= {"bursts": _bursts_summary(found.bursts), "bursts_of": "paths"}
    return summary


class StepCheck(NamedTuple):
    """The mean bursts a day with another number of steps, on which that mean depends.

    `published` is the paper's mean at its own 10,000 steps, if it has one for this bridge and rule.
    """

    steps: int
    paths: int
    mean: float
    standard_error: float
    published: float | None

    @staticmethod
    def of(
        found: Simulation, bridge: CIRBridge, rule: Bursts, seed: int, published: float | None
    ) -> "StepCheck":
        """Simulate some days again with the paper's steps, or with a tenth if `found` had those."""
        steps = _PAPERS_STEPS // (10 if len(found.times) - 1 == _PAPERS_STEPS else 1)
        paths = min(found.paths, _CHECKED_DAYS)
        bursts = simulate(bridge, key=seed, paths=paths, steps=steps, bursts=rule).bursts
        assert bursts
        return StepCheck(steps, paths, bursts.count.mean, bursts.count.standard_error, published)


@dataclass(frozen=True)
class BridgeAnalysis:
    """The days and fits of one group. Whatever follows from its `best` fit needs a `usable` one."""

    days: DailyCounts
    fits: Sequence[Fit[CIRBridge]]
    rule: Bursts
    seed: int
    covariate: Mapping[np.datetime64, float] | None
    _simulated: dict[str, DailyCounts] = field(default_factory=dict)

    @property
    def usable(self) -> list[Fit[CIRBridge]]:
        return [fit for fit in self.fits if fit.status != "not-converged"]

    @property
    def best(self) -> Fit[CIRBridge]:
        return preferred(self.usable)

    @property
    def typical_total(self) -> int:
        return max(1, round(np.median(self.days.totals) / self.days.sampled))

    def simulated_counts(self, fit: Fit[CIRBridge]) -> DailyCounts:
        """Simulate many seasons like the observed one, as the counter would see them."""
        if fit.name not in self._simulated:
            repeats = -(-_SIMULATED_DAYS // len(self.days))
            self._simulated[fit.name] = simulate_counts(
                fit.model, self.days, key=self.seed, repeats=repeats, steps=500
            )
        return self._simulated[fit.name]

    @functools.cached_property
    def bursts(self) -> tuple[BurstStatistics, BurstStatistics]:
        """The bursts in the observed counts, and those in counts simulated from the best fit."""
        return self.days.bursts(self.rule), self.simulated_counts(self.best).bursts(self.rule)

    @functools.cached_property
    def partial_counts(self) -> PartialCountError:
        daylight = max(60, round(self.days.daylight.mean()))
        return partial_count_error(
            self.best.model, key=self.seed, total=self.typical_total, daylight=daylight
        )

    def summary(self) -> Json:
        """Return the analysis as a dictionary for JSON."""
        days = self.days
        found: Json = {
            "group": self.fits[0].group,
            "days": len(days),
            "interval": days.interval,
            "sampled": days.sampled,
            "fish": sum(days.season.values()),
            "outside_daylight": days.outside_daylight,
            "days_left_out": {why: dates.astype(str) for why, dates in days.days_left_out.items()},
        }
        if self.usable:
            observed, simulated = map(_bursts_summary, self.bursts)
            found["bursts"] = {"observed": observed, "model": simulated}
            found["bursts_of"] = "counts"
            found["partial_counts"] = self.partial_counts._asdict()
        return found
