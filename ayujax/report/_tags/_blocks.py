"""Fits of tag returns in words, tables and figures."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ayujax._base._text import number
from ayujax.fitting import Fit
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Block,
    CsvTable,
    Definition,
    Finding,
    Naming,
    Quantity,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._pictures import Panel, labelled, picture
from ayujax.report._document._style import axes, literal
from ayujax.report._tags._analysis import TagAnalysis, analyse
from ayujax.report._tags._figures import draw_returns, plot_residuals
from ayujax.tables._cells._years import day_and_month
from ayujax.tags._rivals import RANDOM_ASYMPTOTE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = {
    "fabens": (
        "Growth was estimated from tag returns by the method of Fabens (1965). The increment of a "
        "fish released at length L1 and at liberty for a time Δt was normal with constant "
        "variance about (L∞ − L1)·(1 − exp(−K·Δt))."
    ),
    "francis": (
        "Growth was estimated from tag returns by the method of Francis (1988), in which gα and gβ "
        "are the mean growth in a unit of time at two reference lengths. The increment of a fish "
        "released at length L1 and at liberty for a time Δt was normal, with mean μ = (L∞ − L1)·"
        "(1 − exp(−K·Δt)) and variance (ν·μ)² + s², where L∞ = (β·gα − α·gβ)/(gα − gβ) and K = "
        "−ln(1 + (gα − gβ)/(α − β))."
    ),
    "bias": "A bias m was added to the mean.",
    "outliers": "A share p of increments were outliers, uniform over the observed range.",
    "season": "Time T entered as T + u·sin(2π·(T − w))/(2π), to allow for a season.",
    RANDOM_ASYMPTOTE: (
        "Growth was estimated from the joint likelihood of the lengths at release and recapture, "
        "after Laslett, Eveson and Polacheck (2002). Each fish followed L = L∞·(1 − exp(−K·(age − "
        "t0))) with a normally distributed L∞ of its own, and both lengths had normal measurement "
        "error. The unknown time from t0 to release was lognormal, and was integrated out by "
        "quadrature."
    ),
}


def _terms(naming: Naming, reference: Sequence[float]) -> dict[str, Definition]:
    size, time = naming.size.unit, naming.time
    step = f"one {time.unit.removesuffix('s') or 'unit of time'}"
    alpha, beta = map(number, reference)
    return {
        "g_alpha": Definition(f"growth in {step} from a length of {alpha}", size),
        "g_beta": Definition(f"growth in {step} from a length of {beta}", size),
        "Linf": Definition("mean length at which growth ends", size),
        "K": Definition("how fast that length is approached", time.per),
        "t0": Definition("age at which the curve has length 0", time.unit),
        "sigma": Definition("standard deviation of an increment", size),
        "Linf_sd": Definition("standard deviation of Linf among fish", size),
        "measurement": Definition("standard deviation of a measured length", size),
        "age_median": Definition("median time from length 0 to release", time.unit),
        "age_spread": Definition("standard deviation of the log of that time"),
        "s": Definition("standard deviation of the error in an increment", size),
        "nu": Definition("how much fish differ, as a share of their growth"),
        "m": Definition("bias of a recorded increment", size),
        "p": Definition("share of records that are outliers"),
        "u": Definition("strength of the season; at 1 growth stops"),
        "w": Definition("time of year of the fastest growth"),
    }


def _finding(fit: Fit, analysis: TagAnalysis, naming: Naming) -> Iterator[str | Quantity]:
    size = naming.size.unit
    aged = "" if analysis.otoliths is None else f" and {len(analysis.otoliths.age):,} otoliths"
    where = "From" if fit.group is None else f"For {naming.title(fit.group)}, from"
    yield f"{where} {len(analysis.residuals):,} tag returns{aged}, "
    if any(each.code == "asymptote-unidentified" for each in fit.concerns):
        yield "growth is not seen to level off, so Linf and K are not determined."
    else:
        yield from ("fish grow towards a length Linf of ", Quantity(fit, "Linf", size))
        yield from (", with K = ", Quantity(fit, "K", naming.time.per), ".")
    if "reference" in fit.settings:
        alpha, beta = (f"{number(x)} {size}".strip() for x in fit.settings["reference"])
        step = naming.time.unit.removesuffix("s") or "unit of time"
        yield from (
            f" In one {step} a fish of length {alpha} grows ",
            Quantity(fit, "g_alpha", size),
        )
        yield from (f", and one of {beta} grows ", Quantity(fit, "g_beta", size), ".")
    if fit.standard_errors.get("w", 1) < 0.1:
        yield f" Growth is fastest about {day_and_month(fit.parameters['w'])}."
    if fit.standard_errors.get("Linf_sd", 0) > 0:
        yield " Their own asymptotes have a standard deviation of "
        yield from (Quantity(fit, "Linf_sd", size), ".")


def _figure(analyses: Mapping[Fit, TagAnalysis], naming: Naming) -> Block:
    aged = any(analysis.otoliths is not None for analysis in analyses.values())

    def draw(ax: "Axes") -> None:
        smallest = min(analysis.returns.released.min() for analysis in analyses.values())
        for i, (fit, analysis) in enumerate(analyses.items()):
            label = fit.group and naming.title(fit.group)
            draw_returns(
                axes(ax), fit.model, analysis.returns, analysis.otoliths, label, i, smallest
            )
        time = naming.time._replace(name="age" if aged else "time since the smallest length")
        ax.set(xlabel=literal(time.label), ylabel=literal(naming.size.label))

    caption = (
        "Each thin line is a fish from release to recapture. Its age is unknown, so it is started "
        "on the curve: what matters is whether it then follows the curve."
    )
    return picture("tags", caption, {0: draw})


def _diagnostics(analyses: Mapping[Fit, TagAnalysis], naming: Naming) -> Block:
    scores = np.concatenate([each.residuals for each in analyses.values()])

    def panel(column: str, label: str) -> Panel:
        x = np.concatenate([getattr(each.returns, column) for each in analyses.values()])
        return labelled(lambda ax: plot_residuals(x, scores, ax=ax), label, "residual")

    released = naming.size._replace(name="length at release").label
    caption = (
        "Growth less what was expected, in standard deviations. About 95% should lie between the "
        "dotted lines, with no trend."
    )
    parts = {0: panel("released", released), 1: panel("liberty", naming.time.label)}
    return picture("residuals", caption, parts)


def _unranked(fits: Sequence[Fit], naming: Naming) -> Iterator[Block]:
    rows = [
        [naming.title(f.group), f.name, _fits.estimate(f, "Linf"), _fits.estimate(f, "K"), f.status]
        for rivals in list(by_group(fits).values())[:MOST_GROUPS_DETAILED]
        for f in rivals
    ]
    table = [["group", "model", "Linf (s.e.)", "K (s.e.)", "status"], *rows]
    header, *rows = (row[fits[0].group is None :] for row in table)
    yield from (Section.RIVALS, TextTable(header, rows))
    yield Text(
        "AICc cannot rank these against the preferred fit: the random asymptote explains both "
        "lengths, and the others only the growth. The random asymptote is preferred when fish "
        "clearly differ and it predicts the recaptures as well as the others."
    )


def _methods(fits: Sequence[Fit]) -> Text:
    parts = dict.fromkeys(part for fit in fits for part in fit.name.split("+"))
    sentences = [_METHODS[part] for part in _METHODS if part in parts]
    if any("t0" in fit.parameters for fit in fits):
        sentences.append("Fish of known age shared the curve, the spread of L∞ and the error.")
    return Text(" ".join([*sentences, "Parameters were fitted by maximum likelihood in ayujax."]))


def describe_fits(fits: Sequence[Fit], naming: Naming) -> list[Block]:
    best = _fits.best_fits(fits)
    analyses = {fit: analyse(fit) for fit in best if fit.status != "not-converged"}
    blocks: list[Block] = [Section.FINDING]
    blocks += [Finding(*_finding(fit, analysis, naming)) for fit, analysis in analyses.items()]
    if analyses:
        blocks += [_figure(analyses, naming), Section.DIAGNOSTICS, _diagnostics(analyses, naming)]
    reference = next((f.settings["reference"] for f in fits if "reference" in f.settings), (0, 0))
    ranked = [fit for fit in fits if "ignored" not in fit.settings]
    standard = _fits.standard_blocks(ranked, _terms(naming, reference), naming)
    blocks += [block for block in standard if not isinstance(block, CsvTable)]
    blocks += _fits.csv_tables(fits)
    if aside := [fit for fit in fits if "ignored" in fit.settings]:
        blocks += _unranked(aside, naming)
    return [*blocks, Section.METHODS, _methods(best)]
