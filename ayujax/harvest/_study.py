"""A policy with all that a report says about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ayujax._checks import assemble
from ayujax.fitting._draws import Interval, central
from ayujax.harvest._calendar import Calendar
from ayujax.harvest._fishery import Fishery
from ayujax.harvest._ladders import PARTIAL_LEVELS
from ayujax.harvest._manager import search_eta
from ayujax.harvest._policy import Opening, Policy
from ayujax.harvest._season import Seasons, simulate
from ayujax.harvest._solve import solve
from ayujax.harvest._uncertain import solve_draws
from ayujax.harvest._utilities import ExponentialUtility, PowerUtility
from ayujax.spectrum import Cohort

_PAPER_ETA = 0.6
_NOTABLE_ERROR = 0.01


@dataclass(frozen=True)
class Uncertainty:
    """95% intervals at the opening, over draws of the cohort."""

    draws: int
    intervals: dict[str, Interval]


@dataclass(frozen=True)
class Study:
    """`grid_error`, for κ < 1, is the share by which twice the levels move the opening results."""

    fishery: Fishery
    calendar: Calendar
    eta: float
    utility: PowerUtility | ExponentialUtility
    policy: Policy
    warnings: list[str]
    grid_error: float | None
    uncertainty: Uncertainty | None
    seasons: Seasons | None
    seed: int

    def summary(self) -> dict[str, Any]:
        """For JSON."""
        opening = self.policy.opening
        found: dict[str, Any] = {
            "value": float(opening.value),
            "terminal_biomass": float(opening.terminal_biomass),
            "initial_effort": float(opening.effort),
            "catch": float(opening.catch),
            "eta": self.eta,
            "psi": float(self.utility.psi),
            "start": self.calendar.start,
            "end": self.calendar.end,
            "steps": self.fishery.steps,
            "levels": self.fishery.levels,
            "warnings": self.warnings,
        }
        if self.grid_error is not None:
            found["grid_error"] = self.grid_error
        if self.uncertainty is not None:
            found["intervals"] = self.uncertainty.intervals
        if self.seasons is not None:
            tallies = {name: getattr(self.seasons, name) for name in ("catch", "biomass", "eggs")}
            found["seed"] = self.seed
            found["simulation"] = {
                "paths": int(self.seasons.catch.n),
                "extinction": self.seasons.extinction,
                **{name: tally.statistics() for name, tally in tallies.items()},
            }
        return found


def study(
    fishery: Fishery,
    calendar: Calendar,
    utility: PowerUtility | ExponentialUtility,
    *,
    eta: float | None,
    target_biomass: float | None,
    cohorts: Cohort | None,
    paths: int,
    seed: int,
) -> Study:
    """Solve at `eta`, or for `target_biomass`. `cohorts` are draws of the fishery's spectrum."""
    warnings = []
    if calendar.extrapolates:
        warnings.append(
            "The season reaches beyond the dates sampled, where the weights are extrapolated."
        )
    if target_biomass is not None:
        eta, miss = search_eta(fishery, target_biomass, None, utility)
        if miss:
            warnings.append(miss)
        elif eta == 0:
            warnings.append("More than the target is left even at eta = 0, so that is the policy.")
    if eta is None:
        eta = _PAPER_ETA
    policy = solve(fishery, eta=eta, utility=utility, times=1201 if fishery.levels <= 4000 else 121)
    error = None
    if fishery.kappa < 1:
        error = _grid_error(fishery, eta, utility, policy.opening)
    if error is not None and error > _NOTABLE_ERROR:
        warnings.append(f"Twice the levels move the results by {error:.1%}. Use more levels.")
    uncertainty = None if cohorts is None else _uncertainty(fishery, cohorts, eta, utility)
    seasons = simulate(fishery, policy, key=seed, paths=paths) if paths else None
    return Study(
        fishery, calendar, eta, utility, policy, warnings, error, uncertainty, seasons, seed
    )


def _grid_error(
    fishery: Fishery, eta: float, utility: PowerUtility | ExponentialUtility, opening: Opening
) -> float:
    levels = 2 * max(fishery.levels, PARTIAL_LEVELS)
    finer = assemble(Fishery, **{**vars(fishery), "levels": levels})
    closer = solve(finer, eta=eta, utility=utility, times=1).opening
    before = np.array([opening.value, opening.terminal_biomass, opening.catch])
    after = np.array([closer.value, closer.terminal_biomass, closer.catch])
    # A result under a thousandth of the value is as good as 0.
    return float(np.max(np.abs(after - before) / np.maximum(after, 1e-3 * after[0])))


def _uncertainty(
    fishery: Fishery, cohorts: Cohort, eta: float, utility: PowerUtility | ExponentialUtility
) -> Uncertainty:
    opening = solve_draws(fishery, cohorts, eta=eta, utility=utility, times=1).opening
    draws = {
        "value": opening.value,
        "terminal_biomass": opening.terminal_biomass,
        "initial_effort": opening.effort,
    }
    intervals = {name: central(values, 0.95) for name, values in draws.items()}
    return Uncertainty(len(opening.value), intervals)
