"""ayujax growth"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import click

from ayujax._errors import InputError
from ayujax.cli._input import (
    Source,
    account,
    account_json,
    assignments,
    groups_of,
    reads_a_file,
    without_thin_groups,
)
from ayujax.cli._output import Outcome, delivers
from ayujax.report._document import Block, Heading, Text

_COLUMNS = {
    "k": "K",
    "lfss": "LFSS",
    "log_likelihood": "log-lik",
    "aicc": "AICc",
    "weight": "weight",
    "paic": "PAIC",
    "pprob": "pprob",
}
_ERRORS = {"lognormal": "Lognormal", "normal": "Normal"}


def _units(age: str, size: str) -> dict[str, str]:
    return {
        "Linf": size,
        "K": f"per {age}",
        "t0": age,
        "ti": age,
        **dict.fromkeys(("d", "a", "b", "p", "q"), ""),
        "m0": size,
        "age0": age,
        "asymptote": size,
        "inflection_age": age,
        "inflection_size": size,
    }


def _paper_analysis(table: Any, size: Any, test: bool) -> list[dict[str, Any]]:
    from ayujax.growth import screen
    from ayujax.growth._screening import sigmoid_tests

    groups = groups_of(table)
    data = [(table["age"][rows], size[rows]) for rows in groups.values()]
    analysis = [
        {"group": g, "screening": vars(screen(*d))} for g, d in zip(groups, data, strict=True)
    ]
    for entry, found in zip(analysis, sigmoid_tests(data) if test else (), strict=False):
        entry["sigmoid_test"] = {
            "sigmoid": found.sigmoid,
            **{s: {f.name: f.statistics[s] for f in found.fits} for s in ("lfss", "pprob")},
        }
    return analysis


def _in_words(fits: list[Any], analysis: dict[str, Any]) -> Iterator[str]:
    for statistic, criterion in (("weight", "AICc"), ("pprob", "PAIC")):
        ranked = [fit for fit in fits if not math.isnan(fit.statistics[statistic])]
        if len(ranked) > 1:
            best = max(ranked, key=lambda fit: fit.statistics[statistic])
            flag = "" if best.status == "ok" else f" (status {best.status}: see its warning)"
            yield f"{criterion} prefers {best.name}{flag}."
    if undefined := [fit.name for fit in fits if math.isnan(fit.statistics["paic"])]:
        yield f"With so few ages PAIC is undefined for {', '.join(undefined)}, and cannot rank them."
    if screening := analysis.get("screening"):
        yield f"Screening {'passed' if screening['passes'] else 'failed'}."
        yield from screening["notes"]
    if test := analysis.get("sigmoid_test"):
        yield {
            True: "The sigmoid test finds S-shaped growth.",
            False: "The sigmoid test does not show S-shaped growth.",
            None: "The sigmoid test needs more ages.",
        }[test["sigmoid"]]


@click.command()
@click.option("--age", required=True, metavar="COL", help="Column of ages.")
@click.option("--mass", metavar="COL", help="Column of masses.")
@click.option("--length", metavar="COL", help="Column of lengths.")
@click.option(
    "--length-to-mass", nargs=2, type=float, metavar="A B", help="Fit the mass A * length^B."
)
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default linear, von-bertalanffy, gompertz, logistic and richards, and for "
    "mass also parks and putter. Others: power-law, bounded-exponential, west, "
    "generalised-von-bertalanffy, generalised-gompertz.",
)
@click.option(
    "--error",
    type=click.Choice(list(_ERRORS)),
    help="By default lognormal for mass and normal for length.",
)
@click.option("--fix", multiple=True, metavar="NAME=X", help="Hold a parameter, as in t0=0.")
@click.option("--count", metavar="COL", help="Rows are age-class means of this many fish.")
@click.option("--sd", metavar="COL", help="Standard deviations of those age classes.")
@delivers
@reads_a_file
def growth(
    source: Source,
    age: str,
    mass: str | None,
    length: str | None,
    length_to_mass: tuple[float, float] | None,
    models: tuple[str, ...],
    error: Any,
    fix: tuple[str, ...],
    count: str | None,
    sd: str | None,
) -> Outcome:
    """Fit and compare growth curves on size at age. No starting values are needed."""
    import numpy as np

    from ayujax import growth, report
    from ayujax.report import _fits
    from ayujax.tables import Number

    column = mass or length
    if column is None or (mass and length):
        raise InputError("Give exactly one of --mass COL and --length COL.")
    if length_to_mass and (mass or count):
        raise InputError("--length-to-mass converts single lengths: use --length, without --count.")
    if sd and not count:
        raise InputError("--sd describes age classes: give --count as well.")
    table = source.read(
        {
            "age": Number(age, at_least=0),
            "size": Number(column, above=0),
            "count": count and Number(count, at_least=1, whole=True),
            "sd": sd and Number(sd, at_least=0, optional=True),
        }
    )
    if sd:
        table = table.without(np.isnan(table["sd"]) & (table["count"] > 1), f"{sd} is missing")
    table = without_thin_groups(table, "age", 2, "ages")
    size, kind = table["size"], "length" if length and not length_to_mass else "mass"
    if length_to_mass:
        size, column = np.asarray(growth.LengthWeight(*length_to_mass)(size)), "mass"
    fits = growth.compare(
        table["age"],
        size,
        models=[name.lower() for name in models] or None,
        by=table.columns.get("group"),
        kind=kind,  # type: ignore[arg-type]
        error=error,
        fixed=assignments("--fix", fix),
        count=table.columns.get("count"),
        sd=table.columns.get("sd"),
    )
    errors = fits[0].settings["error"]
    test = kind == "mass" and errors == "lognormal"
    analysis = [] if count else _paper_analysis(table, size, test)
    groups, by_label = groups_of(table), {entry["group"]: entry for entry in analysis}

    def draw(group: str | None, members: list[Any], ax: Any) -> None:
        from ayujax.report._style import literal

        report.plot_growth(members, table["age"][groups[group]], size[groups[group]], ax=ax)
        ax.set(xlabel=literal(age), ylabel=literal(column))

    blocks: list[Block] = [*account(table)]
    for group, members in _fits.shown(fits).items():
        ages = members[0].statistics["ages"]
        blocks += [
            Heading(f"{source.title(group)}: {members[0].n:,} fish of {ages:,} ages"),
            Text(
                " ".join(
                    [f"{_ERRORS[errors]} errors.", *_in_words(members, by_label.get(group, {}))]
                )
            ),
            _fits.comparison(members, _COLUMNS),
            _fits.estimate_grid(members, _units(age, column)),
            *_fits.cautions(members),
        ]
    panels = {
        None if group is None else source.title(group): functools.partial(draw, group, members)
        for group, members in _fits.shown(fits).items()
    }
    blocks += [
        *_fits.the_rest(fits),
        _fits.picture("growth", "The fish and the fitted curves.", panels),
        *_fits.sheets(fits),
    ]
    values = {**account_json(table), "analysis": analysis}
    return Outcome(f"Growth in {table.name}", blocks, values, fits)
