"""The best rule that a manager can state: an opening day, one effort, and a stock to stop at."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ayujax._base._checks import parameter
from ayujax.harvest._problem._daily import DailySettings
from ayujax.harvest._problem._fishery import Fishery, coarsened, daily_of, with_fields
from ayujax.harvest._problem._utilities import Utility
from ayujax.harvest._scheme._evaluate import evaluation
from ayujax.harvest._scheme._host import on_the_host
from ayujax.harvest._scheme._rules import ConstantEffort
from ayujax.harvest._scheme._run import run_many
from ayujax.harvest._scheme._solve import (
    check_finite,
    inputs_of,
    plan,
    solve,
    times_for_advice,
    utility_of,
)

_TIMES = 121  # at which an opening is tried
_SHARES = 100  # of the most effort
_TIE = 1e-7
_MOST_LEVELS = 2048  # that the search stores for each candidate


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

    def __init__(self, fishery: Fishery, eta: Array, utility: Utility) -> None:
        fishery = with_fields(coarsened(fishery), levels=min(fishery.levels, _MOST_LEVELS))
        self.inputs = inputs_of(fishery, eta, utility)
        self.scheme, self.schedule = plan(fishery, self.inputs, _TIMES)
        self.known = self.inputs.settings.known()
        self.unit = 10.0 ** math.floor(math.log10(self.known.stock / 100))
        self.most_units = int(self.known.stock / self.unit)
        self.found: dict[_Candidate, _BestOpening] = {}
        self.waits = self.known.span * self.schedule.stored / fishery.steps
        mortality = 0.0 if fishery.mortality is None else float(fishery.mortality)
        self.alive = self.known.stock * np.exp(-mortality * self.waits)
        self.discount = self._discount(fishery)

    def _discount(self, fishery: Fishery) -> np.ndarray:
        """Return the share of the value that outlasts natural catastrophes until each opening day.

        That is enough to rank the days. A closed day loses a little more, so that the rule opens
        when the fishery does.
        """
        daily = daily_of(fishery) or DailySettings(None, None, None)
        d = np.broadcast_to(self.known.d if daily.d is None else daily.d, fishery.steps)
        catastrophes = np.append(0, np.cumsum(d)) * self.known.span / fishery.steps
        discount = np.exp(-self.known.kappa * catastrophes)
        if daily.max_effort is not None:
            discount[:-1] *= np.where(daily.max_effort > 0, 1, 0.999)
        return discount[self.schedule.stored]

    def rule(self, candidate: _Candidate, day: float) -> ConstantEffort:
        effort = self.known.max_effort * candidate.shares / _SHARES
        return ConstantEffort(effort, start=day, floor=candidate.units * self.unit)

    def _values(self, candidates: list[_Candidate]) -> np.ndarray:
        """Return the value of each candidate (rows) with each opening day (columns)."""
        rules = [self.rule(candidate, float(self.known.start)) for candidate in candidates]
        inputs = self.inputs._replace(rule=jax.tree.map(lambda *each: np.stack(each), *rules))
        stocks, solution = run_many(self.scheme, inputs, inputs.mask("rule"), self.schedule)
        check_finite(solution)
        on_opening = [
            [np.interp(x, stocks[0], row) for x, row in zip(self.alive, rows, strict=True)]
            for rows in np.asarray(solution.value)
        ]
        return np.array(on_opening) * self.discount

    def best_of(self, candidates: list[_Candidate]) -> _Candidate:
        """Return the candidate with the highest value, or the first of those that tie."""
        if new := [each for each in dict.fromkeys(candidates) if each not in self.found]:
            for candidate, row in zip(new, self._values(new), strict=True):
                day = float(self.known.start + self.waits[row.argmax()])
                self.found[candidate] = _BestOpening(row.max(), day)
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


@on_the_host("searching for the best simple rule")
def best_rule(
    fishery: Fishery, *, eta: float, psi: float | None = None, utility: Utility | None = None
) -> BestRule:
    """Return the best rule of the form: open on a day, fish at one effort, stop below a stock.

    Its results are those of `evaluate`, and its loss is against `solve`, with the same arguments.
    An effort of 0 means that the fishery is best kept closed.

    Args:
        fishery: The stock, its growth and the season.
        eta, psi, utility: As for `solve`.

    Returns:
        The `rule`, which is a `ConstantEffort`; its `value`, `terminal_biomass` and `catch`, in the
        cohort's unit of weight; and its `loss`, as a share of the equilibrium's value.
    """
    utility = utility_of(psi, utility)
    inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), utility)
    search = _RuleSearch(fishery, inputs.eta, utility)
    # On a ladder, floors less than one catch apart can be the same rule.
    rung = 0.0 if search.scheme.uses_mesh else float(search.known.catch)
    candidate = search.best(max(1, math.ceil(rung / search.unit)))
    start = float(fishery.start)
    day = search.found[candidate].day
    day = day if day == start or search.known.span < 30 else max(round(day), start)
    rules = [search.rule(_Candidate(0, 0), start), search.rule(candidate, day)]
    results = [evaluation(fishery, inputs, rule, _TIMES) for rule in rules]
    best = int(results[1].value > results[0].value)
    value, biomass, catch = map(float, results[best])
    policy = solve(fishery, eta=eta, utility=utility, times=times_for_advice(fishery))
    equilibrium = float(policy.opening.value)
    loss = 1 - value / equilibrium if equilibrium else 0.0
    return BestRule(rules[best], value, biomass, catch, loss)
