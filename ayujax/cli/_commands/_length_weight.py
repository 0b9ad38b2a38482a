"""The command `ayujax length-weight`, which fits the length-weight relation."""

import dataclasses
from typing import TYPE_CHECKING

import click

from ayujax.cli._options._input import (
    Source,
    input_blocks,
    input_options,
    input_summary,
    tally_option,
)
from ayujax.cli._options._output import output_options
from ayujax.cli._options._uncertainty import UncertaintyOptions, cluster_option, uncertainty_options
from ayujax.report._document._blocks import CsvTable, Outcome, Section, Text

if TYPE_CHECKING:
    from ayujax.growth._fit import Error


@click.command("length-weight")
@click.option("--length", required=True, metavar="COL", help="Column of lengths.")
@click.option("--mass", required=True, metavar="COL", help="Column of masses.")
@click.option(
    "--error",
    type=click.Choice(["lognormal", "student"]),
    default="lognormal",
    show_default=True,
    help="student gives outliers little weight.",
)
@tally_option
@cluster_option
@uncertainty_options
@output_options
@input_options
def length_weight(
    source: Source,
    uncertainty: UncertaintyOptions,
    cluster: str | None,
    tally: str | None,
    length: str,
    mass: str,
    error: "Error",
) -> Outcome:
    """Fit mass = a * length^b, test whether groups differ, and give each fish's condition."""
    from ayujax.cli._rows import clusters_of, with_tallies, without_thin_groups
    from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED
    from ayujax.growth._condition import condition, fit_groups
    from ayujax.report._growth._blocks import observed
    from ayujax.report._growth._length_weight import describe_fits
    from ayujax.tables import Label, Number

    naming = source.naming(length, mass)
    table = source.read(
        {
            "length": Number(length, above=0),
            "mass": Number(mass, above=0),
            "tally": tally and Number(tally, at_least=0, whole=True),
            "cluster": cluster and Label(cluster),
        }
    )
    table = without_thin_groups(with_tallies(table), "length", 3, "lengths")
    by = table.columns.get("group")
    fits = fit_groups(table["length"], table["mass"], by, error, table["tally"], table.lines)
    found = condition(fits, table["length"], table["mass"], by, table["tally"])
    columns = {"line": table.lines, **({} if by is None else {"group": by})}
    columns |= {"length": table["length"], "mass": table["mass"], **found._asdict()}
    shown = [
        *input_blocks(table),
        *describe_fits(fits, naming),
        Section.ESTIMATES,
        Text("Each fish's condition is in --json, and in condition.csv with --out."),
        CsvTable(
            "condition", list(columns), zip(*(c.tolist() for c in columns.values()), strict=True)
        ),
    ]
    values = input_summary(table) | {"condition": columns}
    if 1 < len(fits) <= MOST_GROUPS_DETAILED and all(fit.status == "ok" for fit in fits):
        uncertainty = dataclasses.replace(uncertainty, compare_groups=True)
    outcome = Outcome(f"Length and weight in {table.name}", shown, values, fits)
    return uncertainty.added_to(outcome, observed(fits, naming), clusters_of(table))
