"""A harvest study in words, tables and figures."""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ayujax import report
from ayujax._base._checks import assemble
from ayujax._base._errors import check_choice
from ayujax._base._text import measured
from ayujax.harvest import Fishery, PowerUtility, trade_off
from ayujax.harvest._advice._advise import Advice, rule_in_words, shown
from ayujax.harvest._problem._fishery import drifts, settings_of
from ayujax.harvest._scheme._season import Seasons
from ayujax.harvest._scheme._solve import coarse_steps
from ayujax.report._document._blocks import (
    Axis,
    Block,
    Caution,
    Grid,
    Heading,
    Outcome,
    Part,
    Sheet,
    Text,
)
from ayujax.report._document._fits import picture
from ayujax.report._harvest import _advice as _harvest_advice
from ayujax.report._harvest._analysis import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS_FOR_A_CURVE = 4 * 10**6


def blocks(study: Study, said: Collection[str] = ()) -> Iterator[Block]:
    """Without the warnings that were `said` already."""
    yield from (Part.FINDING, *_finding(study))
    yield from (Part.TRUST, _trust(study))
    yield from (Caution(warning) for warning in study.warnings if warning not in said)
    yield from _harvest_advice.assumptions(study)
    yield from (Part.ESTIMATES, *_estimates(study), _efforts(study))
    header = ["date", "day", "stock", "effort", "value", "terminal_biomass"]
    yield Sheet("policy", header, _policy_rows(study))
    yield from _harvest_advice.responses(study)
    if study.seasons is not None:
        yield from (Part.DIAGNOSTICS, *_simulated(study.seasons, study.unit))
    yield from _pictures(study)
    yield from (Part.METHODS, Text(_harvest_advice.methods(study)))


def outcome(advice: Advice, units: Mapping[str, str]) -> Outcome:
    for name in units:
        check_choice("quantity with a unit named", name, ["mass"])
    study = Study.of(advice, units.get("mass", ""))
    return Outcome("Harvest policy", list(blocks(study)), study.summary())


def _when(study: Study, day: float) -> str:
    date = study.calendar.date(day)
    return f"day {day:g} ({date})" if date else f"day {day:g}"


def _quantity(study: Study, name: str) -> str:
    value, interval = shown(study.advice, name)
    told = f"({study.advice.level:.0%} interval {interval})" if interval else ""
    return " ".join(filter(None, [value, study.unit, told]))


def _map(study: Study, quantity: Any, ax: "Axes") -> None:
    report.plot_policy(study.advice.policy, quantity, ax=ax)
    if study.calendar.origin is not None:
        ax.set_xlabel(f"days from {study.calendar.origin}")


def _finding(study: Study) -> Iterator[Block]:
    advice = study.advice
    fishery = advice.fishery
    start, end = (study.calendar.in_words(float(day)) for day in (fishery.start, fishery.end))
    neutral = isinstance(study.utility, PowerUtility) and study.utility.psi == 0
    left = "a surviving biomass of" if neutral else "survivors worth a sure biomass of"
    words = (
        f"With {float(fishery.stock):,.0f} fish from {start} to {end}, the equilibrium policy is "
        f"expected to catch {_quantity(study, 'catch')} and to leave {left} "
        f"{_quantity(study, 'terminal_biomass')}."
    )
    if advice.rule:
        words += f" The best simple rule: {rule_in_words(study.calendar, advice.rule)}"
    yield Text(words)

    def effort(ax: "Axes") -> None:
        from ayujax.report._harvest._figures import mark_rule

        _map(study, "effort", ax)
        if advice.rule and advice.rule.rule.effort:
            mark_rule(advice.rule.rule, float(fishery.end), float(fishery.stock), ax)

    caption = "The equilibrium effort. Find today's date and stock, and read how often to fish."
    yield picture("effort", caption, {0: effort})


def _trust(study: Study) -> Text:
    advice = study.advice
    words = "No error is known for the stock or the cohort, so there are no intervals."
    if advice.intervals:
        sources = set(advice.doubts["value"])
        parts = ["the cohort's growth"] * ("growth" in sources)
        parts += ["the opening stock"] * bool(sources - {"growth"})
        words = (
            f"The intervals hold the uncertainty of {' and '.join(parts)}. They leave out that of "
            "every other setting, and the luck of the season."
        )
    if study.grid_error is not None:
        words += f" Twice the levels move the results by at most {100 * study.grid_error:.2g}%."
    return Text(words)


