"""What a harvest policy rests on, and what it responds to, in words and tables."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from jax import Array

from ayujax._base._text import listed, measured, number
from ayujax._version import __version__
from ayujax.harvest import PowerUtility
from ayujax.harvest._advice._advise import Advice, next_step
from ayujax.harvest._advice._changes import effects_of
from ayujax.harvest._advice._sensitivity import parameter_names
from ayujax.harvest._problem._daily import DailySettings
from ayujax.harvest._problem._fishery import fit_of, settings_of, uses_mesh
from ayujax.harvest._scheme._policy import Opening
from ayujax.report._document._blocks import Block, CsvTable, Heading, Section, Text, TextTable
from ayujax.report._document._pictures import Panel, picture
from ayujax.report._harvest._analysis import HarvestAnalysis
from ayujax.report._harvest._figures import plot_changes

_MEANINGS = {
    "start": "opening day",
    "end": "closing day",
    "stock": "fish at the start",
    "catch": "fish taken at a visit",
    "max_effort": "most visits a day",
    "d": "natural catastrophes a day",
    "k": "catastrophes a day that one visit a day adds",
    "gamma": "power of the effort in that risk",
    "kappa": "share of the stock that a catastrophe takes",
    "mortality": "rate of ordinary natural deaths, per day",
    "eta": "worth of biomass left, against biomass caught",
    "psi": "shape of the utility",
    "eggs_per_gram": "eggs for each gram of a female",
}
_SOURCES = {"count": "count of the fish", "survival": "survival to the opening", "growth": "growth"}
_MOST_SHOWN = 8


class Change(NamedTuple):
    """A modest change in one input, and what it does to the results."""

    name: str
    words: str
    value: float
    biomass: float


def _step(advice: Advice, name: str, at: float) -> tuple[float, str]:
    """Return the change to try in one input, and that change in words."""
    fit = fit_of(advice.fishery)
    error = math.nan if fit is None else fit.standard_errors.get(name, math.nan)
    if name in parameter_names(advice.fishery.spectrum) and error > 0:
        return error, "+1 standard error"
    if name == "reference":  # of a Q10, which only says what r means
        return 0, ""
    if name in ("start", "end"):
        span = float(advice.fishery.end - advice.fishery.start)
        return (7, "a week later") if span > 14 else (span / 10, f"{span / 10:.3g} days later")
    if name == "kappa":
        return -at / 10, "−10%"
    if name == "psi" and (at == 0 or abs(at) > 0.01):
        return 0.1, "+0.1"
    return at / 10, "+10%"


def changes(advice: Advice) -> list[Change]:
    """Return the changes, largest effect on the value first. An input of 0 has no 10% to add."""
    tried = {name: _step(advice, name, each.at) for name, each in advice.sensitivity.items()}
    steps = {name: step for name, (step, _) in tried.items() if step}
    effects = effects_of(advice, steps) if steps else {}
    found = [Change(name, tried[name][1], *pair) for name, pair in effects.items()]
    found = [change for change in found if math.isfinite(change.value + change.biomass)]
    return sorted(found, key=lambda change: -abs(change.value))


def assumptions(analysis: HarvestAnalysis) -> Iterator[Block]:
    """Yield the table of the settings that were left at the paper's values."""
    if analysis.assumptions:
        yield Text(
            "These settings are the paper's, for one angler and ayu on the Hii River. They are "
            "assumptions, not estimates: set those that differ for your fishery."
        )
        rows = [
            [name.replace("_", "-"), f"{value:g}", _MEANINGS[name]]
            for name, value in analysis.assumptions.items()
        ]
        yield TextTable(["assumed", "value", "meaning"], rows)


def _signed(change: float, scale: Array) -> str:
    """Return a change with its sign, to the fourth digit of the result that it changes."""
    rounded = round(change, 3 - math.floor(math.log10(scale or 1)))
    return f"{rounded:+,.10g}" if rounded else "0"


def _table(found: list[Change], opening: Opening, unit: str) -> TextTable:
    rows = [
        [
            c.name,
            c.words,
            _signed(c.value, opening.value),
            _signed(c.biomass, max(opening.terminal_biomass, opening.value / 1e4)),
            _MEANINGS.get(c.name, "of the cohort"),
        ]
        for c in found
    ]
    return TextTable(["input", "change", f"value{unit}", f"biomass{unit}", "meaning"], rows)


