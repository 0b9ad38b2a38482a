"""A growth study in words, tables and figures."""

import math
from collections.abc import Iterator

from ayujax import report
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED
from ayujax.growth._study import Group, Study
from ayujax.report import _fits
from ayujax.report._document import Block, Grid, Heading, Naming, Term, Text
from ayujax.report._uncertainty_study import Observed

_COLUMNS = {
    "k": "K",
    "lfss": "LFSS",
    "log_likelihood": "log-lik",
    "aicc": "AICc",
    "weight": "weight",
    "paic": "PAIC",
    "pprob": "pprob",
}
_SIGMOID = {
    True: "The sigmoid test finds S-shaped growth.",
    False: "The sigmoid test does not show S-shaped growth.",
    None: "The sigmoid test needs more ages.",
}


def _units(age: str, size: str) -> dict[str, str]:
    return {
        "Linf": size,
        "K": f"per {age}",
        **dict.fromkeys(("t0", "ti"), age),
        **dict.fromkeys(("L1", "L2"), size),
        **dict.fromkeys(("d", "a", "b", "p", "q", "C"), ""),
        **dict.fromkeys(("ts", "t1", "t2"), age),
        "m0": size,
        "age0": age,
        "asymptote": size,
        "inflection_age": age,
        "inflection_size": size,
    }


def _in_words(group: Group) -> Iterator[str]:
    yield f"{group.fits[0].settings['error'].capitalize()} errors."
    for statistic, criterion in (("weight", "AICc"), ("pprob", "PAIC")):
        ranked = [fit for fit in group.fits if not math.isnan(fit.statistics[statistic])]
        if len(ranked) > 1:
            best = max(ranked, key=lambda fit: fit.statistics[statistic])
            flag = "" if best.status == "ok" else f" (status {best.status}: see its warning)"
            yield f"{criterion} prefers {best.name}{flag}."
    if undefined := [fit.name for fit in group.fits if math.isnan(fit.statistics["paic"])]:
        yield f"With so few ages, PAIC is undefined and cannot rank {', '.join(undefined)}."
    if group.screening:
        yield f"Screening {'passed' if group.screening.passes else 'failed'}."
        yield from group.screening.notes
    if group.sigmoid:
        yield _SIGMOID[group.sigmoid.sigmoid]


def _averages(study: Study) -> Iterator[Block]:
    yield Heading("Model-averaged size")
    rows = [[group.label or "all", *row] for group in study.groups for row in group.averages]
    yield Grid(["group", "age", "size", "lower", "upper"], rows)
    for group in study.groups:
        if not group.averages:
            yield Text(f"No fit of {group.label or 'these data'} can be ranked or averaged.")


def blocks(study: Study, naming: Naming) -> Iterator[Block]:
    curves, maps = {}, {}
    for group in study.groups[:MOST_GROUPS_DETAILED]:
        fits = group.fits
        title = naming.title(group.label)
        yield Heading(f"{title}: {fits[0].n:,} fish of {fits[0].statistics['ages']:,} ages")
        yield Text(" ".join(_in_words(group)))
        panel = group.label and title
        curves[panel] = _fits.labelled(
            report.plot_growth, naming.time.label, naming.size.label, fits, group.age, group.size
        )
        if group.exponents:
            maps[panel] = _fits.labelled(report.plot_exponents, "a", "b", group.exponents)
    units = _units(naming.time.label, naming.size.label)
    terms = {name: Term("", unit) for name, unit in units.items()}
    yield from _fits.standard(study.fits, terms, naming, _COLUMNS)
    yield _fits.picture("growth", "The fish and the fitted curves.", curves)
    if maps:
        yield _fits.picture("exponents", "How well the data determine the exponents.", maps)
    if study.averaging.ages:
        yield from _averages(study)


def observed(study: Study, naming: Naming) -> dict[str | None, Observed]:
    labels = naming.time.label, naming.size.label
    return {g.label: Observed(g.age, g.size, *labels) for g in study.groups}
