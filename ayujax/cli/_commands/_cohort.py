"""The command `ayujax cohort`, which fits a cohort's weights through a season."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import Source, input_blocks, input_options, input_summary
from ayujax.cli._options._output import output_options
from ayujax.cli._options._parsing import date_option
from ayujax.cli._options._uncertainty import UncertaintyOptions, cluster_option, uncertainty_options
from ayujax.report._document._blocks import Axis, Outcome

if TYPE_CHECKING:
    from ayujax._base._types import Labels
    from ayujax.spectrum._fit import Method
    from ayujax.tables import Table


def _changed(table: "Table", key: str, column: "Labels", note: str) -> "Table":
    columns = {**table.columns, key: column}
    return dataclasses.replace(table, columns=columns, notes=(*table.notes, note))


def _as_cohorts(table: "Table", count: str | None, one_cohort: bool) -> "Table":
    """Give each row a count, and make a group of each cohort that has two dates or more."""
    import numpy as np

    from ayujax import spectrum
    from ayujax.cli._rows import without_thin_groups

    columns = {"count": np.ones(len(table)), **table.columns}
    columns["date"] = table["date"].astype("datetime64[D]")
    table = dataclasses.replace(table, columns=columns)
    if blank := np.isnan(table["count"]).sum():
        note = f"{blank:,} rows with no {count} are read as one fish each."
        table = _changed(table, "count", np.nan_to_num(table["count"], nan=1), note)
    by = columns.get("group")
    cohorts = spectrum.seasons(table["date"], by=by, one_cohort=one_cohort).group
    if cohorts is not by:
        note = (
            "The dates span several years, so each calendar year is fitted as its own cohort. Use "
            "--one-cohort if they are the same fish."
        )
        table = _changed(table, "group", cohorts, note)
    return without_thin_groups(table, "date", 2, "dates")


def _size_column(
    mass: str | None, length: str | None, relation: tuple[float, float] | None, count: str | None
) -> str:
    if bool(mass) == bool(length):
        raise InputError("Give either --mass or --length.")
    if relation and not length:
        raise InputError("--length-weight converts lengths. Give --length in place of --mass.")
    if count and length:
        raise InputError("--count goes with a total --mass. Give each length a row of its own.")
    return str(mass or length)


@click.command()
@click.option("--date", required=True, metavar="COL", help="Column of dates.")
@click.option("--mass", metavar="COL", help="Column of weights.")
@click.option("--length", metavar="COL", help="Column of lengths, in place of weights.")
@click.option(
    "--length-weight",
    type=(float, float),
    metavar="A B",
    help="Fit the weights A * length^B, as a harvest needs.",
)
@click.option("--count", metavar="COL", help="Fish in each row, whose mass is then their total.")
@click.option(
    "--origin", metavar="DATE", help="Day 0, as 2021-05-01 or 05-01. By default the first date."
)
@click.option(
    "--curve",
    "curves",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default logistic, von-bertalanffy and logistic-varying; also jacobi, and "
    "the bounded models of the growth command, such as gompertz and putter.",
)
@click.option(
    "--spectrum",
    "spectra",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default gamma, inverse-gamma and lognormal; also weibull, gumbel and "
    "frechet.",
)
@click.option(
    "--method",
    type=click.Choice(["likelihood", "moments"]),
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
@click.option("--size-limit", type=float, help="Also give the share of fish above this size.")
@click.option(
    "--day-effect",
    is_flag=True,
    help="Give all of a day's fish a random factor, for ranking, prediction and --bayes.",
)
@click.option("--one-cohort", is_flag=True, help="Do not split dates of several years by year.")
@cluster_option
@uncertainty_options
@output_options
@input_options
def cohort(
    source: Source,
    uncertainty: UncertaintyOptions,
    cluster: str | None,
    date: str,
    mass: str | None,
    length: str | None,
    length_weight: tuple[float, float] | None,
    count: str | None,
    origin: str | None,
    curves: tuple[str, ...],
    spectra: tuple[str, ...],
    method: "Method",
    survey: str | None,
    unweighted: bool,
    sigma: float | None,
    epsilon: float,
    size_limit: float | None,
    day_effect: bool,
    one_cohort: bool,
) -> Outcome:
    """Fit a cohort's weights or lengths through a season, from single fish or daily totals."""
    import numpy as np

    from ayujax import spectrum
    from ayujax._base._checks import parameter
    from ayujax.cli._rows import clusters_of
    from ayujax.fitting._result._outlying import with_lines
    from ayujax.report._cohort._analysis import analyse
    from ayujax.report._cohort._blocks import blocks, observed
    from ayujax.spectrum._prepare._seasons import day_of
    from ayujax.tables import Label, Number, Time

    column = _size_column(mass, length, length_weight, count)
    parameter("--epsilon", epsilon, above=0, at_most=100)
    parameter("--size-limit", size_limit or 0, at_least=0)
    counts = count and Number(count, at_least=1, whole=True, optional=True)
    table = source.read(
        {
            "date": Time(date),
            "size": Number(column, above=0),
            "count": counts,
            "cluster": cluster and Label(cluster),
        }
    )
    table = _as_cohorts(table, count, one_cohort)
    by = table.columns.get("group")
    seasons = spectrum.seasons(
        table["date"], by=by, origin=date_option("--origin", origin), one_cohort=True
    )
    chosen: dict[str, Any] = {}
    if survey:
        starts = np.array(list(seasons.origins.values()))
        dates = [
            day_of("survey", date_option("--survey", survey), day, before=False) for day in starts
        ]
        chosen["survey"] = (np.array(dates) - starts).astype(float)
    if curves or sigma is not None:
        chosen["curves"] = [name.lower() for name in curves] or ["jacobi"]
    if spectra:
        chosen["spectra"] = [name.lower() for name in spectra]
    sizes = table["size"]
    naming = source.naming(date, column)
    if length_weight:
        a, b = parameter("--length-weight", length_weight, above=0)
        sizes = a * sizes**b
        naming = naming._replace(size=Axis(f"weight from {column}"))
    fits = spectrum.compare(
        seasons,
        sizes,
        count=table["count"],
        kind="length" if length and not length_weight else "mass",
        day_effect=day_effect,
        method=method,
        sigma=sigma,
        weighted=not unweighted,
        **chosen,
    )
    if unit := naming.size.unit:  # which a harvest then shows
        fits = [dataclasses.replace(fit, settings={**fit.settings, "unit": unit}) for fit in fits]
    analysis = analyse([with_lines(fit, table.lines) for fit in fits], epsilon, size_limit)
    shown = [*input_blocks(table), *blocks(analysis, naming)]
    values = input_summary(table) | analysis.summary()
    outcome = Outcome(f"Cohort in {table.name}", shown, values, analysis.fits)
    return uncertainty.added_to(outcome, observed(analysis, naming), clusters_of(table))