def responses(analysis: HarvestAnalysis) -> Iterator[Block]:
    """Yield the sections on what to measure next, and on what the results respond to."""
    advice = analysis.advice
    unit = f" ({analysis.unit})" if analysis.unit else ""
    yield Section.DIAGNOSTICS
    if words := next_step(advice):
        yield from (Heading("What to measure next"), Text(words))
        doubts = advice.doubts
        rows = [
            [_SOURCES[name], *(measured(doubts[r][name], doubts[r][name]) for r in doubts)]
            for name in doubts["value"]
        ]
        yield TextTable(
            ["standard deviation from", f"value{unit}", f"biomass{unit}", f"catch{unit}"], rows
        )
    if not (found := changes(advice)):
        return
    opening = advice.policy.opening
    yield Heading("What the results respond to")
    yield _table(found[:_MOST_SHOWN], opening, unit)
    yield Text(
        "Each row is the fishery solved again with that one change, and so with the policy "
        "adapting. The cohort's parameters are correlated, and their effects partly cancel."
    )

    def bars(field: str, label: str) -> Panel:
        sizes = {f"{c.name}, {c.words}": getattr(c, field) for c in found}
        return partial(plot_changes, sizes, f"change in {label}{unit}")

    panels = {0: bars("value", "value"), 1: bars("biomass", "surviving biomass")}
    yield picture("sensitivity", "The longest bars are the inputs to get right.", panels)
    header = ["input", "at", "d_value", "d_terminal_biomass", "d_catch"]
    yield CsvTable(
        "sensitivity", header, [[name, *row] for name, row in advice.sensitivity.items()]
    )
    if rest := found[_MOST_SHOWN:]:
        yield from (Section.DETAIL, Heading("Smaller responses"), _table(rest, opening, unit))


def methods(analysis: HarvestAnalysis) -> str:
    """Describe the model and its solution, in a paragraph for the methods of a paper."""
    advice = analysis.advice
    fishery = advice.fishery
    power = isinstance(analysis.utility, PowerUtility)
    utility = "y^(ψ+1)/(ψ + 1)" if power else "exp(ψ·y)"
    catch = "h(X)" if callable(fishery.catch) else f"up to {float(fishery.catch):g}"
    grid = "a grid that follows natural deaths" if uses_mesh(fishery) else "the ladder of catches"
    settings = settings_of(fishery).known()
    sentences = [
        f"The stock X began at {settings.stock:,.0f} fish. Visits came at a rate θ of at most "
        f"{settings.max_effort:g} a day, and each took {catch} fish. Catastrophes came at the rate "
        f"{settings.d:g} + {settings.k:g}·θ^{settings.gamma:g} a day, and took "
        f"{settings.kappa:.0%} of the stock."
    ]
    sentences += [f"No visit came from day {a:g} until day {b:g}." for a, b in analysis.closures]
    daily = [name for name in DailySettings._fields if callable(getattr(fishery, name))]
    if daily and not analysis.closures:
        sentences.append(f"For {listed(daily)}, which varied by day, that is the highest value.")
    if fishery.mortality is not None:
        sentences.append(f"Fish also died at the rate {float(fishery.mortality):g} a day.")
    sentences.append(
        f"The value was the expected weight caught plus η·G, with η = {number(analysis.eta)} and G "
        f"the certainty equivalent of the final biomass under the utility {utility}, ψ = "
        f"{float(analysis.utility.psi):g}. The equilibrium effort came from the extended "
        "Hamilton–Jacobi–Bellman system (Yoshioka, Yoshioka, Tsujimura and Hashiguchi, "
        "Mathematical model for sustainable fisheries resource management accounting for size "
        f"spectrum), solved in {fishery.steps:,} explicit steps on {grid}."
    )
    if advice.intervals:
        sources = " and the ".join(_SOURCES[name] for name in advice.doubts["value"])
        sentences.append(
            f"Intervals are quantiles over {advice.draws} draws of the {sources}, each solved anew."
        )
    return " ".join([*sentences, f"The analysis used ayujax {__version__}."])
