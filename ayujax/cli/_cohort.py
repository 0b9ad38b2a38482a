"""ayujax cohort"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import click

from ayujax._text import number
from ayujax.cli._input import (
    Source,
    account,
    account_json,
    groups_of,
    reads_a_file,
    without_thin_groups,
)
from ayujax.cli._output import Outcome, delivers
from ayujax.cli._uncertainty import Uncertainty, cluster_option, takes_uncertainty
from ayujax.report._document import Block, Heading, Text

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


def _bounds(fit: Any, epsilon: float, limit: float | None) -> tuple[str, dict[str, Any]]:
    from ayujax import spectrum

    day = fit.settings["last_day"]
    lower, upper = (
        spectrum.worst_case(fit.model, side, epsilon=epsilon) for side in ("lower", "upper")
    )
    mean, low, high = (float(model.mean(day)) for model in (fit.model, lower, upper))
    words = (
        f"On day {day:g} the mean is {number(mean)}. If the law of weights is wrong by a relative "
        f"entropy of {epsilon:g}, it is at least {number(low)}"
    )
    words += f". {upper.reason}" if upper.reason else f" and at most {number(high)}."
    values = {
        "day": day,
        "mean": mean,
        "epsilon": epsilon,
        "lower": low,
        "upper": high,
        "reason": upper.reason,
    }
    if limit is not None:
        if isinstance(fit.model, spectrum.SizeSpectrum):
            share = float(fit.model.weight(day).share_above(limit))
        else:
            share = float(
                (fit.model.sample_paths(day, key=0, paths=40_000, substeps=64) > limit).mean()
            )
        words += f" {share:.1%} of the fish are then above {limit:g}."
        values["share_above"] = share
    return words, {"group": fit.group, "model": fit.name, **values}


def _figures(
    fits: list[Any], data: tuple[Any, ...], label: str, epsilon: float, suffix: str
) -> Iterator[Block]:
    import numpy as np

    from ayujax import report
    from ayujax.report import _fits

    best, (time, mass, count) = _fits.preferred(fits), data
    days = f"days from {best.settings['origin']}"

    grid = np.linspace(time.min(), time.max(), 60)
    yield _fits.picture(
        f"cohort{suffix}",
        f"The {best.name} fit over the data, and the worst cases of its mean.",
        {
            0: _fits.labelled(report.plot_cohort, days, label, best.model, time, mass, count),
            1: _fits.labelled(
                report.plot_bounds, days, f"mean {label}", best.model, grid, (epsilon / 10, epsilon)
            ),
        },
    )
    rivals = {
        fit.settings["spectrum"]: fit.model
        for fit in fits
        if fit.settings["curve"] == best.settings["curve"] and fit.status != "not-converged"
    }
    dates, sizes = np.unique(time[count == 1], return_counts=True)
    busiest = np.sort(dates[sizes >= 10][np.argsort(-sizes[sizes >= 10], kind="stable")[:3]])
    if len(busiest):
        single = functools.partial(_fits.labelled, report.plot_spectrum, label, None, rivals)
        panels = {
            f"day {day:g}": single(day, mass[(time == day) & (count == 1)]) for day in busiest
        }
        yield _fits.picture(
            f"spectrum{suffix}", "The largest samples, and the fitted densities.", panels
        )


@click.command()
@click.option("--date", required=True, metavar="COL", help="Column of dates.")
@click.option("--mass", required=True, metavar="COL", help="Column of weights.")
@click.option("--count", metavar="COL", help="Fish in each row, whose mass is then their total.")
@click.option(
    "--origin", metavar="DATE", help="Day 0, as 2021-05-01 or 05-01. By default the first date."
)
@click.option(
    "--curve",
    "curves",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default logistic, von-bertalanffy and logistic-varying; also jacobi.",
)
@click.option(
    "--spectrum",
    "spectra",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default gamma, inverse-gamma and lognormal.",
)
@click.option(
    "--method",
    type=click.Choice(list(_COLUMNS)),
    default="likelihood",
    show_default=True,
    help="moments is the papers' procedure: one survey, and the daily means.",
)
@click.option(
    "--survey", metavar="DATE", help="Date of that survey. By default the largest sample."
)
@click.option("--unweighted", is_flag=True, help="Do not weight the daily means by their catch.")
@click.option("--sigma", type=float, help="Prescribe the noise of the jacobi curve, per root day.")
@click.option(
    "--epsilon", default=0.1, show_default=True, help="Entropy budget of the robust bounds."
)
@click.option("--size-limit", type=float, help="Also give the share of fish above this mass.")
@click.option("--one-cohort", is_flag=True, help="Do not split dates of several years by year.")
@cluster_option
@takes_uncertainty
@delivers
@reads_a_file
def cohort(
    source: Source,
    uncertainty: Uncertainty,
    cluster: str | None,
    date: str,
    mass: str,
    count: str | None,
    origin: str | None,
    curves: tuple[str, ...],
    spectra: tuple[str, ...],
    method: Any,
    survey: str | None,
    unweighted: bool,
    sigma: float | None,
    epsilon: float,
    size_limit: float | None,
    one_cohort: bool,
) -> Outcome:
    """Fit a cohort's weight distribution through a season, from single fish or daily totals."""
    import numpy as np

    from ayujax import spectrum
    from ayujax._checks import parameter
    from ayujax.cli import _seasons
    from ayujax.report import _fits
    from ayujax.tables import Label, Number, Time

    parameter("--epsilon", epsilon, above=0, at_most=100)
    parameter("--size-limit", size_limit or 0, at_least=0)
    counts = count and Number(count, at_least=1, whole=True, optional=True)
    table = source.read(
        {
            "date": Time(date),
            "mass": Number(mass, above=0),
            "count": counts,
            "cluster": cluster and Label(cluster),
        }
    )
    fish = table.columns.get("count", np.ones(len(table)))
    blank = int(np.isnan(fish).sum())
    table = dataclasses.replace(
        table,
        columns={
            **table.columns,
            "date": table["date"].astype("datetime64[D]"),
            "count": np.nan_to_num(fish, nan=1),
        },
        notes=(
            *table.notes,
            *[f"{blank:,} rows with no {count} are read as one fish each."] * (blank > 0),
        ),
    )
    table = without_thin_groups(
        table if one_cohort else _seasons.split_years(table), "date", 2, "dates"
    )
    groups, starts, time = groups_of(table), _seasons.origins(table, origin), np.empty(len(table))
    for group, rows in groups.items():
        time[rows] = (table["date"][rows] - starts[group]).astype(float)
    surveys = survey and [
        (_seasons.day_of("--survey", survey, start, before=False) - start).astype(float)
        for start in starts.values()
    ]
    curves = curves or (("jacobi",) if sigma is not None else ())
    chosen: dict[str, Any] = {
        k: [n.lower() for n in v] for k, v in (("curves", curves), ("spectra", spectra)) if v
    }
    fits = spectrum.compare(
        time,
        table["mass"],
        count=table["count"],
        by=table.columns.get("group"),
        method=method,
        sigma=sigma,
        survey=np.array(surveys) if surveys else None,
        weighted=not unweighted,
        **chosen,
    )
    fits = [
        dataclasses.replace(f, settings={**f.settings, "origin": str(starts[f.group])})
        for f in fits
    ]

    blocks: list[Block] = [*account(table)]
    analysis = []
    for index, (group, members) in enumerate(_fits.shown(fits).items(), 1):
        rows, best = groups[group], _fits.preferred(members)
        words = f"Day 0 is {starts[group]}."
        if method == "moments":
            words += f" The survey is on {starts[group] + int(best.settings['survey_day'])}."
        usable = best.status != "not-converged"
        if usable:
            bounds, values = _bounds(best, epsilon, size_limit)
            criterion = "Err" if method == "moments" else "AICc"
            words += f" {criterion} prefers {best.name}." * (len(members) > 1) + f" {bounds}"
            analysis.append(values)
        fish, dates = table["count"][rows].sum(), len(set(time[rows]))
        title = f"{source.title(group)}: {fish:,.0f} fish on {dates} dates"
        grid = _fits.estimate_grid(members, _units(mass))
        blocks += [Heading(title), Text(words), _fits.comparison(members, _COLUMNS[method]), grid]
        blocks += _fits.cautions(members)
        if usable:
            data = time[rows], table["mass"][rows], table["count"][rows]
            blocks += _figures(members, data, mass, epsilon, f"-{index}" * (len(groups) > 1))
    blocks += [*_fits.the_rest(fits), *_fits.sheets(fits)]
    values = {**account_json(table), "analysis": analysis}

    def observed(group: str | None) -> tuple[Any, Any, str, str]:
        rows = groups[group]
        return (
            time[rows],
            (table["mass"] / table["count"])[rows],
            f"days from {starts[group]}",
            mass,
        )

    clusters = cluster and (lambda group: table["cluster"][groups[group]])
    return uncertainty.added_to(
        Outcome(f"Cohort in {table.name}", blocks, values, fits), observed, clusters
    )
