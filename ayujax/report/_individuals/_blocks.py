"""A study of tagged fish in words, tables and figures."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ayujax.fitting import Fit, preferred
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Block,
    CsvTable,
    Definition,
    Finding,
    Heading,
    Naming,
    Quantity,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._pictures import Panel, labelled, picture
from ayujax.report._individuals._analysis import (
    FishForecast,
    IndividualAnalysis,
    IndividualGroup,
    analyse_fits,
)
from ayujax.report._individuals._figures import plot_forecast, plot_individuals
from ayujax.report._uncertainty._blocks import Observed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOISE = {  # in plain words, and for the methods
    "none": ("grows smoothly", "α·s"),
    "brownian": ("has good and bad spells", "(α + σ²/2)·s − σ·B, with B a Brownian motion"),
    "gamma-process": ("grows in many small spurts", "α·s plus a gamma process"),
    "compound-poisson": ("grows in a few large spurts", "α·s plus a compound Poisson process"),
}


def _terms(naming: Naming) -> dict[str, Definition]:
    time = naming.time
    return {
        "asymptote": Definition("mean size at which growth ends", naming.size.unit),
        "spread": Definition("how much fish differ in that, as a share"),
        "alpha": Definition("how fast it is approached, apart from any spurts", time.per),
        "reveal": Definition("how fast a fish's own asymptote shows", time.per),
        "t0": Definition("time at which the curve has size 0", time.unit),
        "age_median": Definition("median time from size 0 to the first weighing", time.unit),
        "age_spread": Definition("standard deviation of the log of that time"),
        "p": Definition("exponent: 1 for length, about 3 for weight"),
        "measurement": Definition("error of a record, as a share"),
        "sigma": Definition("strength of good and bad spells"),
        "jump_rate": Definition("how often spurts come", time.per),
        "jump_scale": Definition("their size, as a share of the growth that is left"),
        "shared": Definition("size of the effect that all fish share on a date, as a share"),
    }


def _environment(fit: Fit) -> str:
    return fit.name.partition("+")[0]


def _finding(group: IndividualGroup, naming: Naming) -> Iterator[str | Quantity]:
    best = preferred(group.fits)
    where = "From" if group.label is None else f"For {naming.title(group.label)}, from"
    yield f"{where} {best.n:,} records of {len(group.fish):,} fish, "
    if not best.standard_errors["asymptote"] < best.parameters["asymptote"] / 2:
        yield "growth is not seen to level off, so the asymptote is not determined. "
        yield "The fit can still forecast each fish a short way ahead."
    else:
        yield "fish grow towards a mean size of "
        yield from (Quantity(best, "asymptote", naming.size.unit), ", at a rate alpha of ")
        yield from (Quantity(best, "alpha", naming.time.per), ". Their own asymptotes differ by ")
        yield from ("a share of ", Quantity(best, "spread"), ".")
    if len({_environment(fit) for fit in group.fits}) > 1:
        yield f" In the best model, '{best.name}', each fish {_NOISE[_environment(best)][0]}."


def _paths(groups: Sequence[IndividualGroup], naming: Naming) -> Block:
    top = 1.15 * max(group.mass.max() for group in groups)

    def panel(group: IndividualGroup) -> Panel:
        model = preferred(group.fits).model
        time = naming.time
        if model.entry is not None:
            time = time._replace(name="time since the first record")
        columns = group.ids, group.age, group.mass

        def draw(ax: "Axes") -> "Axes":
            plot_individuals(model, *columns, ax=ax).set_ylim(0, top)
            return ax

        return labelled(draw, time.label, naming.size.label)

    caption = "Tagged fish, over the range of sizes that the preferred model expects."
    return picture("paths", caption, {g.label and naming.title(g.label): panel(g) for g in groups})


def _forecasts(group: IndividualGroup, naming: Naming, suffix: str) -> Block:
    model = preferred(group.fits).model
    fish = group.fish
    labels = naming.time.label, naming.size.label
    most = max(map(len, fish.values()))
    fullest = [name for name, rows in fish.items() if len(rows) == most]
    fullest.sort(key=lambda name: group.mass[fish[name]].max())
    chosen = [fullest[len(fullest) * tenth // 10] for tenth in (1, 5, 9)]
    known = max(1, most - 2)

    def draw(rows: np.ndarray, ax: "Axes") -> "Axes":
        return plot_forecast(model, group.age[rows], group.mass[rows], known=known, ax=ax)

    panels = {f"fish {name}": labelled(partial(draw, fish[name]), *labels) for name in chosen}
    where = "" if group.label is None else f" of {naming.title(group.label)}"
    caption = (
        f"A small, a middling and a large fish{where}, forecast from their earlier records. Nine "
        "in ten of the open points should fall in the band."
    )
    return picture(f"forecasts{suffix}", caption, panels)


def _shared(group: IndividualGroup, naming: Naming) -> Iterator[Block]:
    if (shared := preferred(group.fits).model.shared) is not None:
        where = "" if group.label is None else f", {naming.title(group.label)}"
        pairs = zip(shared.times, np.expm1(shared.effects), strict=True)
        rows = [[f"{time:.6g}", f"{effect:+.1%}"] for time, effect in pairs]
        yield from (
            Heading(f"Shared effects{where}"),
            TextTable([naming.time.label, "on size"], rows),
        )


def _methods(fit: Fit) -> Text:
    environment = _environment(fit)
    law = fit.settings.get("asymptote", "lognormal")
    sentences = [
        "Individual growth followed the random-asymptote model of Chikvinidze, Mania and "
        "Santacroce: size was M·(1 − exp(−D))ᵖ, where M is the fish's expected asymptote given its "
        f"past, s the time since t0, and D = {_NOISE[environment][1]}. Asymptotes had a "
        f"{law if law == 'lognormal' else law.capitalize()} law, and records a lognormal error."
    ]
    if fit.model.entry is not None:
        sentences.append("The unknown age at first capture was lognormal, and was integrated out.")
    if fit.model.shared is not None:
        sentences.append("Fish recorded on one date shared a normal random effect on log size.")
    exact = environment == "none" and law == "lognormal"
    how = "a Kalman filter" if exact else "an approximate Gaussian filter"
    return Text(" ".join([*sentences, f"The likelihood, from {how}, was maximised in ayujax."]))


def blocks(analysis: IndividualAnalysis, naming: Naming) -> Iterator[Block]:
    shown = analysis.groups[:MOST_GROUPS_DETAILED]
    groups = [group for group in shown if preferred(group.fits).status != "not-converged"]
    yield Section.FINDING
    yield from (Finding(*_finding(group, naming)) for group in groups)
    if analysis.at is not None:
        yield CsvTable("forecasts", FishForecast._fields, analysis.forecasts)
        yield Text(
            f"--json and --out hold the forecasts of {len(analysis.forecasts):,} fish at "
            f"{naming.time.label} {analysis.at:g}."
        )
    if groups:
        yield _paths(groups, naming)
    yield from _fits.standard_blocks(analysis.fits, _terms(naming), naming)
    yield Section.DIAGNOSTICS
    for index, group in enumerate(groups, 1):
        yield _forecasts(group, naming, f"-{index}" * (len(analysis.groups) > 1))
        yield from _shared(group, naming)
    yield Section.METHODS
    yield from dict.fromkeys(_methods(preferred(group.fits)) for group in groups)


def describe_fits(fits: Sequence[Fit], naming: Naming) -> list[Block]:
    return list(blocks(analyse_fits(fits), naming))


def observed(analysis: IndividualAnalysis, naming: Naming) -> dict[str | None, Observed]:
    """Return the groups whose times are ages, and so can have a band drawn against them."""
    return {
        group.label: Observed(group.age, group.mass, naming.time.label, naming.size.label)
        for group in analysis.groups
        if all(fit.model.entry is None for fit in group.fits)
    }
