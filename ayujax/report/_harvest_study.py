"""A harvest study in words, tables and figures."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ayujax import report
from ayujax._text import number
from ayujax.harvest import PowerUtility, trade_off
from ayujax.harvest._season import Seasons
from ayujax.harvest._study import Study, Uncertainty
from ayujax.report._document import Block, Caution, Grid, Sheet, Text
from ayujax.report._fits import picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS_FOR_A_CURVE = 10**8


def blocks(study: Study) -> Iterator[Block]:
    yield from map(Caution, study.warnings)
    yield _opening(study)
    yield _efforts(study)
    yield from _pictures(study)
    header = ["date", "day", "stock", "effort", "value", "terminal_biomass"]
    yield Sheet("policy", header, _policy_rows(study))
    if study.uncertainty is not None:
        yield from _intervals(study.uncertainty)
    if study.seasons is not None:
        yield from _simulated(study.seasons)


def _when(study: Study, day: float) -> str:
    date = study.calendar.date(day)
    return f"day {day:g} ({date})" if date else f"day {day:g}"


def _opening(study: Study) -> Text:
    value, biomass, effort, catch = map(float, study.policy.opening)
    utility = "power" if isinstance(study.utility, PowerUtility) else "exponential"
    words = (
        f"{study.fishery.stock:,.0f} fish from {_when(study, study.calendar.start)} to "
        f"{_when(study, study.calendar.end)}, with eta = {study.eta:.6g} and the {utility} utility "
        f"at psi = {study.utility.psi:g}. Weights are in the cohort's unit. "
        f"Open at {effort:.3f} visits a day. The expected catch is {number(catch, 6)}, the "
        f"terminal biomass {number(biomass, 6)}, and the value {number(value, 6)}."
    )
    if study.grid_error is not None:
        words += f" Twice the levels move these by at most {100 * study.grid_error:.2g}%."
    return Text(words)


def _efforts(study: Study) -> Grid:
    """At eight times, and at the stocks that visits leave near each quarter of the opening one."""
    policy = study.policy
    stock = float(study.fishery.stock)
    catch = float(study.fishery.catch)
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
    maps = {
        0: lambda ax: report.plot_policy(study.policy, "value", ax=ax),
        1: lambda ax: report.plot_policy(study.policy, "effort", ax=ax),
        2: lambda ax: report.plot_policy(study.policy, "terminal_biomass", ax=ax),
    }
    yield picture("policy", "Value, effort and terminal biomass by day and stock.", maps)

    def curve(ax: "Axes") -> None:
        report.plot_trade_off(trade_off(study.fishery, utility=study.utility), ax=ax)

    cells = study.fishery.steps * study.fishery.levels
    if isinstance(study.utility, PowerUtility) and cells <= _MOST_CELLS_FOR_A_CURVE:
        yield picture("trade-off", "Catch against surviving biomass, as eta varies.", {0: curve})


def _policy_rows(study: Study) -> Iterator[list[Any]]:
    """One row for each stock, at the start, the end and about each whole day."""
    policy = study.policy
    times = np.asarray(policy.times)
    spacing = np.ptp(times) / len(times)
    nearest = np.interp(np.arange(np.ceil(times[0]), times[-1]), times, np.arange(len(times)))
    for i in np.unique([0, *nearest.round().astype(int), len(times) - 1]):
        date = study.calendar.date(times[i] + spacing + 1e-6)  # it may fall just before midnight
        columns = policy.stocks, policy.effort[i], policy.value[i], policy.terminal_biomass[i]
        for row in np.column_stack(columns).tolist():
            yield [date, round(float(times[i]), 4), *row]


def _intervals(uncertainty: Uncertainty) -> Iterator[Block]:
    yield Text(
        f"95% intervals over the {uncertainty.draws} draws of the cohort that its fit saved:"
    )
    yield Grid(["", "lower", "upper"], [[n, *ends] for n, ends in uncertainty.intervals.items()])


def _simulated(seasons: Seasons) -> Iterator[Block]:
    tallies = {
        "weight caught": seasons.catch,
        "biomass left": seasons.biomass,
        "eggs (800 a gram, half female)": seasons.eggs,
    }
    yield Text(
        f"In {int(seasons.catch.n):,} simulated seasons the stock is gone by the end "
        f"in {seasons.extinction:.0%}."
    )
    rows = [[n, t.mean, t.std, *map(t.quantile, (0.05, 0.5, 0.95))] for n, t in tallies.items()]
    yield Grid(["", "mean", "std", "5%", "median", "95%"], rows)
    panels = {
        0: lambda ax: report.plot_tally(seasons.catch, "weight caught", ax=ax),
        1: lambda ax: report.plot_tally(seasons.biomass, "biomass left", ax=ax),
    }
    yield picture("seasons", "Simulated seasons under this policy.", panels)
