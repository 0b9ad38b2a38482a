"""ayujax individuals"""

import functools
from collections.abc import Iterator
from typing import Any

import click

from ayujax._errors import InputError
from ayujax.cli._input import (
    Source,
    account,
    account_json,
    groups_of,
    reads_a_file,
    without_thin_groups,
)
from ayujax.cli._output import Outcome, delivers
from ayujax.cli._uncertainty import Uncertainty, takes_uncertainty
from ayujax.report._document import Block, Heading, Sheet, Text

_COLUMNS = {"k": "K", "log_likelihood": "log-lik", "aicc": "AICc", "weight": "weight"}


def _units(age: str, mass: str) -> dict[str, str]:
    return {
        "asymptote": mass,
        "spread": "",
        "reveal": f"per {age}",
        "alpha": f"per {age}",
        "t0": age,
        "p": "",
        "measurement": "",
        "sigma": f"per √{age}",
        "jump_rate": f"per {age}",
        "jump_scale": "",
    }


def _figures(
    fit: Any, data: tuple[Any, ...], labels: tuple[str, str], suffix: str
) -> Iterator[Block]:
    from ayujax import report
    from ayujax._checks import group_rows
    from ayujax.report._fits import labelled, picture

    ids, age, mass = data
    paths = labelled(report.plot_individuals, *labels, fit.model, *data)
    yield picture(f"paths{suffix}", f"Tagged fish, and the {fit.name} model.", {0: paths})
    fish = group_rows(ids, len(age))
    most = max(map(len, fish.values()))
    fullest = sorted(
        (name for name in fish if len(fish[name]) == most), key=lambda n: mass[fish[n]].max()
    )
    chosen = dict.fromkeys(fullest[len(fullest) * tenth // 10] for tenth in (1, 5, 9))
    plot = functools.partial(report.plot_forecast, known=max(1, most - 2))
    panels = {
        f"fish {n}": labelled(plot, *labels, fit.model, age[fish[n]], mass[fish[n]]) for n in chosen
    }
    yield picture(
        f"forecasts{suffix}",
        "A small, a middling and a large fish, forecast from their earlier weighings.",
        panels,
    )


def _forecasts(fit: Any, data: tuple[Any, ...], at: float) -> Iterator[dict[str, Any]]:
    from ayujax import stochastic
    from ayujax._checks import group_rows

    ids, age, mass = data
    for name, rows in group_rows(ids, len(age)).items():
        ahead = stochastic.forecast(fit.model, age[rows], mass[rows], at)
        yield {
            "group": fit.group,
            "id": name,
            "age": at,
            **{k: float(v) for k, v in ahead._asdict().items()},
        }


@click.command()
@click.option("--id", "tag", required=True, metavar="COL", help="Column that names each fish.")
@click.option(
    "--age", required=True, metavar="COL", help="Column of ages, or of time on a shared clock."
)
@click.option("--mass", required=True, metavar="COL", help="Column of weights.")
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default none, brownian and gamma-process; also compound-poisson.",
)
@click.option(
    "--p", default="3", show_default=True, help="The exponent: 1 for length, or 'free' to fit it."
)
@click.option("--measurement", type=float, help="Relative weighing error, if known, as in 0.01.")
@click.option(
    "--forecast", type=float, metavar="AGE", help="Forecast each fish at this age, with 90% limits."
)
@takes_uncertainty
@delivers
@reads_a_file
def individuals(
    source: Source,
    uncertainty: Uncertainty,
    tag: str,
    age: str,
    mass: str,
    models: tuple[str, ...],
    p: str,
    measurement: float | None,
    forecast: float | None,
) -> Outcome:
    """Fit repeated weighings of tagged fish, each with an asymptote of its own."""
    from ayujax import stochastic
    from ayujax.report import _fits
    from ayujax.tables import Label, Number

    try:
        power = None if p.lower() == "free" else float(p)
    except ValueError:
        raise InputError(f"--p must be a number or 'free', not {p!r}.") from None
    table = source.read({"id": Label(tag), "age": Number(age), "mass": Number(mass, above=0)})
    table = without_thin_groups(table, "age", 2, "ages")
    if forecast is not None and not forecast >= table["age"].max():
        raise InputError(
            f"--forecast must be no earlier than the last weighing, at {table['age'].max():g}."
        )
    columns = table["id"], table["age"], table["mass"]
    chosen: dict[str, Any] = {"models": [name.lower() for name in models]} if models else {}
    fits = stochastic.compare(
        *columns, by=table.columns.get("group"), p=power, measurement=measurement, **chosen
    )
    data = {
        group: tuple(column[rows] for column in columns) for group, rows in groups_of(table).items()
    }

    blocks: list[Block] = [*account(table)]
    for index, (group, members) in enumerate(_fits.shown(fits).items(), 1):
        best = _fits.preferred(members)
        blocks += [
            Heading(
                f"{source.title(group)}: {best.n:,} weighings of {best.statistics['fish']:,} fish"
            ),
            Text(
                "Each model is named for its environmental noise."
                + f" AICc prefers '{best.name}'." * (len(members) > 1)
            ),
            _fits.comparison(members, _COLUMNS),
            _fits.estimate_grid(members, _units(age, mass)),
            *_fits.cautions(members),
        ]
        if best.status != "not-converged":
            blocks += _figures(best, data[group], (age, mass), f"-{index}" * (len(data) > 1))
    values = account_json(table)
    if forecast is not None:
        usable = (
            f
            for f in map(_fits.preferred, _fits.by_group(fits).values())
            if f.status != "not-converged"
        )
        values["forecasts"] = rows = [
            row for f in usable for row in _forecasts(f, data[f.group], forecast)
        ]
        header = ["group", "id", "age", "median", "lower", "upper"]
        blocks += [Sheet("forecasts", header, [list(row.values()) for row in rows])]
        blocks += [
            Text(
                f"--json and --out hold the forecasts of {len(rows):,} fish at {age} {forecast:g}."
            )
        ]
    blocks += [*_fits.the_rest(fits), *_fits.sheets(fits)]
    outcome = Outcome(f"Individual growth in {table.name}", blocks, values, fits)
    return uncertainty.added_to(outcome, lambda group: (data[group][1], data[group][2], age, mass))
