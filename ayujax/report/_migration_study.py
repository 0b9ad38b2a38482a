"""Fitted and simulated migration in words, tables and figures."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ayujax import migration, report
from ayujax.migration._bursts import BurstStatistics
from ayujax.migration._simulate import Simulation
from ayujax.migration._study import Study
from ayujax.report import _fits
from ayujax.report._document import Block, Grid, Heading, Picture, Sheet, Term, Text
from ayujax.report._uncertainty_study import Observed

COLUMNS = {
    "moments": {"rmse_mean": "RMSE of mean", "rmse_std": "RMSE of std"},
    "simulated": {"distance": "distance", "p_value": "p-value of fit"},
}
TERMS = dict.fromkeys(("a", "c", "eps", "sigma"), Term("", "normalised"))


def _bursts_grid(bursts: Mapping[str, BurstStatistics]) -> Grid:
    names = "bursts a day", "duration (share of daylight)"
    rows = [
        [f"{label} {name}".strip(), *tally.statistics().values(), tally.standard_error]
        for label, found in bursts.items()
        for name, tally in zip(names, found, strict=True)
    ]
    header = ["", "mean", "std", "skewness", "excess kurtosis", "min", "max", "error of the mean"]
    return Grid(header, rows)


def _bursts_picture(name: str, caption: str, bursts: Mapping[str, BurstStatistics]) -> Picture:
    panels = {
        0: lambda ax: report.plot_bursts(bursts, "count", ax=ax),
        1: lambda ax: report.plot_bursts(bursts, "duration", ax=ax),
    }
    return _fits.picture(name, caption, panels)


def _days_used(days: migration.DailyCounts) -> Text:
    words = (
        f"{' '.join(days.notes)} {days.totals.sum():,.0f} fish on the days used; "
        f"{days.outside_daylight:.1%} of all fish moved outside daylight."
    )
    if left_out := "; ".join(f"{len(d)} with {why}" for why, d in days.days_left_out.items()):
        words += f" Days left out: {left_out.replace('with not', 'not')}."
    return Text(words)


def _against_the_days(study: Study, suffix: str) -> Iterator[Picture]:
    days, best = study.days, study.best
    simulated = best.settings["method"] == "simulated"

    def moment(statistic: Any, ax: Any) -> None:
        models = {f.name: study.counted(f) if simulated else f.model for f in study.usable}
        report.plot_counts(days, models, statistic, ax=ax)

    def new_days(ax: Any) -> None:
        report.plot_paths(migration.simulate_counts(best.model, days, key=study.seed), ax=ax)

    curves = "simulated as the counter would see it" if simulated else "in closed form"
    yield _fits.picture(
        f"moments{suffix}",
        f"The observed days, and each bridge {curves}.",
        {i: functools.partial(moment, name) for i, name in enumerate(("mean", "std", "cv"))},
    )
    yield _fits.picture(
        f"days{suffix}",
        f"Four observed days, and the same totals simulated by the {best.name} bridge.",
        {"observed": lambda ax: report.plot_paths(days, ax=ax), "simulated": new_days},
    )


def blocks(study: Study, title: str, covariate: str, suffix: str) -> Iterator[Block]:
    days = study.days
    yield Heading(f"{title}: {len(days)} days")
    yield _days_used(days)
    if not study.usable:
        return
    yield from _against_the_days(study, suffix)
    bursts = dict(zip(("observed", study.best.name), study.bursts, strict=True))
    yield Text("Bursts, by the same detector on the observed and on simulated counts:")
    yield _bursts_grid(bursts)
    yield _bursts_picture(f"bursts{suffix}", "The number and duration of bursts.", bursts)
    yield Text(
        f"Error of the total on a day of {study.typical_total:,} fish, counted for part of each "
        "hour:"
    )
    rows = [
        [str(minutes), f"{rms:.0%}", f"{low:+.0%}", f"{high:+.0%}"]
        for minutes, rms, _, low, high in zip(*study.partial_counts, strict=True)
    ]
    yield Grid(["minutes an hour", "RMS error", "5% of days below", "5% of days above"], rows)
    yield _fits.picture(
        f"totals{suffix}",
        "Fish counted in each day's daylight.",
        {0: lambda ax: report.plot_daily_totals(days, study.covariate, label=covariate, ax=ax)},
    )
    yield Sheet(f"totals{suffix}", ["date", "fish"], [(str(d), n) for d, n in days.season.items()])


def observed(study: Study) -> Observed:
    time, share, *_ = study.days.profile()
    across = "time of day (0 sunrise, 1 sunset)"
    return Observed(time, share, across, "mean share of the day's fish per 10 min", single=False)


def simulation(
    found: Simulation, bridge: migration.CIRBridge, rule: migration.Bursts, seed: int
) -> Iterator[Block]:
    steps = len(found.times) - 1
    seconds = found.seconds
    yield Text(
        f"Simulated {found.paths:,} days of {steps:,} steps in {seconds.run:.2f} s "
        f"({seconds.run / found.paths / steps * 1e9:.1f} ns a step), after {seconds.compile:.2f} s "
        f"of compiling. Volatility regime: {bridge.regime()}. Time runs from sunrise (0) to sunset "
        "(1), and values are the share of a day's fish that pass in ten minutes."
    )
    columns: dict[str, Any] = {
        "time": found.times,
        "mean": found.mean,
        "exact mean": bridge.mean(found.times),
        "std": found.std,
        "exact std": bridge.std(found.times),
        "error of the mean": found.standard_error,
    }
    table = np.column_stack(list(columns.values()))
    tenths = np.unique(np.linspace(0, steps, 11).round().astype(int))
    yield Grid(list(columns), table[tenths].tolist())
    yield Sheet("moments", list(columns), map(np.ndarray.tolist, table))

    def days(ax: Any) -> None:
        paths = migration.sample_paths(bridge, key=seed, paths=4, steps=min(steps, 2000))
        report.plot_paths(paths, ax=ax)

    yield _fits.picture(
        "simulation",
        "Simulated moments over the closed forms, and four simulated days.",
        {0: lambda ax: report.plot_simulation(found, bridge, ax=ax), 1: days},
    )
    if found.bursts:
        yield Text(
            f"A burst stays above {rule.height:g} for at least {rule.duration:g} of the day."
        )
        yield _bursts_grid({"": found.bursts})
        caption = "The number and duration of simulated bursts."
        yield _bursts_picture("simulated-bursts", caption, {"simulated": found.bursts})
