"""A cohort study in words, tables and figures."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ayujax._base._text import number
from ayujax.fitting import Fit
from ayujax.report._cohort._analysis import (
    CohortAnalysis,
    CohortGroup,
    analyse,
    has_concern,
    one_site_each,
)
from ayujax.report._cohort._figures import (
    _daily,
    plot_bounds,
    plot_cohort,
    plot_daily_residuals,
    plot_means,
    plot_spectrum,
)
from ayujax.report._cohort._methods import methods
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Axis,
    Block,
    Definition,
    Finding,
    Naming,
    Quantity,
    Section,
    Text,
)
from ayujax.report._document._pictures import Panel, labelled, picture
from ayujax.report._uncertainty._blocks import Observed
from ayujax.spectrum._prepare._seasons import day_in_words
from ayujax.spectrum._under import forced_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = {
    "likelihood": _fits.STATISTICS,
    "moments": {"err": "mean squared miss", "log_likelihood": "log-likelihood"},
}
_MOST_GROUPS_IN_WORDS = 4
_MOST_READINGS_FOR_A_BAND = 5000


def _noun(fit: Fit) -> str:
    return "length" if fit.settings.get("kind") == "length" else "weight"


def _days(group: CohortGroup) -> str:
    return "day" if group.origin is None else f"days from {group.origin}"


def _terms(noun: str, unit: str, response: str) -> dict[str, Definition]:
    day = "degree-day" if response == "DegreeDays" else "day"
    water = {"Q10": ", at the reference", "Cardinal": ", at Topt"}.get(response, "")
    return {
        "Q10": Definition("how many times as fast growth is in water 10 °C warmer"),
        "threshold": Definition("temperature below which fish do not grow", "°C"),
        "Topt": Definition("temperature of the fastest growth", "°C"),
        "first_mean": Definition(f"mean {noun} on the first date", unit),
        "last_mean": Definition(f"mean {noun} on the last date", unit),
        "asymptote": Definition(f"mean {noun} at which growth would end", unit),
        "r": Definition(f"how fast that is approached{water}", f"per {day}"),
        "r1": Definition("daily rise in r", f"per {day}²"),
        "reference": Definition("temperature to which r refers", "°C"),
        "f0": Definition("share of the asymptote reached on day 0"),
        "cv": Definition("spread between fish, as a share of the mean"),
        "day_effect": Definition("spread between days, as a share of the mean"),
        "sigma": Definition("noise in each fish's growth", "per √day"),
        "alpha": Definition("shape of the law of sizes"),
        "beta": Definition("scale of that law", unit),
    }


def _course_of_samples(fit: Fit) -> str | None:
    """Say why the finding must quote the samples' own means, if the curve's would mislead."""
    if has_concern(fit, "shrinking-cohort"):
        return f"The fish lost {_noun(fit)}, which no growth curve can follow."
    if has_concern(fit, "no-growth"):
        return "They show no clear growth."
    if has_concern(fit, "too-few-dates") and math.isnan(fit.standard_errors["last_mean"]):
        return "There are too few dates for a curve."
    return None


def _finding(group: CohortGroup, naming: Naming, alone: bool) -> Block:
    fit = group.best
    unit = naming.size.unit
    start = "The" if group.label is None else f"For {naming.title(group.label)}, the"
    if fit.status == "not-converged":
        return Text(f"{start} search did not converge, so there are no estimates.")
    first, last = (day_in_words(group.origin, fit.settings[k]) for k in ("first_day", "last_day"))
    if (course := _course_of_samples(fit)) is not None:
        means = (f"{number(mean, 3)} {unit}".strip() for mean in _daily(group.data).size[[0, -1]])
        return Text(
            f"{start} mean {_noun(fit)} of the samples went from {next(means)} on {first} to "
            f"{next(means)} on {last}. {course}"
        )
    pieces: list[str | Quantity] = [
        f"{start} mean {_noun(fit)} went from ",
        Quantity(fit, "first_mean", unit),
        f" on {first} to ",
        Quantity(fit, "last_mean", unit),
        f" on {last}. ",
    ]
    doubts = [each.status for each in fit.concerns if each.code != "response-unidentified"]
    if {"unidentified", "too-few-data"}.intersection(doubts):
        pieces.append("These dates do not show where growth would end.")
    else:
        pieces += ["Growth levels off at ", Quantity(fit, "asymptote", unit), "."]
    if alone:
        pieces.append(f" A typical fish is {fit.derived['cv']:.0%} above or below the mean.")
    return Finding(*pieces)


def _cohort_panel(group: CohortGroup, size: Axis) -> Panel:
    model = group.best.model
    return labelled(lambda ax: plot_cohort(model, *group.data, ax=ax), _days(group), size.label)


def _means_panel(groups: Sequence[CohortGroup], naming: Naming) -> Panel:
    cohorts = {naming.title(group.label): (group.best.model, group.data) for group in groups}
    days = {_days(group) for group in groups}
    x_label = days.pop() if len(days) == 1 else "days from each group's day 0"
    return labelled(partial(plot_means, cohorts), x_label, f"mean {naming.size.label}")


def _findings(analysis: CohortAnalysis, naming: Naming) -> Iterator[Block]:
    groups = analysis.groups
    yield Section.FINDING
    firsts = one_site_each([group.best for group in groups])
    told = [group for group in groups if group.best in firsts]
    yield from (_finding(g, naming, len(told) == 1) for g in told[:_MOST_GROUPS_IN_WORDS])
    if len(told) > _MOST_GROUPS_IN_WORDS:
        yield Text("The other groups are under Estimates.")
    usable = [group for group in groups if group.outlook]
    if len(groups) == len(usable) == 1:
        caption = f"The fish, and the {usable[0].best.name} fit to them."
        yield picture("cohort", caption, {0: _cohort_panel(usable[0], naming.size)})
    elif usable:
        caption = "Each group's daily means, and its fitted mean."
        yield picture("cohorts", caption, {0: _means_panel(usable, naming)})


def _sampling(group: CohortGroup) -> Iterator[str]:
    fit = group.best
    yield f"{group.data.fish.sum():,.0f} fish on {len(np.unique(group.data.day))} dates."
    if group.origin is not None:
        yield f"Day 0 is {group.origin}."
    if "survey_day" in fit.settings:
        yield f"The survey is on {day_in_words(group.origin, fit.settings['survey_day'])}."
    effect = fit.statistics.get("day_effect", math.nan)
    if effect >= 0.005:
        yield (
            f"Daily means stray from the curve by {effect:.0%} more than their fish explain, and "
            "the standard errors allow for that."
        )
    elif effect >= 0:
        yield "Daily means stray from the curve no more than their fish explain."


def _outlook(group: CohortGroup, size: Axis, where: str) -> Iterator[Block]:
    outlook = group.outlook
    if outlook is None:
        return

    def sized(value: float) -> str:
        return f"{number(value, 3)} {size.unit}".strip()

    date = day_in_words(group.origin, outlook.day)
    if outlook.limit is not None:
        yield Section.FINDING
        above = f"{outlook.share_above:.0%} of the fish are above {sized(outlook.limit)}"
        yield Text(f"{where}On {date}, {above}.")
    upper = f". {outlook.reason}" if outlook.reason else f" and at most {sized(outlook.upper)}."
    yield Section.DETAIL
    yield Text(
        f"{where}If the law of sizes is wrong by a relative entropy of {outlook.epsilon:g}, the "
        f"mean of {sized(outlook.mean)} on {date} is at least {sized(outlook.lower)}{upper}"
    )


def _pictures(group: CohortGroup, size: Axis, epsilon: float, suffix: str) -> Iterator[Block]:
    best = group.best
    day, sizes, fish = group.data
    where = "" if group.label is None else f"{group.label}: "

    yield Section.DIAGNOSTICS
    panels = {0: _cohort_panel(group, size)} if suffix else {}
    panels[1] = labelled(partial(plot_daily_residuals, best.model, group.data), _days(group))
    caption = (
        f"{where}Daily means against the fitted curve. Bars that miss 0 show an effect of the day, "
        "and a long run on one side shows that the curve has the wrong shape."
    )
    yield picture(f"cohort{suffix}" if suffix else "days", caption, panels)
    rivals = {
        fit.settings["spectrum"]: fit.model
        for fit in group.fits
        if fit.settings["curve"] == best.settings["curve"] and fit.status != "not-converged"
    }
    single = fish == 1
    dates, counts = np.unique(day[single], return_counts=True)
    busiest = np.argsort(-counts, kind="stable")[:3]

    def histogram(date: float, ax: "Axes") -> "Axes":
        return plot_spectrum(rivals, date, sizes[single & (day == date)], ax=ax)

    if histograms := {
        day_in_words(group.origin, date): labelled(partial(histogram, date), size.label)
        for date in np.sort(dates[busiest[counts[busiest] >= 10]])
    }:
        caption = f"{where}The largest samples, and the fitted laws. Two humps suggest two cohorts."
        yield picture(f"spectrum{suffix}", caption, histograms)
    grid = np.linspace(day.min(), day.max(), 60)
    budgets = epsilon / 10, epsilon
    bounds = labelled(
        lambda ax: plot_bounds(best.model, grid, budgets, ax=ax), _days(group), f"mean {size.label}"
    )
    yield Section.DETAIL
    yield picture(f"bounds{suffix}", f"{where}The worst cases of the mean.", {0: bounds})


def blocks(analysis: CohortAnalysis, naming: Naming) -> Iterator[Block]:
    first = analysis.fits[0]
    yield from _findings(analysis, naming)
    terms = _terms(_noun(first), naming.size.unit, first.settings.get("response", ""))
    yield from _fits.standard_blocks(
        one_site_each(analysis.fits), terms, naming, _COLUMNS[first.settings["method"]]
    )
    for index, group in enumerate(analysis.groups, 1):
        where = "" if group.label is None else f"{naming.title(group.label)}: "
        yield from (Section.DIAGNOSTICS, Text(where + " ".join(_sampling(group))))
        yield from _outlook(group, naming.size, where)
        if group.outlook:
            suffix = f"-{index}" * (len(analysis.groups) > 1)
            yield from _pictures(group, naming.size, group.outlook.epsilon, suffix)
    yield from (Section.METHODS, Text(methods(analysis, _noun(first))))


def describe_fits(fits: Sequence[Fit], naming: Naming) -> list[Block]:
    return list(blocks(analyse(fits), naming))


def observed(analysis: CohortAnalysis, naming: Naming) -> dict[str | None, Observed]:
    return {
        group.label: Observed(
            group.data.day, group.data.size / group.data.fish, _days(group), naming.size.label
        )
        for group in analysis.groups
        # A band would hold a copy of a long series of temperatures for every draw.
        if len(getattr(forced_curve(group.best.model), "times", ())) <= _MOST_READINGS_FOR_A_BAND
    }
