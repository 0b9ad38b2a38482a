"""ayujax migration fit"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import click

from ayujax._errors import InputError
from ayujax.cli._input import Source, account, account_json, groups_of, reads_a_file
from ayujax.cli._migration_simulate import burst_options
from ayujax.cli._output import delivers
from ayujax.cli._uncertainty import Uncertainty, takes_uncertainty
from ayujax.report._document import Block, Caution, Outcome


def _outage(text: str) -> tuple[Any, Any]:
    import numpy as np

    from ayujax.tables._dates import date

    first, _, last = (part.strip() for part in text.partition("/"))
    start, end = date(first), date(last or first)
    if ":" not in (last or first):  # a date alone means the whole of that day
        end = end + np.timedelta64(1, "D")
    if not start < end:
        raise InputError(
            f"Cannot read --outage {text!r}. Write 2025-09-03, or START/END as in "
            "2025-09-03T08:00/2025-09-05T12:00."
        )
    return start, end


def _columns(options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    from ayujax.migration._sun import time_zone
    from ayujax.tables import Number, Time

    zone = time_zone(options["tz"])
    time, date = options.pop("time"), options.pop("date")
    yield "time", Time(date, clock=time, zone=zone) if date else Time(time, zone=zone)
    for key in ("sunrise", "sunset"):
        if name := options.pop(key):
            yield key, Time(date or time, clock=name, zone=zone)
    if name := options.pop("count"):
        yield "count", Number(name, whole=True)
    if name := options.pop("covariate"):
        yield "covariate", Number(name, optional=True)


@click.command()
@click.option("--time", required=True, metavar="COL", help="Column of dates with times of day.")
@click.option(
    "--date", metavar="COL", help="Column of dates, if --time holds only the time of day."
)
@click.option("--count", metavar="COL", help="Column of counts. Without it a row is one fish.")
@click.option("--lat", type=float, help="Latitude of the site, in degrees north.")
@click.option("--lon", type=float, help="Longitude, in degrees east (negative in the Americas).")
@click.option("--tz", required=True, help="Time zone of the clock, such as America/Toronto.")
@click.option("--sunrise", metavar="COL", help="Column of sunrise times, in place of the site.")
@click.option("--sunset", metavar="COL", help="Column of sunset times.")
@click.option(
    "--log",
    type=click.Choice(["events", "intervals"]),
    help="Whether a gap means no fish (events) or is missing (intervals). Detected by default.",
)
@click.option("--interval", type=float, help="Minutes per count, or per bin of events (10).")
@click.option(
    "--stamp",
    type=click.Choice(["start", "end"]),
    default="start",
    show_default=True,
    help="Which end of its interval a time marks.",
)
@click.option(
    "--outage", multiple=True, metavar="START/END", help="Counter not working. Repeatable."
)
@click.option("--min-daily", default=2, show_default=True, help="Fewest fish in a usable day.")
@click.option(
    "--min-coverage", default=0.5, show_default=True, help="Least share of a day counted."
)
@click.option(
    "--method",
    type=click.Choice(["moments", "simulated"]),
    default="simulated",
    show_default=True,
    help="moments is the paper's least squares, whose sigma is biased.",
)
@click.option("--covariate", metavar="COL", help="Plot daily totals against this column's means.")
@burst_options
@takes_uncertainty
@delivers
@reads_a_file
def fit(
    source: Source,
    method: Any,
    outage: tuple[str, ...],
    burst_height: float,
    burst_duration: float,
    uncertainty: Uncertainty,
    **options: Any,
) -> Outcome:
    """Fit the CIR bridge to a counter's log: counts per interval, or one row per fish."""
    import numpy as np

    from ayujax import migration
    from ayujax.migration._study import Study, daily_means
    from ayujax.report import _fits, _migration_study

    rule = migration.Bursts(burst_height, burst_duration)
    label = options["covariate"]
    outages = [_outage(text) for text in outage]
    naming = source.naming(options["time"], options["count"] or "fish")
    table = source.read(dict(_columns(options)))
    blocks: list[Block] = []
    studies, failures = {}, []
    reasons = np.full(len(table), "", dtype=object)
    groups = groups_of(table)
    for number, (group, rows) in enumerate(groups.items(), 1):
        columns = {k: v[rows] for k, v in table.columns.items() if k not in ("group", "covariate")}
        try:
            days = migration.daily_counts(**columns, outages=outages, **options)
            pair = migration.compare(days, method=method, key=uncertainty.seed)
        except InputError as error:
            failures.append(error)
            reasons[rows] = "in a group that could not be fitted"
            blocks.append(Caution(f"{naming.title(group)} was not fitted. {error}"))
            continue
        for reason, indices in days.rows_left_out.items():
            reasons[rows[indices]] = reason
        pair = [dataclasses.replace(fit, group=group) for fit in pair]
        covariate = daily_means(columns["time"], table["covariate"][rows]) if label else None
        studies[group] = Study(days, pair, rule, uncertainty.seed, covariate)
        suffix = f"-{number}" * (len(groups) > 1)
        blocks += _migration_study.blocks(studies[group], naming.title(group), label or "", suffix)
    if not studies:
        raise failures[0]
    for reason in dict.fromkeys(reasons[reasons != ""]):
        table = table.without(reasons == reason, reason)
        reasons = reasons[reasons != reason]
    fits = [fit for study in studies.values() for fit in study.fits]
    values = account_json(table) | {
        "days": sum(len(study.days) for study in studies.values()),
        "seed": uncertainty.seed,
        "analysis": [study.summary() for study in studies.values()],
    }
    terms, columns_shown = _migration_study.TERMS, _migration_study.COLUMNS[method]
    shown = [*account(table), *blocks, *_fits.standard(fits, terms, naming, columns_shown)]
    observed = {group: _migration_study.observed(study) for group, study in studies.items()}
    return uncertainty.added_to(
        Outcome(f"Migration in {table.name}", shown, values, fits), observed
    )
