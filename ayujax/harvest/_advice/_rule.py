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
    preferences,
    run_many,
    solve,
)
from ayujax.harvest._scheme._sweep import ImposedRule, TimeSteps

_TIMES = 121  # at which an opening is tried
_SHARES = 100  # of the most effort
_TIE = 1e-7


class BestRule(NamedTuple):
    """A rule, and its results from the start of the season.

    Attributes:
        rule: Its `start`, `effort` and `floor`, ready for `simulate`.
        loss: The share of the equilibrium's value that it gives up. Unless ψ = 0 that can be
            negative, since a rule binds later days, as an equilibrium cannot.
    """

    rule: ConstantEffort
    value: float
    terminal_biomass: float
    catch: float
    loss: float


class _Trial(NamedTuple):
    """Effort and floor, in whole units."""

    shares: int
    units: int


class _Found(NamedTuple):
    value: float
    day: float


class _Search:
    """One backward sweep under an effort and a floor gives the value of every opening day."""

    def __init__(self, fishery: Fishery, eta: float, utility: Utility) -> None:
        self.inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), utility)
        self.scheme, self.schedule = plan(fishery, self.inputs, _TIMES)
        self.known = self.inputs.settings.known()
        self.mortality = 0.0 if fishery.mortality is None else float(fishery.mortality)
        steps = coarse_steps(fishery)
        stored = np.linspace(0, steps, len(self.schedule.stored)).round().astype(int)
        self.coarse = TimeSteps.of(stored, steps, fixed=False, brief=self.scheme.drifts)
        self.unit = 10.0 ** math.floor(math.log10(self.known.stock / 100))
        self.most_units = int(self.known.stock / self.unit)
        self.found: dict[_Trial, _Found] = {}

    def rule(self, trial: _Trial, day: float) -> ImposedRule:
        effort = self.known.max_effort * trial.shares / _SHARES
        return ImposedRule(*map(np.float64, (day, effort, trial.units * self.unit)))  # type: ignore[arg-type]

    def run(self, rules: list[ImposedRule], schedule: TimeSteps) -> tuple[np.ndarray, ...]:
        inputs = self.inputs._replace(rule=ImposedRule(*np.transpose(rules)))
        stocks, maps = run_many(self.scheme, inputs, inputs.marking("rule"), schedule)
        check_finite(maps)
        return tuple(map(np.asarray, (stocks[0], maps.value, maps.terminal_biomass, maps.catch)))

    def best_of(self, trials: list[_Trial]) -> _Trial:
        """Among those that tie, the first."""
        if new := [trial for trial in dict.fromkeys(trials) if trial not in self.found]:
            start = float(self.known.start)
            stocks, values, *_ = self.run([self.rule(trial, start) for trial in new], self.coarse)
            waits = self.known.span * self.coarse.stored / self.coarse.steps
            alive = self.known.stock * np.exp(-self.mortality * waits)
            by_day = np.array(
                [
                    [np.interp(x, stocks, row) for x, row in zip(alive, rows, strict=True)]
                    for rows in values
                ]
            )
            by_day *= np.exp(-self.known.d * self.known.kappa * waits)  # enough to rank the days
            for trial, row in zip(new, by_day, strict=True):
                self.found[trial] = _Found(row.max(), start + float(waits[row.argmax()]))
        most = max(self.found[trial].value for trial in trials)
        return next(trial for trial in trials if self.found[trial].value >= most * (1 - _TIE))

    def around(self, trial: _Trial, shares: int, units: int) -> list[_Trial]:
        efforts = np.clip(trial.shares + shares * np.array([0, -1, 1]), 1, _SHARES).tolist()
        floors = np.clip(trial.units + units * np.array([0, -1, 1]), 0, self.most_units).tolist()
        return [_Trial(effort, floor) for floor in floors for effort in efforts]

    def best(self, least_units: int) -> _Trial:
        """A coarse table, and then a pattern search with ever shorter steps."""
        floors = np.linspace(0, 0.85 * self.most_units, 6).astype(int).tolist()
        best = self.best_of([_Trial(e, floor) for floor in floors for e in (12, 30, 55, 100)])
        shares = 16
        units = max(self.most_units // 12, least_units)
        while True:
            better = self.best_of(self.around(best, shares, units))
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
    """The best rule of the form: open on a day, fish at one effort, stop below a stock.

    It is judged by the value that `solve` gives the equilibrium policy, with the same arguments.
    An effort of 0 means that the fishery is best kept closed.
    """
    utility = preferences(psi, utility)
    search = _Search(fishery, eta, utility)
    # On a ladder, floors less than one catch apart can be the same rule.
    rung = 0.0 if search.scheme.drifts else float(search.known.catch)
    trial = search.best(max(1, math.ceil(rung / search.unit)))
    start = float(fishery.start)
    day = search.found[trial].day
    day = day if day == start or search.known.span < 30 else max(round(day), start)
    rules = [search.rule(trial, day), search.rule(_Trial(0, 0), start)]
    results = np.array(search.run(rules, search.schedule)[1:])[:, :, 0, -1]
    best = int(results[0, 1] >= results[0, 0])
    value, biomass, catch = results[:, best].tolist()
    equilibrium = float(solve(fishery, eta=eta, utility=utility, times=1201).opening.value)
    opens, effort, floor = rules[best]
    rule = ConstantEffort(effort, start=opens, floor=floor)
    return BestRule(rule, value, biomass, catch, 1 - value / equilibrium if equilibrium else 0.0)
