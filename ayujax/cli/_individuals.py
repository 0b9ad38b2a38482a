"""ayujax individuals"""

from typing import Any

import click

from ayujax._errors import InputError
from ayujax.cli._input import Source, account, account_json, reads_a_file, without_thin_groups
from ayujax.cli._output import delivers
from ayujax.cli._uncertainty import Uncertainty, takes_uncertainty
from ayujax.report._document import Outcome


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
    from ayujax.report._individuals_study import blocks, observed
    from ayujax.stochastic._study import study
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
    by = table.columns.get("group")
    fits = stochastic.compare(*columns, by=by, p=power, measurement=measurement, **chosen)
    found = study(fits, *columns, by, at=forecast)
    naming = source.naming(age, mass)
    shown = [*account(table), *blocks(found, naming)]
    values = account_json(table) | found.summary()
    outcome = Outcome(f"Individual growth in {table.name}", shown, values, fits)
    return uncertainty.added_to(outcome, observed(found, naming))
