"""The command `ayujax lengths`, which fits growth to dated length frequencies."""

import dataclasses
from typing import TYPE_CHECKING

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
from ayujax.report._document._blocks import Axis, Outcome

if TYPE_CHECKING:
    from ayujax.tables import Table


def _frequencies(source: Source, date: Axis, length: str, tally: str | None, add: float) -> "Table":
    """Read the lengths, and pool those that reach the start of an open class such as 34+."""
    from ayujax.cli._options import _times
    from ayujax.cli._rows import without_thin_groups
    from ayujax.tables._across import CELLS, Tally
    from ayujax.tables._cells._classes import Bins, IsOpenClass

    table = source.read(
        {
            "length": Bins(length, above=0 - add),
            "date": _times.YearsOrDates(date.name),
            "is open": IsOpenClass(length),
            "tally": Tally(tally or CELLS, at_least=0),
        }
    )
    _times.check_calendar(table["date"], date)
    table = _times.without_stray_dates(_times.in_years(table, "date", date), "date", date.name, 3)
    start = table["length"][table["is open"]].min(initial=float("inf"))
    columns = {**table.columns, "length": table["length"].clip(max=start) + add}
    table = dataclasses.replace(table, columns=columns)
    return without_thin_groups(table, "length", 5, "different lengths")


@click.command()
@click.option(
    "--date",
    default="date",
    metavar="COL",
    help="Column of dates, or of decimal years. Not needed if the dates are across the top.",
)
@click.option(
    "--length", required=True, metavar="COL", help="Column of lengths, or of bins: 11, or 10-12."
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
@click.option("--plus-group", is_flag=True, help="The last bin holds every larger fish too.")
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
    plus_group: bool,
    fix: tuple[str, ...],
) -> Outcome:
    """Fit growth, mortality and recruitment to dated length frequencies."""
    from ayujax.lengths import compare
    from ayujax.report._lengths._analysis import summary
    from ayujax.report._lengths._blocks import describe_fits

    if uncertainty.bayes or uncertainty.compare_groups:
        raise InputError(
            "--bayes and --compare-groups would take the fish of one date as independent. Use "
            "--intervals, which allows for their likeness."
        )
    naming = source.naming(date, length)
    table = _frequencies(source, naming.time, length, tally, add)
    fits = compare(
        table["date"],
        table["length"],
        table.columns.get("tally"),
        models=[name.lower() for name in models] or None,
        bin=width,
        fixed=assignments("--fix", fix),
        by=table.columns.get("group"),
        plus_group=plus_group or bool(table["is open"].any()),
    )
    outcome = Outcome(
        f"Growth from the length frequencies in {table.name}",
        [*input_blocks(table), *describe_fits(fits, naming)],
        input_summary(table),
        fits,
        [summary(fit) for fit in fits],
    )
    return uncertainty.added_to(outcome, {})
