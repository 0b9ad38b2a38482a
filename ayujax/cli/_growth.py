"""ayujax growth"""

from typing import Any

import click

from ayujax._errors import InputError
from ayujax.cli._input import (
    Source,
    account,
    account_json,
    assignments,
    clusters_of,
    reads_a_file,
    without_thin_groups,
)
from ayujax.cli._output import delivers
from ayujax.cli._uncertainty import Uncertainty, cluster_option, takes_uncertainty
from ayujax.report._document import Outcome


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
    "generalised-von-bertalanffy, generalised-gompertz, somers, schnute.",
)
@click.option(
    "--error",
    type=click.Choice(["lognormal", "normal"]),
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

    from ayujax import growth
    from ayujax.growth._study import Averaging, study
    from ayujax.report._growth_study import blocks, observed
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
    size = table["size"]
    if length_to_mass:
        size = np.asarray(growth.LengthWeight(*length_to_mass)(size))
        column = "mass"
    by = table.columns.get("group")
    fits = growth.compare(
        table["age"],
        size,
        models=[name.lower() for name in models] or None,
        by=by,
        kind="mass" if mass or length_to_mass else "length",
        error=error,
        fixed=assignments("--fix", fix),
        count=table.columns.get("count"),
        sd=table.columns.get("sd"),
    )
    averaging = Averaging(average, uncertainty.level, uncertainty.seed)
    found = study(
        fits,
        table["age"],
        size,
        by,
        screened=not count,
        exponents=exponent_map,
        averaging=averaging,
    )
    naming = source.naming(age, column)
    shown = [*account(table), *blocks(found, naming)]
    outcome = Outcome(f"Growth in {table.name}", shown, account_json(table) | found.summary(), fits)
    return uncertainty.added_to(outcome, observed(found, naming), clusters_of(table))
