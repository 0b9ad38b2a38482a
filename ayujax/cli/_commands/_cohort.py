"""The command `ayujax cohort`, which fits a cohort's weights through a season."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import Source, input_blocks, input_options, input_summary
from ayujax.cli._options._output import output_options
from ayujax.cli._options._parsing import date_option
from ayujax.cli._options._uncertainty import UncertaintyOptions, cluster_option, uncertainty_options
from ayujax.cli._options._water import WaterOptions, water_options
from ayujax.report._document._blocks import Axis, Outcome

if TYPE_CHECKING:
    from jax.typing import ArrayLike

    from ayujax._base._types import Labels
    from ayujax.fitting import Fit
    from ayujax.spectrum._fit import Method
    from ayujax.spectrum._prepare._seasons import Seasons
    from ayujax.tables import Table


def _changed(table: "Table", key: str, column: "Labels", *notes: str) -> "Table":
    columns = {**table.columns, key: column}
    return dataclasses.replace(table, columns=columns, notes=(*table.notes, *notes))


def _as_cohorts(table: "Table", count: str | None, one_cohort: bool) -> "Table":
    """Give each row a count, and make a group of each cohort that has two dates or more."""
    import numpy as np

    from ayujax import spectrum
    from ayujax.cli._rows import without_thin_groups

    table = dataclasses.replace(table, columns={"count": np.ones(len(table)), **table.columns})
    if blank := np.isnan(table["count"]).sum():
        note = f"{blank:,} rows with no {count} are read as one fish each."
        table = _changed(table, "count", np.nan_to_num(table["count"], nan=1), note)
    if table["date"].dtype.kind == "M":
        table = _changed(table, "date", table["date"].astype("datetime64[D]"))
        by, whole = table.columns.get("group"), one_cohort or "site" in table.columns
        if (cohorts := spectrum.seasons(table["date"], by=by, one_cohort=whole).group) is not by:
            note = (
                "The dates span several years, so each calendar year is fitted as its own cohort. "
                "Use --one-cohort if they are the same fish."
            )
            table = _changed(table, "group", cohorts, note)
    return without_thin_groups(table, "date", 2, "dates")


def _with_seasons(
    table: "Table", column: str, origin: str | None, one_cohort: bool, follows_water: bool
) -> "tuple[Table, Seasons, float]":
    """Count each row's days. The last result is the file's number for day 0, if it has numbers."""
    from ayujax.cli._days import day_option, names_days
    from ayujax.spectrum._prepare._seasons import Seasons, seasons, site_seasons

    dates, by = table["date"], table.columns.get("group")
    if dates.dtype.kind == "f":
        shift = day_option("--origin", origin) if origin else dates.min() * follows_water
        notes = [f"{column} holds numbers, which were read as days."] * (not names_days(column))
        notes += [f"The report's day 0 is {column} {shift:g} of the file."] * bool(shift)
        return _changed(table, "date", dates, *notes), Seasons(dates - shift, by, {}), shift
    start = date_option("--origin", origin)
    if "site" not in table.columns:
        return table, seasons(dates, by=by, origin=start, one_cohort=True), 0
    found, sites = site_seasons(dates, table["site"], by, start, one_cohort)
    return _changed(table, "site", sites), found, 0


def _survey_days(survey: str, seasons: "Seasons", shift: float) -> "ArrayLike":
    import numpy as np

    from ayujax.cli._days import day_option
    from ayujax.spectrum._prepare._seasons import day_of

    if not seasons.origins:
        return day_option("--survey", survey) - shift
    starts = np.array(list(seasons.origins.values()))
    dates = [day_of("survey", date_option("--survey", survey), day, before=False) for day in starts]
    return (np.array(dates) - starts).astype(float)


def _with_every_site(outcome: Outcome, fits: "Sequence[Fit]") -> Outcome:
    """Put back the other sites of each fit. They share its draws, each under its own water."""
    from ayujax.spectrum._under import in_the_water_of

    pairs = zip(outcome.fits, outcome.by_fit, strict=True)
    assessed = {(fit.name, fit.group): (fit, more) for fit, more in pairs}
    every, by_fit = [], []
    for fit in fits:
        first, more = assessed[fit.name, fit.settings.get("sites", [fit.group])[0]]
        draws = None if first.ensemble is None else in_the_water_of(fit.model, first.ensemble)
        every.append(dataclasses.replace(fit, ensemble=draws))
        by_fit.append(more if first.group == fit.group else {"preferred": more["preferred"]})
    return dataclasses.replace(outcome, fits=every, by_fit=by_fit)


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
@click.option("--date", required=True, metavar="COL", help="Column of dates, or of day numbers.")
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
    "--means", is_flag=True, help="With --count: the mass is their mean, not their total."
)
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
@water_options
@cluster_option
@uncertainty_options
@output_options
@input_options
def cohort(
    source: Source,
    uncertainty: UncertaintyOptions,
    water: WaterOptions,
    cluster: str | None,
    date: str,
    mass: str | None,
    length: str | None,
    length_weight: tuple[float, float] | None,
    count: str | None,
    means: bool,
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
    from ayujax import spectrum
    from ayujax._base._checks import parameter
    from ayujax.cli._days import DaysOrDates
    from ayujax.cli._rows import clusters_of
    from ayujax.fitting._result._outlying import with_lines
    from ayujax.report._cohort._analysis import analyse, one_site_each
    from ayujax.report._cohort._blocks import blocks, observed
    from ayujax.report._cohort._water import studies, water_blocks
    from ayujax.tables import Label, Number

    column = _size_column(mass, length, length_weight, count)
    parameter("--epsilon", epsilon, above=0, at_most=100)
    parameter("--size-limit", size_limit or 0, at_least=0)
    if means and not count:
        raise InputError("--means needs --count, the number of fish behind each mean.")
    series = [name for name in (water.site, *source.groupings) if name and water.water]
    table = source.read(
        {
            "date": DaysOrDates(date),
            "size": Number(column, above=0),
            "count": count and Number(count, at_least=1, whole=True, optional=True),
            "cluster": cluster and Label(cluster),
            "site": water.site and Label(water.site),
            **{f"series {name}": Label(name) for name in series},
        }
    )
    table = _as_cohorts(table, count, one_cohort)
    table, seasons, shift = _with_seasons(table, date, origin, one_cohort, bool(water.water))
    chosen: dict[str, Any] = {"survey": _survey_days(survey, seasons, shift)} if survey else {}
    if curves or sigma is not None:
        chosen["curves"] = [name.lower() for name in curves] or ["jacobi"]
    if spectra:
        chosen["spectra"] = [name.lower() for name in spectra]
    sizes = table["size"] * table["count"] if means else table["size"]
    naming = source.naming(date, column)
    if length_weight:
        a, b = parameter("--length-weight", length_weight, above=0)
        sizes = a * sizes**b
        naming = naming._replace(size=Axis(f"weight from {column}"))
    compare = functools.partial(
        spectrum.compare,
        seasons,
        sizes,
        count=table["count"],
        kind="length" if length and not length_weight else "mass",
        day_effect=day_effect,
        method=method,
        sigma=sigma,
        weighted=not unweighted,
    )
    if water.water:
        logger, temperatures = water.read(source, table, seasons, shift)
        compare = functools.partial(compare, water=temperatures, site=table.columns.get("site"))
        calendars = compare(response="calendar", **chosen)
        # A rate that rises with the date is the calendar's rival to warmth, and so stays with it.
        chosen = {"curves": ["logistic", "von-bertalanffy"], **chosen}
        chosen["response"] = water.chosen_response()
        naming = naming._replace(by=" ".join(filter(None, [naming.by, water.site])) or None)
    fits = compare(**chosen)
    if unit := naming.size.unit:  # which a harvest then shows
        fits = [dataclasses.replace(fit, settings={**fit.settings, "unit": unit}) for fit in fits]
    analysis = analyse([with_lines(fit, table.lines) for fit in fits], epsilon, size_limit)
    shown, values = list(input_blocks(table)), input_summary(table) | analysis.summary()
    if water.water:
        found = studies(analysis.fits, calendars, water.warmer)
        shown += [*input_blocks(logger), *water_blocks(found, naming, uncertainty.level)]
        values["water"] = [study.summary(uncertainty.level) for study in found]
        values["water_input"] = input_summary(logger)["input"]
    fits = one_site_each(analysis.fits)
    outcome = Outcome(f"Cohort in {table.name}", [*shown, *blocks(analysis, naming)], values, fits)
    labels = dict.fromkeys(fit.group for fit in fits)
    clusters = dict(zip(labels, clusters_of(table).values(), strict=False))
    outcome = uncertainty.added_to(outcome, observed(analysis, naming), clusters)
    return _with_every_site(outcome, analysis.fits) if water.site else outcome
