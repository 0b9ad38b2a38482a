"""ayujax migration fit"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import click

from ayujax._errors import InputError
from ayujax.cli._input import Source, account, account_json, groups_of, reads_a_file
from ayujax.cli._migration_simulate import burst_options, bursts_grid, bursts_json
from ayujax.cli._output import Outcome, delivers
from ayujax.cli._uncertainty import Uncertainty, takes_uncertainty
from ayujax.report._document import Block, Caution, Grid, Heading, Sheet, Text

_COLUMNS = {
    "moments": {"rmse_mean": "RMSE of mean", "rmse_std": "RMSE of std"},
    "simulated": {"distance": "distance", "p_value": "p-value of fit"},
}
_UNITS = dict.fromkeys(("a", "c", "eps", "sigma"), "normalised")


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


def _describe(
    days: Any, fits: list[Any], rule: Any, covariate: Any, seed: int, suffix: str
) -> tuple[list[Block], dict[str, Any]]:
    """The blocks and JSON of one group."""
    import numpy as np

    from ayujax import migration, report
    from ayujax.report import _fits

    method = fits[0].settings["method"]
    left_out = "; ".join(f"{len(d)} with {r}" for r, d in days.days_left_out.items())
    blocks: list[Block] = [
        Text(
            f"{' '.join(days.notes)} {days.totals.sum():,.0f} fish on the days used; "
            f"{days.outside_daylight:.1%} of all fish moved outside daylight."
            + (f" Days left out: {left_out.replace('with not', 'not')}." if left_out else "")
        ),
        _fits.comparison(fits, _COLUMNS[method]),
        _fits.estimate_grid(fits, _UNITS),
        *_fits.cautions(fits),
    ]
    values = {
        "group": fits[0].group,
        "days": len(days),
        "interval": days.interval,
        "outside_daylight": days.outside_daylight,
        "days_left_out": {r: dates.astype(str) for r, dates in days.days_left_out.items()},
    }
    if not (fits := [fit for fit in fits if fit.status != "not-converged"]):
        return blocks, values
    best = _fits.preferred(fits)

    @functools.cache
    def counted(fit: Any) -> Any:
        repeats = -(-4000 // len(days))
        return migration.simulate_counts(fit.model, days, key=seed, repeats=repeats, steps=500)

    bursts = {"observed": days.bursts(rule), best.name: counted(best).bursts(rule)}
    total, daylight = max(1, round(np.median(days.totals))), max(60, round(days.daylight.mean()))
    partial = migration.partial_count_error(best.model, key=seed, total=total, daylight=daylight)
    values["bursts"] = dict(
        zip(("observed", "model"), map(bursts_json, bursts.values()), strict=True)
    )
    values["partial_counts"] = partial._asdict()

    def moment(statistic: Any, ax: Any) -> None:
        models = {f.name: counted(f) if method == "simulated" else f.model for f in fits}
        report.plot_counts(days, models, statistic, ax=ax)

    curves = "simulated as the counter would see it" if method == "simulated" else "in closed form"
    label, by_date = covariate or ("", None)
    return [
        *blocks,
        _fits.picture(
            f"moments{suffix}",
            f"The observed days, and each bridge {curves}.",
            {i: functools.partial(moment, name) for i, name in enumerate(("mean", "std", "cv"))},
        ),
        _fits.picture(
            f"days{suffix}",
            f"Four observed days, and the same totals simulated by the {best.name} bridge.",
            {
                "observed": lambda ax: report.plot_paths(days, ax=ax),
                "simulated": lambda ax: report.plot_paths(
                    migration.simulate_counts(best.model, days, key=seed), ax=ax
                ),
            },
        ),
        Text("Bursts, by the same detector on the observed and on simulated counts:"),
        bursts_grid(bursts),
        _fits.picture(
            f"bursts{suffix}",
            "The number and duration of bursts.",
            {
                i: lambda ax, q=q: report.plot_bursts(bursts, q, ax=ax)
                for i, q in enumerate(("count", "duration"))
            },
        ),
        Text(f"Error of the total on a day of {total:,} fish, counted for part of each hour:"),
        Grid(
            ["minutes an hour", "RMS error", "5% of days below", "5% of days above"],
            [
                [str(m), f"{rms:.0%}", f"{low:+.0%}", f"{high:+.0%}"]
                for m, rms, _, low, high in zip(*partial, strict=True)
            ],
        ),
        _fits.picture(
            f"totals{suffix}",
            "Fish counted in each day's daylight.",
            {0: lambda ax: report.plot_daily_totals(days, by_date, label=label, ax=ax)},
        ),
        Sheet(f"totals{suffix}", ["date", "fish"], [(str(d), n) for d, n in days.season.items()]),
    ], values


def _daily_means(table: Any, rows: Any) -> dict[Any, float]:
    import numpy as np

    rows = rows[~np.isnan(table["covariate"][rows])]
    dates, member = np.unique(table["time"][rows].astype("datetime64[D]"), return_inverse=True)
    means = np.bincount(member, table["covariate"][rows]) / np.bincount(member)
    return dict(zip(dates, means, strict=True))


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
    type=click.Choice(list(_COLUMNS)),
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
    from ayujax.report import _fits

    rule, label = migration.Bursts(burst_height, burst_duration), options["covariate"]
    seed, profiles = uncertainty.seed, {}
    outages = [_outage(text) for text in outage]
    table = source.read(dict(_columns(options)))
    blocks: list[Block] = []
    fits, summaries, failures = [], [], []
    reasons = np.full(len(table), "", dtype=object)
    groups = groups_of(table)
    for number, (group, rows) in enumerate(groups.items(), 1):
        columns = {k: v[rows] for k, v in table.columns.items() if k not in ("group", "covariate")}
        try:
            days = migration.daily_counts(**columns, outages=outages, **options)
            pair = migration.compare(days, method=method, key=seed)
        except InputError as error:
            failures.append(error)
            reasons[rows] = "in a group that could not be fitted"
            blocks.append(Caution(f"{source.title(group)} was not fitted. {error}"))
            continue
        for reason, indices in days.rows_left_out.items():
            reasons[rows[indices]] = reason
        fits += (pair := [dataclasses.replace(fit, group=group) for fit in pair])
        covariate = label and (label, _daily_means(table, rows))
        shown, values = _describe(
            days, pair, rule, covariate, seed, f"-{number}" * (len(groups) > 1)
        )
        blocks += [Heading(f"{source.title(group)}: {len(days)} days"), *shown]
        summaries.append(values)
        profiles[group] = days.profile()
    if not fits:
        raise failures[0]
    for reason in dict.fromkeys(reasons[reasons != ""]):
        table, reasons = table.without(reasons == reason, reason), reasons[reasons != reason]
    values = {"days": sum(s["days"] for s in summaries), "seed": seed, "analysis": summaries}
    outcome = Outcome(
        f"Migration in {table.name}",
        [*account(table), *blocks, *_fits.sheets(fits)],
        {**account_json(table), **values},
        fits,
    )
    labels = "time of day (0 sunrise, 1 sunset)", "mean share of the day's fish per 10 min"
    return uncertainty.added_to(
        outcome, lambda group: (*profiles[group][:2], *labels), predictive=False
    )
