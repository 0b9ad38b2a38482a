"""Fits of length frequencies in words, tables and figures."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ayujax.fitting import Fit
from ayujax.lengths._jackknife import FEWEST_DATES
from ayujax.lengths._likelihood import MOST_FISH, RECRUITMENT_SD
from ayujax.lengths._model_error import EXACT_UP_TO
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
from ayujax.report._document._pictures import Panel, picture
from ayujax.report._document._style import literal
from ayujax.report._lengths._analysis import LengthAnalysis, YearClass, analyse
from ayujax.report._lengths._figures import draw_histograms, draw_residuals
from ayujax.tables._cells._years import day_and_month

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATISTICS = _fits.STATISTICS | {"aicc": "quasi-AICc"}


def _terms(size: str) -> dict[str, Definition]:
    return {
        "Linf": Definition("mean length at which growth ends", size),
        "K": Definition("how fast that length is approached", "per year"),
        "birth": Definition("time of year at which a class has length 0", "years"),
        "C": Definition("strength of the season; at 1 growth stops"),
        "ts": Definition("time of year of the fastest growth", "years"),
        "Z": Definition("total mortality", "per year"),
        "cv": Definition("how much fish of one age differ, as a share"),
        "birth_spread": Definition("standard deviation of birth dates", "years"),
        "L50": Definition("length at which the gear keeps half", size),
        "L95": Definition("length at which it keeps 95%", size),
        "strays": Definition("share of fish that belong to no class"),
        "phi_prime": Definition("growth performance, log10(K·Linf²)"),
    }


def _finding(fit: Fit, naming: Naming) -> Iterator[str | Quantity]:
    value, error = fit.parameters, fit.standard_errors
    dates = fit.statistics["dates"]
    where = "From" if fit.group is None else f"For {naming.title(fit.group)}, from"
    yield f"{where} {fit.n:,} fish on {dates:,} date{'s' * (dates > 1)}, "
    if fit.status in ("unidentified", "too-few-data"):
        yield "growth is not well determined (see below). At the best fit, "
    yield from ("fish grow towards a length Linf of ", Quantity(fit, "Linf", naming.size.unit))
    yield from (", with K = ", Quantity(fit, "K", "per year"), ".")
    if "Z" in value and error["Z"] < value["Z"] / 2:
        yield from (" Total mortality Z is ", Quantity(fit, "Z", "per year"), ".")
    if fit.status == "ok" and error["birth"] < 0.1 and fit.model.year > 1000:  # on the calendar
        yield f" The curve starts from length 0 about {day_and_month(value['birth'])}"
        seasonal = error.get("ts", 1) < 0.1
        yield f", and is steepest about {day_and_month(value['ts'])}." if seasonal else "."


def _pictures(analyses: Mapping[Fit, LengthAnalysis], naming: Naming) -> Iterator[Block]:
    top = 1.12 * max(
        analysis.data.edges[-1] + analysis.data.width for analysis in analyses.values()
    )

    def panel(fit: Fit, analysis: LengthAnalysis, of_residuals: bool) -> Panel:
        def draw(ax: "Axes") -> None:
            if of_residuals:
                draw_residuals(analysis.data, analysis.residuals, ax=ax)
            else:
                draw_histograms(fit.model, analysis.data, ax=ax).set_ylim(0, top)
            ax.set_ylabel(literal(naming.size.label))

        return draw

    def panels(of_residuals: bool) -> dict[str | None, Panel]:
        pairs = analyses.items()
        return {f.group and naming.title(f.group): panel(f, s, of_residuals) for f, s in pairs}

    caption = (
        "Each date's histogram stands on its side, scaled to its own peak. Where a curve crosses "
        "its base, that year class should make a peak."
    )
    yield from (Section.FINDING, picture("lengths", caption, panels(False), 2))
    caption = (
        "Where there are more or fewer fish than fitted. Runs up one date are the luck of a haul. "
        "Runs that carry on across dates mean that the model is wrong there."
    )
    yield from (Section.DIAGNOSTICS, picture("residuals", caption, panels(True), 2))


def _remarks(fit: Fit, analysis: LengthAnalysis, naming: Naming) -> Iterator[Block]:
    if fit.statistics["dates"] >= FEWEST_DATES:
        label = "" if fit.group is None else f"{naming.title(fit.group)}: "
        yield Section.DIAGNOSTICS
        yield Text(
            f"{label}Dates differ {fit.statistics['design_effect']:.1f} times as much as random "
            "samples of independent fish would. The intervals allow for that."
        )
    if not fit.standard_errors.get("L50", 0) < fit.parameters["Linf"] / 10:
        yield Section.ESTIMATES
        yield Text("These lengths say little of the gear, so do not quote L50 or L95.")
    if len(analysis.classes) > 1:
        where = "" if fit.group is None else f", {naming.title(fit.group)}"
        yield from (Section.DETAIL, Heading(f"Year classes{where}"))
        rows = [[born, f"{size:.2f}"] for born, size in analysis.classes]
        yield TextTable(["born", "relative recruitment"], rows)


def _methods(fits: Sequence[Fit], has_plus_group: bool) -> Text:
    names = {fit.name for fit in fits}
    sentences = [
        "Growth was estimated from length frequencies in ayujax. Each date's counts were "
        "multinomial over length bins, from a mixture of normal year classes with mean L = L∞·(1 − "
        "exp(−K·age)) and variance (cv·L)² + (s·K·(L∞ − L))², with s the spread of birth dates, "
        "and a small uniform share of strays."
    ]
    if has_plus_group:
        sentences.append("The last bin held every larger fish.")
    if "seasonal" in names:
        sentences.append("Time t entered as t + C·sin(2π·(t − ts))/(2π), after Somers (1988).")
    if "one-cohort" in names:
        sentences.append("The one-cohort model had a single class, and no selection by the gear.")
    if names != {"one-cohort"}:
        sentences.append(
            "Classes were born a year apart, with lognormal recruitment (standard deviation "
            f"{RECRUITMENT_SD} on the log scale), died at a constant rate Z, and were selected by "
            "a logistic function of length."
        )
    sentences.append(
        f"The likelihood, in which a date counted for at most {MOST_FISH:,} fish, was maximised "
        "from a grid of starts with weak penalties on all parameters but L∞, K and the birth date."
    )
    if any(fit.statistics["dates"] >= FEWEST_DATES for fit in fits):
        sentences.append("Standard errors are from a jackknife over dates.")
    sentences.append(
        "For the model's own error, each variance was raised by that of a survey of "
        f"{EXACT_UP_TO:,} independent fish, and by the squares of the shifts that a lognormal K "
        "and a lognormal L∞ among fish would cause."
    )
    return Text(" ".join(sentences))


def describe_fits(fits: Sequence[Fit], naming: Naming) -> list[Block]:
    every = {f: analyse(f) for f in _fits.best_fits(fits, len(fits)) if f.status != "not-converged"}
    best = _fits.best_fits(fits)
    analyses = {fit: every[fit] for fit in best if fit in every}
    blocks: list[Block] = [Section.FINDING, *(Finding(*_finding(fit, naming)) for fit in analyses)]
    if analyses:
        blocks += _pictures(analyses, naming)
    blocks += _fits.standard_blocks(fits, _terms(naming.size.unit), naming, _STATISTICS)
    for fit, analysis in analyses.items():
        blocks += _remarks(fit, analysis, naming)
    classes = [[fit.group, *each] for fit, analysis in every.items() for each in analysis.classes]
    sheet = CsvTable("year-classes", ["group", *YearClass._fields], classes)
    has_plus_group = any(analysis.data.has_plus_group for analysis in analyses.values())
    return [*blocks, sheet, Section.METHODS, _methods(best, has_plus_group)]
