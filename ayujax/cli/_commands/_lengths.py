"""The command `ayujax lengths`, which fits growth to dated length frequencies."""

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import (
    Source,
    input_blocks,
    input_options,
    input_summary,
    tally_option,
)
from ayujax.cli._options._output import output_options
from ayujax.cli._options._parsing import assignments
from ayujax.cli._options._uncertainty import UncertaintyOptions, uncertainty_options
from ayujax.report._document._blocks import Outcome


@click.command()
@click.option("--date", required=True, metavar="COL", help="Column of dates, or of decimal years.")
@click.option(
    "--length", required=True, metavar="COL", help="Column of lengths, or of the middles of bins."
)
@tally_option
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Repeatable: von-bertalanffy, seasonal, one-cohort. By default those that the dates suit.",
)
@click.option("--bin", "width", type=float, metavar="WIDTH", help="Width of the bins to fit.")
@click.option(
    "--add",
    type=float,
    default=0.0,
    metavar="X",
    help="Add this to lengths that were rounded down.",
)
@click.option("--fix", multiple=True, metavar="NAME=X", help="Hold a parameter. Repeatable.")
@uncertainty_options
@output_options
@input_options
def lengths(
    source: Source,
    uncertainty: UncertaintyOptions,
    date: str,
    length: str,
    tally: str | None,
    models: tuple[str, ...],
    width: float | None,
    add: float,
    fix: tuple[str, ...],
) -> Outcome:
    """Fit growth, mortality and recruitment to dated length frequencies."""
    from ayujax.cli._options._times import YearsOrDates
    from ayujax.cli._rows import without_thin_groups
    from ayujax.lengths import compare
    from ayujax.report._lengths._analysis import summary
    from ayujax.report._lengths._blocks import describe_fits
    from ayujax.tables import Number

    if uncertainty.bayes or uncertainty.compare_groups:
        raise InputError(
            "--bayes and --compare-groups would take the fish of one date as independent. Use "
            "--intervals, which allows for their likeness."
        )
    table = source.read(
        {
            "date": YearsOrDates(date),
            "length": Number(length, above=0 - add),
            "tally": tally and Number(tally, at_least=0),
        }
    )
    table = without_thin_groups(table, "length", 5, "different lengths")
    naming = source.naming(date, length)
    fits = compare(
        table["date"],
        table["length"] + add,
        table.columns.get("tally"),
        models=[name.lower() for name in models] or None,
        bin=width,
        fixed=assignments("--fix", fix),
        by=table.columns.get("group"),
    )
    outcome = Outcome(
        f"Growth from the length frequencies in {table.name}",
        [*input_blocks(table), *describe_fits(fits, naming)],
        input_summary(table),
        fits,
        [summary(fit) for fit in fits],
    )
    return uncertainty.added_to(outcome, {})
