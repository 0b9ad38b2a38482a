"""The best rule that a manager can state: an opening day, one effort, and a stock to stop at."""

import math
from typing import NamedTuple

import numpy as np

from ayujax._base._checks import parameter
from ayujax._jax._precision import in_float64
from ayujax.harvest._problem._fishery import Fishery
from ayujax.harvest._problem._utilities import Utility
from ayujax.harvest._scheme._simulate import ConstantEffort
from ayujax.harvest._scheme._solve import (
    check_finite,
    coarse_steps,
    inputs_of,
    plan,
    run_many,
    solve,
    utility_of,
)
from ayujax.harvest._scheme._sweep import ImposedRule, TimeSteps

_TIMES = 121  # at which an opening is tried
_SHARES = 100  # of the most effort
_TIE = 1e-7


class BestRule(NamedTuple):
    """The best simple rule, and its results from the start of the season.

    Attributes:
        rule: The rule's `start`, `effort` and `floor`, ready for `simulate`.
        loss: The share of the equilibrium's value that it gives up. Unless ψ = 0 that can be
            negative, since a rule binds later days, as an equilibrium cannot.
    """

    rule: ConstantEffort
    value: float
    terminal_biomass: float
    catch: float
    loss: float


class _Candidate(NamedTuple):
    """An effort in hundredths of `max_effort`, and a floor in the search's units of fish."""

    shares: int
    units: int


class _BestOpening(NamedTuple):
    """A candidate's best opening day, and its value with that day."""

    value: float
    day: float


class _RuleSearch:
    """The search over efforts and floors. One sweep values every opening day for such a pair."""

    def __init__(self, fishery: Fishery, eta: float, utility: Utility) -> None:
        self.inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), utility)
        self.scheme, self.schedule = plan(fishery, self.inputs, _TIMES)
        self.known = self.inputs.settings.known()
        self.mortality = 0.0 if fishery.mortality is None else float(fishery.mortality)
        steps = coarse_steps(fishery)
        stored = np.linspace(0, steps, len(self.schedule.stored)).round().astype(int)
        self.coarse = TimeSteps.of(stored, steps, fixed=False, short_pieces=self.scheme.uses_mesh)
        self.unit = 10.0 ** math.floor(math.log10(self.known.stock / 100))
        self.most_units = int(self.known.stock / self.unit)
        self.found: dict[_Candidate, _BestOpening] = {}

    def rule(self, candidate: _Candidate, day: float) -> ImposedRule:
        effort = self.known.max_effort * candidate.shares / _SHARES
        return ImposedRule(*map(np.float64, (day, effort, candidate.units * self.unit)))  # type: ignore[arg-type]

    def run(self, rules: list[ImposedRule], schedule: TimeSteps) -> tuple[np.ndarray, ...]:
        inputs = self.inputs._replace(rule=ImposedRule(*np.transpose(rules)))
        stocks, solution = run_many(self.scheme, inputs, inputs.mask("rule"), schedule)
        check_finite(solution)
        return tuple(
            map(np.asarray, (stocks[0], solution.value, solution.terminal_biomass, solution.catch))
        )

    def best_of(self, candidates: list[_Candidate]) -> _Candidate:
        """Return the candidate with the highest value, or the first of those that tie."""
        if new := [
            candidate for candidate in dict.fromkeys(candidates) if candidate not in self.found
        ]:
            start = float(self.known.start)
            stocks, values, *_ = self.run(
                [self.rule(candidate, start) for candidate in new], self.coarse
            )
            waits = self.known.span * self.coarse.stored / self.coarse.steps
            alive = self.known.stock * np.exp(-self.mortality * waits)
            by_day = np.array(
                [
                    [np.interp(x, stocks, row) for x, row in zip(alive, rows, strict=True)]
                    for rows in values
                ]
            )
            by_day *= np.exp(-self.known.d * self.known.kappa * waits)  # enough to rank the days
            for candidate, row in zip(new, by_day, strict=True):
                self.found[candidate] = _BestOpening(row.max(), start + float(waits[row.argmax()]))
        most = max(self.found[candidate].value for candidate in candidates)
        return next(
            candidate
            for candidate in candidates
            if self.found[candidate].value >= most * (1 - _TIE)
        )

    def neighbours(self, candidate: _Candidate, shares: int, units: int) -> list[_Candidate]:
        """Return the candidate and the eight around it, at these distances in effort and floor."""
        efforts = np.clip(candidate.shares + shares * np.array([0, -1, 1]), 1, _SHARES).tolist()
        floors = np.clip(
            candidate.units + units * np.array([0, -1, 1]), 0, self.most_units
        ).tolist()
        return [_Candidate(effort, floor) for floor in floors for effort in efforts]

    def best(self, least_units: int) -> _Candidate:
        """Return the best candidate, from a coarse table and then a shrinking pattern search."""
        floors = np.linspace(0, 0.85 * self.most_units, 6).astype(int).tolist()
        best = self.best_of([_Candidate(e, floor) for floor in floors for e in (12, 30, 55, 100)])
        shares = 16
        units = max(self.most_units // 12, least_units)
        while True:
            better = self.best_of(self.neighbours(best, shares, units))
            if better != best:
                best = better
            elif shares == 1 and units == least_units:
                return self.best_of([best._replace(units=0), best])
            else:
                shares = max(shares // 2, 1)
                units = max(units // 2, least_units)


@in_float64("searching for the best simple rule")
def best_rule(
    fishery: Fishery, *, eta: float, psi: float | None = None, utility: Utility | None = None
) -> BestRule:
    """Return the best rule of the form: open on a day, fish at one effort, stop below a stock.

    It is judged by the value that `solve` gives the equilibrium policy, with the same arguments.
    An effort of 0 means that the fishery is best kept closed.
    """
    utility = utility_of(psi, utility)
    search = _RuleSearch(fishery, eta, utility)
    # On a ladder, floors less than one catch apart can be the same rule.
    rung = 0.0 if search.scheme.uses_mesh else float(search.known.catch)
    candidate = search.best(max(1, math.ceil(rung / search.unit)))
    start = float(fishery.start)
    day = search.found[candidate].day
    day = day if day == start or search.known.span < 30 else max(round(day), start)
    rules = [search.rule(candidate, day), search.rule(_Candidate(0, 0), start)]
    results = np.array(search.run(rules, search.schedule)[1:])[:, :, 0, -1]
    best = int(results[0, 1] >= results[0, 0])
    value, biomass, catch = results[:, best].tolist()
    equilibrium = float(solve(fishery, eta=eta, utility=utility, times=1201).opening.value)
    opens, effort, floor = rules[best]
    rule = ConstantEffort(effort, start=opens, floor=floor)
    return BestRule(rule, value, biomass, catch, 1 - value / equilibrium if equilibrium else 0.0)
