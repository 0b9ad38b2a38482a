"""The command `ayujax individuals`, which fits fish that were weighed more than once."""

from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import Source, input_blocks, input_options, input_summary
from ayujax.cli._options._output import output_options
from ayujax.cli._options._parsing import date_option
from ayujax.cli._options._uncertainty import UncertaintyOptions, uncertainty_options
from ayujax.report._document._blocks import Axis, Outcome

if TYPE_CHECKING:
    import numpy as np

    from ayujax.stochastic._fit import Ages


def _one_of(options: dict[str, str | None]) -> str:
    given = [column for column in options.values() if column is not None]
    if len(given) != 1:
        raise InputError(f"Give either {' or '.join(options)}.")
    return given[0]


def _number(option: str, text: str, wanted: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} must be {wanted}, not {text!r}.") from None


def _when(forecast: str, times: "np.ndarray") -> float:
    """Read the time of a forecast, on the clock of the fit."""
    from ayujax.tables._cells._years import are_dates, years

    if are_dates(times):
        at = float(years(date_option("--forecast", forecast), "--forecast"))
        last = str(times.max())[:10]
    else:
        at = _number("--forecast", forecast, "a number")
        last = f"{times.max():g}"
    if not at >= years(times).max():
        raise InputError(f"--forecast must be no earlier than the last weighing, at {last}.")
    return at


@click.command()
@click.option("--id", "tag", required=True, metavar="COL", help="Column that names each fish.")
@click.option("--age", metavar="COL", help="Column of ages, or of time on a shared clock.")
@click.option("--date", metavar="COL", help="Column of dates, in place of --age. Rates are a year.")
@click.option("--mass", metavar="COL", help="Column of weights.")
@click.option("--length", metavar="COL", help="Column of lengths, in place of --mass.")
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default none, brownian and gamma-process; also compound-poisson.",
)
@click.option(
    "--asymptote",
    "laws",
    multiple=True,
    metavar="LAW",
    help="Repeatable. By default lognormal; also weibull, gumbel and frechet.",
)
@click.option(
    "--ages",
    type=click.Choice(["auto", "known", "unknown"]),
    default="auto",
    show_default=True,
    help="'unknown' if the fish differ in age, and the times are only a clock.",
)
@click.option("--shared", is_flag=True, help="Model an effect that all fish share on a date.")
@click.option("--p", help="The exponent, or 'free' to fit it.  [default: 3, or 1 for --length]")
@click.option("--measurement", type=float, help="Relative weighing error, if known, as in 0.01.")
@click.option(
    "--forecast", metavar="WHEN", help="Forecast each fish at this age or date, with 90% limits."
)
@uncertainty_options
@output_options
@input_options
def individuals(
    source: Source,
    uncertainty: UncertaintyOptions,
    tag: str,
    age: str | None,
    date: str | None,
    mass: str | None,
    length: str | None,
    models: tuple[str, ...],
    laws: tuple[str, ...],
    ages: "Ages",
    shared: bool,
    p: str | None,
    measurement: float | None,
    forecast: str | None,
) -> Outcome:
    """Fit repeated weights or lengths of tagged fish, each with an asymptote of its own."""
    from ayujax import stochastic
    from ayujax.cli._options._times import without_stray_dates
    from ayujax.cli._rows import without_thin_groups
    from ayujax.fitting._result._outlying import with_lines
    from ayujax.report._individuals._analysis import analyse
    from ayujax.report._individuals._blocks import blocks, observed
    from ayujax.tables import Label, Number, Time
    from ayujax.tables._cells._classes import AgeClasses
    from ayujax.tables._cells._years import years

    time = _one_of({"--age": age, "--date": date})
    size = _one_of({"--mass": mass, "--length": length})
    p = p or ("1" if length else "3")
    power = None if p.lower() == "free" else _number("--p", p, "a number or 'free'")
    clock = Time(time) if date else AgeClasses(time)
    table = source.read({"id": Label(tag), "age": clock, "mass": Number(size, above=0)})
    table = without_stray_dates(table, "age", time, least_gap=30)
    table = without_thin_groups(table, "age", 2, "ages")
    at = None if forecast is None else _when(forecast, table["age"])
    columns = table["id"], years(table["age"]), table["mass"]
    chosen: dict[str, Any] = {"models": [name.lower() for name in models]} if models else {}
    chosen |= {"asymptotes": [name.lower() for name in laws]} if laws else {}
    by = table.columns.get("group")
    fits = stochastic.compare(
        *columns, by=by, p=power, measurement=measurement, ages=ages, shared=shared, **chosen
    )
    fits = [with_lines(fit, table.lines) for fit in fits]
    analysis = analyse(fits, *columns, by, at=at)
    naming = source.naming(time, size)
    if date:
        naming = naming._replace(time=Axis(date, "years"))
    shown = [*input_blocks(table), *blocks(analysis, naming)]
    values = input_summary(table) | analysis.summary()
    outcome = Outcome(f"Individual growth in {table.name}", shown, values, fits)
    return uncertainty.added_to(outcome, observed(analysis, naming))
