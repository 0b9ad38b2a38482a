"""ayujax migration fit"""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._commands._migration_simulate import burst_options
from ayujax.cli._options._counts import CountingOptions, counting_options
from ayujax.cli._options._input import Source, input_blocks, input_options, input_summary
from ayujax.cli._options._output import output_options
from ayujax.cli._options._uncertainty import UncertaintyOptions, uncertainty_options
from ayujax.report._document._blocks import Caution, Outcome, Section

if TYPE_CHECKING:
    from ayujax.migration._bridge._fit import Method


@click.command()
@counting_options
@click.option("--lat", type=float, help="Latitude of the site, in degrees north.")
@click.option("--lon", type=float, help="Longitude, in degrees east (negative in the Americas).")
@click.option("--tz", required=True, help="Time zone of the clock, such as America/Toronto.")
@click.option("--sunrise", metavar="COL", help="Column of sunrise times, in place of the site.")
@click.option("--sunset", metavar="COL", help="Column of sunset times.")
@click.option("--min-daily", default=2, show_default=True, help="Fewest fish in a usable day.")
@click.option(
    "--min-coverage", default=0.5, show_default=True, help="Least share of a day's counts made."
)
@click.option(
    "--method",
    type=click.Choice(["moments", "simulated", "likelihood"]),
    default="simulated",
    show_default=True,
    help="moments is the paper's least squares, whose sigma is biased. likelihood ranks the "
    "bridge against a model with no pin.",
)
@click.option("--covariate", metavar="COL", help="Plot daily totals against this column's means.")
@burst_options
@uncertainty_options
@output_options
@input_options
def fit(
    source: Source,
    counting: CountingOptions,
    method: "Method",
    sunrise: str | None,
    sunset: str | None,
    covariate: str | None,
    burst_height: float,
    burst_duration: float,
    uncertainty: UncertaintyOptions,
    **options: Any,
) -> Outcome:
    """Fit the CIR bridge to the daylight in a counter's log. For a season's total, use run."""

    from ayujax import migration
    from ayujax.cli._count_sheet import noting_lost_fish, with_zeros_for_each_group
    from ayujax.cli._rows import groups_of, without_rows
    from ayujax.report._bridge import _blocks as bridge
    from ayujax.report._bridge._analysis import BridgeAnalysis, daily_means
    from ayujax.tables import Number

    rule = migration.Bursts(burst_height, burst_duration)
    naming = source.naming(counting.time or counting.dates, counting.fish, covariate)
    sun = {"sunrise": sunrise, "sunset": sunset}
    more = {key: counting.clock(name, options["tz"]) for key, name in sun.items() if name}
    against = {"covariate": Number(covariate, optional=True)} if covariate else {}
    table = noting_lost_fish(counting.read(source, options["tz"], more | against, whole=True))
    counts = with_zeros_for_each_group(table)
    analyses, failures = {}, {}
    left_out: dict[str, list[int]] = {}
    for group, rows in groups_of(counts).items():
        daylight = {key: counts[key][rows] for key in more}
        try:
            days = migration.daily_counts(**counting.arguments(counts, rows), **daylight, **options)
            pair = migration.compare(days, method=method, key=uncertainty.seed)
        except InputError as error:
            failures[group] = error
            left_out.setdefault("in a group that could not be fitted", []).extend(rows)
            continue
        for reason, indices in days.rows_left_out.items():
            left_out.setdefault(reason, []).extend(rows[indices])
        pair = [dataclasses.replace(fit, group=group) for fit in pair]
        means = daily_means(counts["time"][rows], counts["covariate"][rows]) if covariate else None
        analyses[group] = BridgeAnalysis(days, pair, rule, uncertainty.seed, means)
    if not analyses:
        raise next(iter(failures.values()))
    table = without_rows(table, {reason: counts["row"][rows] for reason, rows in left_out.items()})
    fits = [fit for analysis in analyses.values() for fit in analysis.fits]
    values = input_summary(table) | {
        "days": sum(len(analysis.days) for analysis in analyses.values()),
        "seed": uncertainty.seed,
        "analysis": [analysis.summary() for analysis in analyses.values()],
    }
    numbered = len(analyses) + len(failures) > 1
    shown = [*bridge.blocks(list(analyses.values()), naming, covariate or "", numbered)]
    shown += [*input_blocks(table), Section.TRUST]
    shown += [Caution(f"{naming.title(g)} was not fitted. {why}") for g, why in failures.items()]
    observed = {group: bridge.observed(analysis) for group, analysis in analyses.items()}
    return uncertainty.added_to(
        Outcome(f"Migration in {table.name}", shown, values, fits), observed
    )
