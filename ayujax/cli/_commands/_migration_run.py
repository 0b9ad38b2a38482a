"""ayujax migration run"""

import dataclasses
import re
from typing import Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._counts import CountingOptions, counting_options
from ayujax.cli._options._input import Source, input_blocks, input_options, input_summary
from ayujax.cli._options._output import output_options
from ayujax.cli._options._uncertainty import UncertaintyOptions, uncertainty_options
from ayujax.report._document._blocks import Outcome


def _limit(text: str) -> tuple[str, int, float]:
    """Read --poor as a column, a side (1 for above or −1 for below) and a number."""
    if not (found := re.fullmatch(r"\s*(.+?)\s*([<>])\s*(-?\d+(?:\.\d+)?)\s*", text)):
        raise InputError(f"Cannot read --poor {text!r}. Write COL>X or COL<X, as in 'clarity>4'.")
    return found[1], 1 if found[2] == ">" else -1, float(found[3])


@click.command()
@counting_options
@click.option(
    "--method",
    type=click.Choice(["model", "stratified", "systematic"]),
    default="model",
    show_default=True,
    help="Whose total to lead with. The agencies' two estimators stand beside the model's.",
)
@click.option(
    "--hours", metavar="7-19", help="Part of each day to estimate. By default, that watched."
)
@click.option("--strata", default=3, show_default=True, help="Periods of a day, for stratified.")
@click.option(
    "--day-start",
    type=float,
    metavar="HOUR",
    help="When a counting day begins, for systematic with gaps.  [default: 16]",
)
@click.option(
    "--poor", metavar="COL>X", help="Counts too poorly seen to rely on, as in 'clarity>4'."
)
@click.option(
    "--covariate",
    "covariates",
    multiple=True,
    metavar="COL",
    help="Column, such as temperature or flow, that acts on the rate. Repeatable.",
)
@click.option("--from", "start", metavar="DATE", help="First day of the season, or MM-DD.")
@click.option("--to", "end", metavar="DATE", help="Its last day. By default the counts set both.")
@click.option("--new-year", metavar="MM-DD", help="Where to split years. By default between runs.")
@click.option(
    "--tz", help="Time zone of the clock. Needed only across a change of daylight saving."
)
@uncertainty_options
@output_options
@input_options
def run(
    source: Source,
    counting: CountingOptions,
    uncertainty: UncertaintyOptions,
    covariates: tuple[str, ...],
    poor: str | None,
    **options: Any,
) -> Outcome:
    """Estimate the size and timing of each season's run, from full or sampled counts."""
    from ayujax import migration
    from ayujax.cli import _count_sheet as sheet
    from ayujax.cli._rows import without_rows
    from ayujax.report._run import _blocks
    from ayujax.tables import Number

    if uncertainty.compare_groups or uncertainty.vary:
        raise InputError(
            "Each season has a curve of its own, which --compare-groups and --vary cannot share. "
            "Compare the totals and their intervals."
        )
    if options["method"] != "model" and (uncertainty.intervals or uncertainty.bayes):
        raise InputError("--intervals and --bayes are for the parameters of --method model.")
    names = [name.removeprefix("rate=") for name in covariates]
    more = {f"covariate {name}": Number(name, optional=True) for name in names}
    if poor:
        column, side, limit = _limit(poor)
        more["poor"] = Number(column, optional=True)
    table = counting.read(source, options["tz"], more, whole=False)
    counts = sheet.with_zeros_for_each_group(table)
    if names:
        counts = sheet.with_uncounted_times(counts)
    found = migration.run(
        **counting.arguments(counts),
        covariates={name: counts[f"covariate {name}"] for name in names},
        poor=side * counts["poor"] > side * limit if poor else None,
        by=counts.columns.get("group"),
        level=uncertainty.level,
        **options,
    )
    left_out = {reason: counts["row"][rows] for reason, rows in found.rows_left_out.items()}
    table = sheet.noting_lost_fish(without_rows(table, left_out))
    source.naming(counting.time or counting.dates, counting.fish, *names)  # checks --unit
    own = _blocks.outcome(dataclasses.replace(found, rows_left_out={}))  # named by line below
    blocks = [*own.blocks, *input_blocks(table)]
    values = input_summary(table) | own.values
    return uncertainty.added_to(Outcome(f"The run in {table.name}", blocks, values, own.fits), {})
