"""The harvest report in words, tables and figures."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ayujax._base._errors import check_choice
from ayujax._base._text import measured
from ayujax.harvest import PowerUtility, trade_off
from ayujax.harvest._advice._advise import Advice, formatted_result, rule_in_words
from ayujax.harvest._problem._fishery import coarsened, settings_of, uses_mesh
from ayujax.harvest._scheme._simulate import Seasons
from ayujax.report._document._blocks import (
    Axis,
    Block,
    Caution,
    CsvTable,
    Heading,
    Outcome,
    Section,
    Text,
    TextTable,
    without_empty_columns,
)
from ayujax.report._document._pictures import Panel, picture
from ayujax.report._harvest import _advice
from ayujax.report._harvest._analysis import HarvestAnalysis
from ayujax.report._harvest._figures import (
    Mapped,
    mark_rule,
    plot_policy,
    plot_tally,
    plot_trade_off,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS_FOR_A_CURVE = 4 * 10**6


def blocks(analysis: HarvestAnalysis, already_given: Collection[str] = ()) -> Iterator[Block]:
    """Yield the report's blocks, leaving out the warnings that were `already_given`."""
    yield from (Section.FINDING, *_finding(analysis))
    yield from (Section.TRUST, _trust(analysis))
    yield from (Caution(warning) for warning in analysis.warnings if warning not in already_given)
    yield from _advice.assumptions(analysis)
    yield from (Section.ESTIMATES, *_estimates(analysis), _efforts(analysis))
    header = ["date", "day", "stock", "effort", "value", "terminal_biomass"]
    yield CsvTable("policy", header, _policy_rows(analysis))
    yield from _advice.responses(analysis)
    if analysis.seasons is not None:
        yield from (Section.DIAGNOSTICS, *_simulated(analysis.seasons, analysis.unit))
    yield from _pictures(analysis)
    yield from (Section.METHODS, Text(_advice.methods(analysis)))


def outcome(advice: Advice, units: Mapping[str, str]) -> Outcome:
    """Return the report of advice that was computed in Python."""
    for name in units:
        check_choice("quantity with a unit named", name, ["mass"])
    analysis = HarvestAnalysis.of(advice, units.get("mass", ""))
    return Outcome("Harvest policy", list(blocks(analysis)), analysis.summary())


def _when(analysis: HarvestAnalysis, day: float) -> str:
    date = analysis.calendar.date(day)
    return f"day {day:g} ({date})" if date else f"day {day:g}"


def _quantity(analysis: HarvestAnalysis, name: str) -> str:
    value, interval = formatted_result(analysis.advice, name)
    told = f"({analysis.advice.level:.0%} interval {interval})" if interval else ""
    return " ".join(filter(None, [value, analysis.unit, told]))


def _map(analysis: HarvestAnalysis, quantity: Mapped, ax: "Axes") -> None:
    plot_policy(analysis.advice.policy, quantity, ax=ax)
    if analysis.calendar.origin is not None:
        ax.set_xlabel(f"days from {analysis.calendar.origin}")


def _finding(analysis: HarvestAnalysis) -> Iterator[Block]:
    advice = analysis.advice
    fishery = advice.fishery
    calendar = analysis.calendar
    with_year = calendar.is_in_later_year(float(fishery.end))
    start, end = (calendar.in_words(float(day), with_year) for day in (fishery.start, fishery.end))
    neutral = isinstance(analysis.utility, PowerUtility) and analysis.utility.psi == 0
    left = "a surviving biomass of" if neutral else "survivors worth a sure biomass of"
    words = (
        f"With {float(fishery.stock):,.0f} fish from {start} to {end}, the equilibrium policy is "
        f"expected to catch {_quantity(analysis, 'catch')} and to leave {left} "
        f"{_quantity(analysis, 'terminal_biomass')}."
    )
    for closes, reopens in analysis.closures:
        words += (
            f" The fishery closes on {calendar.in_words(closes, with_year)} and reopens on "
            f"{calendar.in_words(reopens, with_year)}."
        )
    if advice.rule:
        words += f" The best simple rule: {rule_in_words(fishery, analysis.calendar, advice.rule)}"
    yield Text(words)

    def effort(ax: "Axes") -> None:
        _map(analysis, "effort", ax)
        if advice.rule and advice.rule.rule.effort:
            mark_rule(advice.rule.rule, float(fishery.end), float(fishery.stock), ax)

    caption = "The equilibrium effort. Find today's date and stock, and read how often to fish."
    yield picture("effort", caption, {0: effort})