def _estimates(study: Study) -> Iterator[Block]:
    advice = study.advice
    unit = study.unit
    terms = {
        "catch": (unit, "expected weight caught"),
        "terminal_biomass": (unit, "the survivors, as a sure biomass"),
        "value": (unit, f"the catch plus eta = {study.eta:.6g} times that"),
        "effort": ("visits a day", "on the first day"),
    }
    header = ["", "estimate", f"{advice.level:.0%} interval", "unit", "meaning"]
    rows = [[name, *shown(advice, name), *words] for name, words in terms.items()]
    columns = (column for column in zip(header, *rows, strict=True) if any(column[1:]))
    first, *rest = zip(*columns, strict=True)
    yield Grid(first, rest)
    yield Text("The equilibrium policy is the one from which no short deviation gains:")


def _efforts(study: Study) -> Grid:
    """At eight times, and at the stocks that visits leave near each quarter of the opening one."""
    policy = study.advice.policy
    fishery = study.advice.fishery
    stock = float(fishery.stock)
    catch = stock / 4 if drifts(fishery) else float(settings_of(fishery).catch)
    wanted = stock - catch * np.round(np.arange(4) / 4 * stock / catch)
    nearest = np.abs(policy.stocks[1:, None] - wanted[wanted > 0]).argmin(axis=0) + 1
    columns = np.unique(nearest)[::-1]
    rows = np.unique(np.linspace(0, len(policy.times) - 1, 9)[:-1].round().astype(int))
    return Grid(
        ["visits a day", *(f"{policy.stocks[j]:,.0f} fish" for j in columns)],
        [
            [
                _when(study, round(float(policy.times[i]), 1)),
                *(f"{policy.effort[i, j]:.3f}" for j in columns),
            ]
            for i in rows
        ],
    )


def _pictures(study: Study) -> Iterator[Block]:
    fishery = study.advice.fishery

    def curve(ax: "Axes") -> None:
        report.plot_trade_off(trade_off(_for_a_curve(fishery), utility=study.utility), ax=ax)
        if study.unit:
            ax.set_xlabel(f"biomass left ({study.unit})", parse_math=False)
            ax.set_ylabel(f"expected catch ({study.unit})", parse_math=False)

    if isinstance(study.utility, PowerUtility):
        caption = "What leaving more fish costs in catch, as eta varies."
        if study.utility.psi < 0:
            caption += (
                " For psi below 0 the curve can jump and turn back: an angler who expects to "
                "overfish later holds back now, and fishes sooner once that fear is gone."
            )
        yield from (Part.DIAGNOSTICS, picture("trade-off", caption, {0: curve}))
    quantities = "value", "effort", "terminal_biomass"
    maps = {i: functools.partial(_map, study, name) for i, name in enumerate(quantities)}
    yield Part.DETAIL
    yield picture("policy", "Value, effort and terminal biomass by day and stock.", maps)


def _for_a_curve(fishery: Fishery) -> Fishery:
    if fishery.steps * fishery.levels <= _MOST_CELLS_FOR_A_CURVE:
        return fishery
    return assemble(Fishery, **{**vars(fishery), "steps": coarse_steps(fishery)})


def _policy_rows(study: Study) -> Iterator[list[Any]]:
    """One row for each stock, at the start, the end and about each whole day."""
    policy = study.advice.policy
    times = np.asarray(policy.times)
    spacing = np.ptp(times) / len(times)
    nearest = np.interp(np.arange(np.ceil(times[0]), times[-1]), times, np.arange(len(times)))
    for i in np.unique([0, *nearest.round().astype(int), len(times) - 1]):
        date = study.calendar.date(times[i] + spacing + 1e-6)  # it may fall just before midnight
        columns = policy.stocks, policy.effort[i], policy.value[i], policy.terminal_biomass[i]
        for row in np.column_stack(columns).tolist():
            yield [date, round(float(times[i]), 4), *row]


def _simulated(seasons: Seasons, unit: str) -> Iterator[Block]:
    caught, left = (Axis(name, unit).label for name in ("weight caught", "biomass left"))
    tallies = {caught: seasons.catch, left: seasons.biomass, "eggs": seasons.eggs}
    yield Heading("The luck of a season")
    yield Text(
        f"In {int(seasons.catch.n):,} simulated seasons under the equilibrium policy, the stock is "
        f"gone by the end in {seasons.extinction:.0%}."
        + " For eggs, give --eggs-per-gram."
        * (seasons.eggs is None)
    )
    rows = []
    for name, tally in tallies.items():
        if tally is not None:
            values = tally.mean, *map(tally.quantile, (0.05, 0.5, 0.95))
            rows.append([name, *(measured(value, tally.std / 3) for value in values)])
    yield Grid(["", "mean", "worst 5%", "median", "best 5%"], rows)
    panels = {
        0: lambda ax: report.plot_tally(seasons.catch, caught, ax=ax),
        1: lambda ax: report.plot_tally(seasons.biomass, left, ax=ax),
    }
    yield picture("seasons", "How much one season can differ from the expectation.", panels)
