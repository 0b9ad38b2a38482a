"""A policy with its intervals, its simple rule, and what it depends on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ayujax._base._checks import parameter, whole_number
from ayujax._base._hooks import Displayed
from ayujax._base._text import aligned, between, measured
from ayujax._jax._random_keys import Key
from ayujax._jax._threads import on_cores
from ayujax.fitting._inference._draws import Draws, Interval
from ayujax.harvest._advice._rule import BestRule, best_rule
from ayujax.harvest._advice._sensitivity import Response, responses_of
from ayujax.harvest._advice._uncertainty import cohort_tables, error_sources, opening_draws
from ayujax.harvest._problem._calendar import Calendar
from ayujax.harvest._problem._fishery import Fishery, fit_of
from ayujax.harvest._problem._utilities import Utility
from ayujax.harvest._scheme._host import on_the_host
from ayujax.harvest._scheme._policy import Policy
from ayujax.harvest._scheme._solve import inputs_of, plan, solve, times_for_advice, utility_of
from ayujax.spectrum import Cohort

_NO_ERRORS = (
    "The fit has no standard errors for all its parameters, so the cohort is taken as exact. Save "
    "it with --intervals bootstrap to carry its uncertainty through."
)
_TO_MEASURE = {
    "count": "a closer count of the fish",
    "survival": "measuring survival from the run to the opening",
    "growth": "weighing fish on more dates",
}


@dataclass(frozen=True, repr=False, eq=False)
class Advice(Displayed):
    """A policy, how sure its results are, and what to measure next.

    Attributes:
        policy: The equilibrium at the estimates.
        intervals: The interval of each field of `policy.opening`, over `draws` draws of the cohort
            and the stock. It is empty if neither has a known error.
        doubts: The standard deviation of "value", "terminal_biomass" and "catch" that comes from
            each of "count", "survival" and "growth", largest first.
        rule, sensitivity: The results of `best_rule` and `sensitivity`, unless the advice is brief.
            A large grid gets its derivatives from a coarser one, to within a few percent.
    """

    fishery: Fishery
    policy: Policy
    level: float
    draws: int
    intervals: Mapping[str, Interval]
    doubts: Mapping[str, Mapping[str, float]]
    rule: BestRule | None
    sensitivity: Mapping[str, Response]
    warnings: tuple[str, ...]
    _eta: float
    _utility: Utility
    _key: Key

    def summary(self) -> str:
        """Return the advice as readable text."""
        lines = (
            [rule_in_words(self.fishery, self.fishery._provenance.calendar, self.rule)]
            if self.rule
            else []
        )
        rows = [["equilibrium", "estimate", f"{self.level:.0%} interval" * bool(self.intervals)]]
        rows += [[name, *formatted_result(self, name)] for name in self.policy.opening._fields]
        lines += ["", aligned(rows), "", *filter(None, [next_step(self)])]
        if assumed := [f"{name} = {value:g}" for name, value in self.fishery.assumptions.items()]:
            lines.append(f"Assumed, as for the paper's ayu: {', '.join(assumed)}.")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)]).strip()

    def __repr__(self) -> str:
        return self.summary()


def formatted_result(advice: Advice, name: str) -> tuple[str, str]:
    """Return an opening result and its interval as text, to the digits that the interval allows."""
    value = float(getattr(advice.policy.opening, name))
    if name not in advice.intervals:
        return measured(value, value / 10), ""
    lower, upper = advice.intervals[name]
    error = max((upper - lower) / 4, value / 100)
    return measured(value, error), between(lower, upper, error)


def rule_in_words(fishery: Fishery, calendar: Calendar, best: BestRule) -> str:
    """State the rule as a manager would publish it, and what it costs."""
    rule = best.rule
    if rule.effort == 0:
        words = "Keep the fishery closed."
    else:
        stop = (
            f"stop below {float(rule.floor):,.10g} fish"
            if rule.floor
            else "fish until the season ends"
        )
        opening = calendar.in_words(float(rule.start))
        limit = ", where the day's limit allows" if callable(fishery.max_effort) else ""
        words = f"Open on {opening} at {rule.effort:#.2g} visits a day{limit}; {stop}."
    if abs(best.loss) < 5e-4:
        return f"{words} That is within 0.05% of the value of the equilibrium policy."
    if best.loss > 0:
        return f"{words} That loses {best.loss:.1%} of the value of the equilibrium policy."
    return (
        f"{words} If it is kept to, that is worth {-best.loss:.1%} more than the equilibrium "
        "policy, which cannot bind later days."
    )


def next_step(advice: Advice) -> str:
    """Say which uncertainty matters most, or nothing if there is only one."""
    leads = {}
    for result in ("value", "terminal_biomass"):
        doubts = advice.doubts.get(result, {})
        variances = np.square(list(doubts.values()))
        if len(doubts) > 1 and variances.any():
            leads[result] = _TO_MEASURE[next(iter(doubts))], variances[0] / variances.sum()
    if "value" not in leads:
        return ""
    action, share = leads["value"]
    words = f"Most would be gained by {action}: that is {share:.0%} of the variance of the value."
    other, share = leads.get("terminal_biomass", (action, share))
    if other != action:
        words += f" For the surviving biomass it is {other} ({share:.0%})."
    return words


@on_the_host("working out the harvest advice")
def advise(
    fishery: Fishery,
    *,
    eta: float,
    psi: float | None = None,
    utility: Utility | None = None,
    cohorts: Draws | Cohort | None = None,
    level: float = 0.95,
    draws: int = 200,
    brief: bool = False,
    key: Key = 0,
) -> Advice:
    """Return the equilibrium policy with intervals, the best simple rule, and the sensitivities.

    A fishery made from a fit brings the cohort's uncertainty, and one made with a `Stock` that of
    the stock. Every draw of the two is solved anew, so an interval is for what the equilibrium
    would be if they were known. It holds neither the luck of a season (see `simulate`) nor any
    doubt about the other settings.

    Args:
        fishery: The stock, its growth and the season.
        eta, psi, utility: As for `solve`.
        cohorts: A bootstrap or posterior of the cohort, in place of its fit's standard errors.
        level: The probability of each interval.
        draws: How many draws of the cohort and the stock to solve.
        brief: Whether to leave out the rule and the sensitivities, which take most of the time.
        key: A JAX key, or a whole-number seed.

    Returns:
        An `Advice`, which holds the `policy`, its `intervals`, the `doubts` that make them wide,
        the `rule` and the `sensitivity`. Printing it gives the finding.
    """
    tail = (1 - float(parameter("level", level, above=0, below=1))) / 2
    draws = whole_number("draws", draws, least=20, most=100_000)
    utility = utility_of(psi, utility)
    inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), utility)
    times = times_for_advice(fishery)
    plan(fishery, inputs, times)  # which refuses too large a grid before any work starts
    jobs: list[Callable[[], Any]] = [  # side by side, as most of their time is spent compiling
        lambda: {} if brief else responses_of(fishery, eta, utility, rough=True),
        lambda: None if brief else best_rule(fishery, eta=eta, utility=utility),
        lambda: solve(fishery, eta=eta, utility=utility, times=times),
    ]
    responses, rule, policy = on_cores(lambda job: job(), jobs)
    tables = cohort_tables(fishery, inputs, cohorts, draws, key)
    spread = opening_draws(fishery, inputs, policy.opening, tables, draws, key)
    intervals = {}
    doubts = {}
    if spread is not None:
        ends = np.quantile(spread.draws, [tail, 1 - tail], axis=1, method="weibull").T.tolist()
        intervals = dict(zip(spread.draws._fields, map(Interval._make, ends), strict=True))
        doubts = error_sources(fishery, spread)
    unknown = tables is None and fit_of(fishery) is not None
    return Advice(
        fishery,
        policy,
        level,
        0 if spread is None else len(spread.draws.value),
        intervals,
        doubts,
        rule,
        responses,
        fishery.warnings + (_NO_ERRORS,) * unknown,
        float(eta),
        utility,
        key,
    )