def _trust(analysis: HarvestAnalysis) -> Text:
    advice = analysis.advice
    words = "No error is known for the stock or the cohort, so there are no intervals."
    if advice.intervals:
        sources = set(advice.doubts["value"])
        parts = ["the cohort's growth"] * ("growth" in sources)
        parts += ["the opening stock"] * bool(sources - {"growth"})
        words = (
            f"The intervals hold the uncertainty of {' and '.join(parts)}. They leave out that of "
            "every other setting, and the luck of the season."
        )
    if analysis.grid_error is not None:
        words += f" Twice the levels move the results by at most {100 * analysis.grid_error:.2g}%."
    return Text(words)


def _estimates(analysis: HarvestAnalysis) -> Iterator[Block]:
    advice = analysis.advice
    unit = analysis.unit
    terms = {
        "catch": (unit, "expected weight caught"),
        "terminal_biomass": (unit, "the survivors, as a sure biomass"),
        "value": (unit, f"the catch plus eta = {analysis.eta:.6g} times that"),
        "effort": ("visits a day", "on the first day"),
    }
    header = ["", "estimate", f"{advice.level:.0%} interval", "unit", "meaning"]
    rows = [[name, *formatted_result(advice, name), *words] for name, words in terms.items()]
    yield without_empty_columns(header, rows)
    yield Text("The equilibrium policy is the one from which no short deviation gains:")


def _efforts(analysis: HarvestAnalysis) -> TextTable:
    """Tabulate the effort on eight days, at the stocks nearest each quarter of the opening one."""
    policy = analysis.advice.policy
    fishery = analysis.advice.fishery
    stock = float(fishery.stock)
    catch = stock / 4 if uses_mesh(fishery) else float(settings_of(fishery).catch)
    wanted = stock - catch * np.round(np.arange(4) / 4 * stock / catch)
    nearest = np.abs(policy.stocks[1:, None] - wanted[wanted > 0]).argmin(axis=0) + 1
    columns = np.unique(nearest)[::-1]
    rows = np.unique(np.linspace(0, len(policy.times) - 1, 9)[:-1].round().astype(int))
    return TextTable(
        ["visits a day", *(f"{policy.stocks[j]:,.0f} fish" for j in columns)],
        [
            [
                _when(analysis, round(float(policy.times[i]), 1)),
                *(f"{policy.effort[i, j]:.3f}" for j in columns),
            ]
            for i in rows
        ],
    )


def _pictures(analysis: HarvestAnalysis) -> Iterator[Block]:
    fishery = analysis.advice.fishery

    def curve(ax: "Axes") -> None:
        large = fishery.steps * fishery.levels > _MOST_CELLS_FOR_A_CURVE
        solved = coarsened(fishery) if large else fishery
        plot_trade_off(trade_off(solved, utility=analysis.utility), ax=ax)
        if analysis.unit:
            ax.set_xlabel(f"biomass left ({analysis.unit})", parse_math=False)
            ax.set_ylabel(f"expected catch ({analysis.unit})", parse_math=False)

    if isinstance(analysis.utility, PowerUtility):
        caption = "What leaving more fish costs in catch, as eta varies."
        if analysis.utility.psi < 0:
            caption += (
                " For psi below 0 the curve can jump and turn back: an angler who expects to "
                "overfish later holds back now, and fishes sooner once that fear is gone."
            )
        yield from (Section.DIAGNOSTICS, picture("trade-off", caption, {0: curve}))
    quantities: tuple[Mapped, ...] = "value", "effort", "terminal_biomass"
    maps = {i: partial(_map, analysis, name) for i, name in enumerate(quantities)}
    yield Section.DETAIL
    yield picture("policy", "Value, effort and terminal biomass by day and stock.", maps)


def _policy_rows(analysis: HarvestAnalysis) -> Iterator[list[str | float]]:
    """Yield a row of the CSV for each stock, at the start, the end and about each whole day."""
    policy = analysis.advice.policy
    times = np.asarray(policy.times)
    spacing = np.ptp(times) / len(times)
    nearest = np.interp(np.arange(np.ceil(times[0]), times[-1]), times, np.arange(len(times)))
    for i in np.unique([0, *nearest.round().astype(int), len(times) - 1]):
        date = analysis.calendar.date(times[i] + spacing + 1e-6)  # it may fall just before midnight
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
    yield TextTable(["", "mean", "worst 5%", "median", "best 5%"], rows)
    panels: dict[int, Panel] = {
        0: lambda ax: plot_tally(seasons.catch, caught, ax=ax),
        1: lambda ax: plot_tally(seasons.biomass, left, ax=ax),
    }
    yield picture("seasons", "How much one season can differ from the expectation.", panels)
