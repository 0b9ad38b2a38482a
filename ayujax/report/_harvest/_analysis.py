"""The computations behind a harvest report: the advice, the grid's error and simulated seasons."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._types import Json
from ayujax.harvest._advice._advise import Advice, advise
from ayujax.harvest._advice._trade_off import search_eta
from ayujax.harvest._grid._ladders import PARTIAL_LEVELS
from ayujax.harvest._grid._mesh import LEVELS
from ayujax.harvest._problem._calendar import Calendar
from ayujax.harvest._problem._daily import ClosedPeriods
from ayujax.harvest._problem._fishery import Fishery, uses_mesh, with_fields
from ayujax.harvest._problem._provenance import EGGS_PER_GRAM
from ayujax.harvest._problem._utilities import ExponentialUtility, PowerUtility
from ayujax.harvest._scheme._policy import Opening
from ayujax.harvest._scheme._simulate import Seasons, simulate
from ayujax.harvest._scheme._solve import solve

_PAPER_ETA = 0.6
_NOTABLE_ERROR = 0.01
_KEYS = {"effort": "initial_effort"}


@dataclass(frozen=True)
class HarvestRequest:
    """The options of the harvest command. `given` names the settings that its user chose."""

    eta: float | None
    target_biomass: float | None
    utility: PowerUtility | ExponentialUtility
    given: Collection[str]
    eggs_per_gram: float | None
    females: float
    level: float
    brief: bool
    paths: int
    seed: int


@dataclass(frozen=True)
class HarvestAnalysis:
    """Everything that a harvest report shows.

    `grid_error` is the share by which twice the levels move the opening results, if the grid has
    any error.
    """

    advice: Advice
    calendar: Calendar
    unit: str
    utility: PowerUtility | ExponentialUtility
    assumptions: Mapping[str, float]
    warnings: list[str]
    grid_error: float | None
    seasons: Seasons | None
    seed: int | str

    @staticmethod
    def of(advice: Advice, unit: str) -> "HarvestAnalysis":
        """Wrap advice that was computed in Python, and compute nothing more."""
        utility, fishery = advice._utility, advice.fishery
        if not isinstance(utility, PowerUtility | ExponentialUtility):
            raise InputError("A report cannot describe a utility of your own. Print the advice.")
        seed = advice._key if isinstance(advice._key, int) else "(a JAX key)"
        given = advice, fishery._provenance.calendar, unit, utility, fishery.assumptions
        return HarvestAnalysis(*given, list(advice.warnings), None, None, seed)

    @property
    def eta(self) -> float:
        return self.advice._eta

    @property
    def closures(self) -> list[list[float]]:
        """The days on which each closed period begins and ends."""
        limit = self.advice.fishery.max_effort
        if not isinstance(limit, ClosedPeriods):
            return []
        return np.column_stack([limit.closes, limit.reopens]).tolist()

    def summary(self) -> Json:
        """Return the results as the command's JSON object."""
        fishery = self.advice.fishery
        opening = self.advice.policy.opening
        found: Json = {
            **{_KEYS.get(name, name): float(value) for name, value in opening._asdict().items()},
            "eta": self.eta,
            "psi": float(self.utility.psi),
            "start": float(fishery.start),
            "end": float(fishery.end),
            "stock": float(fishery.stock),
            "steps": fishery.steps,
            "levels": fishery.levels,
            "assumptions": self.assumptions,
            **self._advice_summary(),
        }
        if self.closures:
            found["closed"] = self.closures
        if self.grid_error is not None:
            found["grid_error"] = self.grid_error
        if seasons := self.seasons:
            catch = seasons.catch.statistics()
            found["seed"] = self.seed
            found["simulation"] = {
                "paths": int(seasons.catch.n),
                "extinction": seasons.extinction,
                "catch": catch,
                "biomass": seasons.biomass.statistics(),
                "eggs": seasons.eggs.statistics() if seasons.eggs else dict.fromkeys(catch),
            }
        return found

    def _advice_summary(self) -> Json:
        advice = self.advice
        found: Json = {}
        if advice.intervals:
            found["intervals"] = {_KEYS.get(n, n): ends for n, ends in advice.intervals.items()}
            found |= {"level": advice.level, "doubts": advice.doubts, "seed": self.seed}
        if best := advice.rule:
            rule = best.rule
            found["rule"] = best._asdict() | {
                "start": rule.start,
                "date": self.calendar.date(float(rule.start)) or None,
                "effort": rule.effort,
                "floor": rule.floor,
            }
            del found["rule"]["rule"]
            found["sensitivity"] = {n: row._asdict() for n, row in advice.sensitivity.items()}
        return found


