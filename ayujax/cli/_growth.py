"""ayujax growth"""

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
from ayujax.cli._uncertainty import Uncertainty, cluster_option, takes_uncertainty
from ayujax.report._document import Block, Grid, Heading, Text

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
        yield f"With so few ages, PAIC is undefined and cannot rank {', '.join(undefined)}."
    if screening := analysis.get("screening"):
        yield f"Screening {'passed' if screening['passes'] else 'failed'}."
        yield from screening["notes"]
    if test := analysis.get("sigmoid_test"):
        yield {
            True: "The sigmoid test finds S-shaped growth.",
            False: "The sigmoid test does not show S-shaped growth.",
            None: "The sigmoid test needs more ages.",
        }[test["sigmoid"]]


def _averages(
    fits: list[Any], ages: tuple[float, ...], uncertainty: Uncertainty
) -> tuple[list[Block], list[Any]]:
    import numpy as np

    from ayujax import fitting
    from ayujax.report._fits import by_group

    rows, notes = [], []
    for group, members in by_group(fits).items():
        if all(math.isnan(fit.statistics["weight"]) for fit in members):
            notes.append(Text(f"No fit of {group or 'these data'} can be ranked or averaged."))
            continue
        size, band = fitting.average(
            members, np.array(ages), level=uncertainty.level, key=uncertainty.seed
        )
        rows += [[group, *map(float, row)] for row in zip(ages, size, *band, strict=True)]
    header = ["group", "age", "size", "lower", "upper"]
    shown = Grid(header, [[group or "all", *rest] for group, *rest in rows])
    return [Heading("Model-averaged size"), shown, *notes], [
        dict(zip(header, row, strict=True)) for row in rows
    ]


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
@click.option("--exponent-map", is_flag=True, help="Profile the fit over the exponents a and b.")
@click.option(
    "--average", multiple=True, type=float, metavar="AGE", help="Model-averaged size at this age."
)
@cluster_option
@takes_uncertainty
@delivers
@reads_a_file
def growth(
    source: Source,
    uncertainty: Uncertainty,
    cluster: str | None,
    exponent_map: bool,
    average: tuple[float, ...],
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
    from ayujax.tables import Label, Number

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
            "cluster": cluster and Label(cluster),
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

    def observed(group: str | None) -> tuple[Any, Any, str, str]:
        return table["age"][groups[group]], size[groups[group]], age, column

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
    titles = {group: group and source.title(group) for group in groups}
    panels = {
        titles[group]: _fits.labelled(
            report.plot_growth, age, column, members, *observed(group)[:2]
        )
        for group, members in _fits.shown(fits).items()
    }
    blocks += [
        *_fits.the_rest(fits),
        _fits.picture("growth", "The fish and the fitted curves.", panels),
        *_fits.sheets(fits),
    ]
    values = {**account_json(table), "analysis": analysis}
    if exponent_map:
        maps = {
            g: growth.exponent_map(_fits.preferred(members))
            for g, members in _fits.shown(fits).items()
        }
        values["exponent_maps"] = [{"group": g, **found._asdict()} for g, found in maps.items()]
        drawn = {
            titles[g]: _fits.labelled(report.plot_exponents, "a", "b", found)
            for g, found in maps.items()
        }
        blocks.append(
            _fits.picture("exponents", "How well the data determine the exponents.", drawn)
        )
    if average:
        more, values["averages"] = _averages(fits, average, uncertainty)
        blocks, values["seed"] = blocks + more, uncertainty.seed
    clusters = cluster and (lambda group: table["cluster"][groups[group]])
    return uncertainty.added_to(
        Outcome(f"Growth in {table.name}", blocks, values, fits), observed, clusters
    )
