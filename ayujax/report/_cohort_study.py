"""A cohort study in words, tables and figures."""

from collections.abc import Iterator

import numpy as np

from ayujax import report
from ayujax._text import number
from ayujax.fitting import preferred
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED
from ayujax.report import _fits
from ayujax.report._document import Block, Heading, Naming, Term, Text
from ayujax.report._uncertainty_study import Observed
from ayujax.spectrum._study import Group, Study

_COLUMNS = {
    "likelihood": {"k": "K", "log_likelihood": "log-lik", "aicc": "AICc", "weight": "weight"},
    "moments": {"err": "Err", "log_likelihood": "log-lik"},
}


def _units(mass: str) -> dict[str, str]:
    return {
        "alpha": "",
        "beta": mass,
        "f0": "",
        "r": "per day",
        "r1": "per day²",
        "sigma": "per √day",
        "asymptote": mass,
        "cv": "",
        "first_mean": mass,
        "last_mean": mass,
    }


def _in_words(group: Group) -> Iterator[str]:
    settings = preferred(group.fits).settings
    outlook = group.outlook
    by_moments = settings["method"] == "moments"
    yield f"Day 0 is {group.origin}."
    if by_moments:
        yield f"The survey is on {group.origin + int(settings['survey_day'])}."
    if outlook is None:
        return
    if len(group.fits) > 1:
        yield f"{'Err' if by_moments else 'AICc'} prefers {outlook.model}."
    upper = f". {outlook.reason}" if outlook.reason else f" and at most {number(outlook.upper)}."
    yield (
        f"On day {outlook.day:g} the mean is {number(outlook.mean)}. If the law of weights is "
        f"wrong by a relative entropy of {outlook.epsilon:g}, it is at least "
        f"{number(outlook.lower)}{upper}"
    )
    if outlook.limit is not None:
        yield f"{outlook.share_above:.1%} of the fish are then above {outlook.limit:g}."


def _figures(group: Group, mass: str, epsilon: float, suffix: str) -> Iterator[Block]:
    best = preferred(group.fits)
    days = f"days from {group.origin}"
    grid = np.linspace(group.day.min(), group.day.max(), 60)
    data = _fits.labelled(
        report.plot_cohort, days, mass, best.model, group.day, group.mass, group.count
    )
    bounds = _fits.labelled(
        report.plot_bounds, days, f"mean {mass}", best.model, grid, (epsilon / 10, epsilon)
    )
    caption = f"The {best.name} fit over the data, and the worst cases of its mean."
    yield _fits.picture(f"cohort{suffix}", caption, {0: data, 1: bounds})
    rivals = {
        fit.settings["spectrum"]: fit.model
        for fit in group.fits
        if fit.settings["curve"] == best.settings["curve"] and fit.status != "not-converged"
    }
    single = group.count == 1
    dates, fish = np.unique(group.day[single], return_counts=True)
    busiest = np.argsort(-fish, kind="stable")[:3]
    if panels := {
        f"day {day:g}": _fits.labelled(
            report.plot_spectrum, mass, None, rivals, day, group.mass[single & (group.day == day)]
        )
        for day in np.sort(dates[busiest[fish[busiest] >= 10]])
    }:
        caption = "The largest samples, and the fitted densities."
        yield _fits.picture(f"spectrum{suffix}", caption, panels)


def blocks(study: Study, naming: Naming) -> Iterator[Block]:
    for index, group in enumerate(study.groups[:MOST_GROUPS_DETAILED], 1):
        sampled = f"{group.count.sum():,.0f} fish on {len(np.unique(group.day))} dates"
        yield Heading(f"{naming.title(group.label)}: {sampled}")
        yield Text(" ".join(_in_words(group)))
        if group.outlook:
            suffix = f"-{index}" * (len(study.groups) > 1)
            yield from _figures(group, naming.size.label, group.outlook.epsilon, suffix)
    units = _units(naming.size.label)
    terms = {name: Term("", unit) for name, unit in units.items()}
    yield from _fits.standard(study.fits, terms, naming, _COLUMNS[study.fits[0].settings["method"]])


def observed(study: Study, naming: Naming) -> dict[str | None, Observed]:
    return {
        group.label: Observed(
            group.day, group.mass / group.count, f"days from {group.origin}", naming.size.label
        )
        for group in study.groups
    }