def _eta(fishery: Fishery, request: HarvestRequest) -> tuple[float, list[str]]:
    """Return the η that was given or that meets the target, and any warning about it."""
    if request.target_biomass is None:
        return _PAPER_ETA if request.eta is None else request.eta, []
    eta, warning = search_eta(fishery, request.target_biomass, None, request.utility)
    if not warning and eta == 0:
        warning = "More than the target is left even at eta = 0, so that is the policy."
    return eta, [warning] if warning else []


def _assumptions(fishery: Fishery, request: HarvestRequest) -> dict[str, float]:
    found = fishery.assumptions
    if request.eta is None and request.target_biomass is None:
        found["eta"] = _PAPER_ETA
    if request.paths and request.eggs_per_gram is None and fishery._provenance.fit is None:
        found["eggs_per_gram"] = EGGS_PER_GRAM
    return {name: value for name, value in found.items() if name not in request.given}


def _year_warnings(fishery: Fishery, calendar: Calendar) -> Iterator[str]:
    """Yield a warning if a published cohort is fished after its year. A fit has its own warning."""
    if fishery._provenance.fit is None and calendar.is_in_later_year(float(fishery.end)):
        yield (
            f"The season ends on {calendar.date(float(fishery.end))}, but this cohort is of "
            f"{calendar.date(0)[:4]}. Its weights are extrapolated, and no young fish join it. "
            "Check the year, or give the date as MM-DD."
        )


def analyse(
    fishery: Fishery, calendar: Calendar, unit: str, request: HarvestRequest
) -> HarvestAnalysis:
    """Compute all that the harvest command reports."""
    utility = request.utility
    eta, warnings = _eta(fishery, request)
    advice = advise(
        fishery,
        eta=eta,
        utility=utility,
        level=request.level,
        brief=request.brief,
        key=request.seed,
    )
    error = None
    if fishery.kappa < 1 or uses_mesh(fishery):
        error = _grid_error(fishery, eta, utility, advice.policy.opening)
    if error is not None and error > _NOTABLE_ERROR:
        warnings.append(f"Twice the levels move the results by {error:.1%}. Use more levels.")
    seasons = None
    if request.paths:
        seasons = simulate(
            fishery,
            advice.policy,
            key=request.seed,
            paths=request.paths,
            eggs_per_gram=request.eggs_per_gram,
            females=request.females,
        )
    assumed = _assumptions(fishery, request)
    warnings = [*advice.warnings, *_year_warnings(fishery, calendar), *warnings]
    return HarvestAnalysis(
        advice, calendar, unit, utility, assumed, warnings, error, seasons, request.seed
    )


def _grid_error(
    fishery: Fishery, eta: float, utility: PowerUtility | ExponentialUtility, opening: Opening
) -> float:
    """Return the largest relative change in an opening result when the levels are doubled."""
    levels = 2 * max(fishery.levels, LEVELS if uses_mesh(fishery) else PARTIAL_LEVELS)
    finer = with_fields(fishery, levels=levels)
    closer = solve(finer, eta=eta, utility=utility, times=1).opening
    before = np.array([opening.value, opening.terminal_biomass, opening.catch])
    after = np.array([closer.value, closer.terminal_biomass, closer.catch])
    # A result under a thousandth of the value is as good as 0.
    return float(np.max(np.abs(after - before) / np.maximum(after, 1e-3 * after[0])))
