"""Fitted and simulated migration in words, tables and figures."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ayujax import migration, report
from ayujax._text import measured
from ayujax._version import __version__
from ayujax.fitting import Fit
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.migration._bursts import BurstStatistics
from ayujax.migration._simulate import Simulation
from ayujax.migration._study import Study
from ayujax.report import _fits, _run_study
from ayujax.report._document import (
    Block,
    Finding,
    Grid,
    Heading,
    Naming,
    Part,
    Picture,
    Quantity,
    Sheet,
    Term,
    Text,
)
from ayujax.report._uncertainty_study import Observed
from ayujax.report._years_study import over_the_years

_COLUMNS = {
    "moments": {"rmse_mean": "RMSE of mean", "rmse_std": "RMSE of std"},
    "simulated": {"distance": "distance", "p_value": "p-value of fit"},
}
_TERMS = {
    "a": Term("source: how fast passage builds up"),
    "c": Term("pull towards none by sunset: a larger one ends the day earlier"),
    "eps": Term("a smaller one holds fish back at dawn"),
    "sigma": Term("volatility: a larger one gives sharper bursts"),
}
_EQUATION = (
    "Passage between sunrise (t = 0) and sunset (t = 1) was modelled by Yoshioka's CIR bridge, "
    "dX = (a − h·X) dt + σ·√(h·X) dB, where X is the share of a day's fish that pass in ten minutes"
)
_FITTED_BY = {
    "moments": "a and h were fitted to the mean of the days' shares in 50 bins, and σ to their "
    "variance, by least squares. Standard errors are from resampling days.",
    "simulated": "Given a path, each day's fish were taken to fall at random along it. Parameters "
    "were estimated by the method of simulated moments (McFadden 1989), matching eight summaries "
    "of each day through the intervals and gaps of the real counts, with paths from the iVi scheme "
    "(Abi Jaber 2024). Fit was judged by Hansen's (1982) test.",
}


def _bursts_grid(bursts: Mapping[str, BurstStatistics], of: str) -> Grid:
    """`of` says what the bursts were found in, since counts and paths give different numbers."""
    names = f"bursts in a day's {of}", "duration (share of daylight)"
    rows = [
        [f"{label} {name}".strip(), *tally.statistics().values(), tally.standard_error]
        for label, found in bursts.items()
        for name, tally in zip(names, found, strict=True)
    ]
    header = ["", "mean", "std", "skewness", "excess kurtosis", "min", "max", "error of the mean"]
    return Grid(header, rows)


def _bursts_picture(name: str, bursts: Mapping[str, BurstStatistics], of: str) -> Picture:
    panels = {
        0: _fits.labelled(report.plot_bursts, f"bursts in a day's {of}", None, bursts, "count"),
        1: lambda ax: report.plot_bursts(bursts, "duration", ax=ax),
    }
    return _fits.picture(name, f"The number and duration of bursts in a day's {of}.", panels)


def _finding(study: Study, naming: Naming) -> Block:
    days = study.days
    group = study.fits[0].group
    where = "" if group is None else f"{naming.title(group)}: "
    fish = sum(days.season.values())
    size = f"{fish:,.0f} fish were counted in daylight"
    if days.sampled < 1:
        size = (
            f"About {measured(fish, fish / 50)} fish passed in daylight, scaled up from counts of "
            f"{days.sampled:.0%} of the time"
        )
    if not study.usable:
        return Text(f"{where}{size}. No bridge could be fitted to them.")
    best = study.best
    observed, simulated = (bursts.count.mean for bursts in study.bursts)
    return Finding(
        f"{where}{size}. Over {len(days)} days the {best.name} bridge fits best, with a volatility "
        "sigma of ",
        Quantity(best, "sigma"),
        f". A day's counts hold {observed:.2g} bursts, and that bridge's counts {simulated:.2g}.",
    )


def _typical_day(studies: Sequence[Study], naming: Naming) -> Picture:
    def draw(ax: Any) -> None:
        from ayujax.report._migration import plot_typical_days

        series = {}
        for study in studies:
            model: Any = study.best.model
            if study.best.settings["method"] != "moments":
                model = study.counted(study.best)
            group = study.best.group
            series["" if group is None else naming.title(group)] = study.days, model
        plot_typical_days(series, ax)

    caption = "The average day: the counts (points), and the bridge that fits them best (line)."
    return _fits.picture("day", caption, {0: draw})


def _days_used(days: migration.DailyCounts) -> Text:
    words = (
        f"{' '.join(days.notes)} {days.totals.sum():,.0f} fish were counted on the days used; "
        f"{days.outside_daylight:.1%} of all fish moved outside daylight."
    )
    if left_out := "; ".join(f"{len(d)} with {why}" for why, d in days.days_left_out.items()):
        words += f" Days left out: {left_out.replace('with not', 'not')}."
    return Text(words.strip())


def _against_the_days(study: Study, suffix: str) -> Iterator[Picture]:
    days, best = study.days, study.best
    simulated = best.settings["method"] != "moments"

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


def _diagnostics(study: Study, suffix: str) -> Iterator[Block]:
    yield from _against_the_days(study, suffix)
    bursts = dict(zip(("observed", study.best.name), study.bursts, strict=True))
    yield Text(
        f"A burst is a spell above {study.rule.height:g} of the day's fish per ten minutes, for at "
        f"least {study.rule.duration:g} of the daylight. These are found in whole fish divided by "
        "the day's total. `migration simulate` finds them in the bridge's own paths, which gives "
        "another number."
    )
    yield _bursts_grid(bursts, "counts")
    yield _bursts_picture(f"bursts{suffix}", bursts, "counts")


def _sampling(study: Study) -> Iterator[Block]:
    yield Text(
        f"Error of the total on a day of {study.typical_total:,} fish, counted for part of each "
        "hour:"
    )
    rows = [
        [str(minutes), f"{rms:.0%}", f"{low:+.0%}", f"{high:+.0%}"]
        for minutes, rms, _, low, high in zip(*study.partial_counts, strict=True)
    ]
    yield Grid(["minutes an hour", "RMS error", "5% of days below", "5% of days above"], rows)


def _totals(study: Study, covariate: str, suffix: str) -> Iterator[Block]:
    days = study.days
    yield _fits.picture(
        f"totals{suffix}",
        "Fish in each day's daylight.",
        {0: lambda ax: report.plot_daily_totals(days, study.covariate, label=covariate, ax=ax)},
    )
    yield Sheet(f"totals{suffix}", ["date", "fish"], [(str(d), n) for d, n in days.season.items()])


def blocks(
    studies: Sequence[Study], naming: Naming, covariate: str = "", numbered: bool = False
) -> Iterator[Block]:
    detailed = studies[:MOST_GROUPS_DETAILED]
    fits = [fit for study in studies for fit in study.fits]
    method = fits[0].settings["method"]
    yield from [Part.FINDING, *(_finding(study, naming) for study in detailed)]
    if fitted := [study for study in detailed if study.usable]:
        yield _typical_day(fitted, naming)
    yield from _fits.standard(fits, _TERMS, naming, _COLUMNS[method])
    for number, study in enumerate(detailed, 1):
        group = study.fits[0].group
        heading: list[Block] = [] if group is None else [Heading(naming.title(group))]
        suffix = f"-{number}" * numbered
        yield from [Part.TRUST, *heading, _days_used(study.days)]
        if study.usable:
            yield from [Part.DIAGNOSTICS, *heading, *_diagnostics(study, suffix)]
            yield from [Part.ESTIMATES, *heading, *_sampling(study)]
        if study.days.season:
            yield from [Part.ESTIMATES, *_totals(study, covariate, suffix)]
    by_date = [(s.fits[0].group or "", s.days.season) for s in studies if s.days.season]
    yield from [Part.ESTIMATES, *over_the_years(by_date), Part.TRUST]
    yield Text(
        "The bridge describes a typical day's daylight. For the size and timing of the run, with "
        "its nights and gaps, use `ayujax migration run`."
    )
    yield Part.METHODS
    yield Text(
        f"{_EQUATION}, and h is c/(1 − t) (one-sided) or 1/(t + eps) + 1/(1 − t) (two-sided). "
        f"{_FITTED_BY[method]} The analysis used ayujax {__version__}."
    )


def of_fits(fits: Sequence[Fit[Any]], naming: Naming) -> list[Block]:
    if all(isinstance(fit.model, migration.Passage) for fit in fits):
        return _run_study.of_fits(fits, naming)
    if not all(hasattr(fit._evidence, "days") for fit in fits):  # refitted, or of both models
        return list(_fits.standard(fits, _TERMS, naming))
    groups = by_group(fits).values()
    studies = [Study(own[0]._evidence.days, own, migration.Bursts(), 0, None) for own in groups]
    return list(blocks(studies, naming, numbered=len(studies) > 1))


def observed(study: Study) -> Observed:
    time, share, *_ = study.days.profile()
    across = "time of day (0 sunrise, 1 sunset)"
    return Observed(time, share, across, "mean share of the day's fish per 10 min", single=False)


def _simulated_day(found: Simulation, bridge: migration.CIRBridge) -> Text:
    peak = int(found.mean.argmax())
    when = found.times[peak] / found.times[-1]
    error = found.standard_error[peak]
    words = (
        f"Over {found.paths:,} simulated days, passage peaks {when:.0%} "
        f"of the way from sunrise to sunset, at a mean of {measured(found.mean[peak], error)} ± "
        f"{measured(error, error)} of a day's fish in ten minutes. "
    )
    if bridge.regime() == "high":
        words += "The bridge is volatile all day, so fish come in bursts with lulls between."
    else:
        words += f"Days differ there with a standard deviation of {found.std[peak]:.2g}."
    if found.bursts:
        count = found.bursts.count
        words += (
            f" A day's path has {measured(count.mean, count.standard_error)} ± "
            f"{measured(count.standard_error, count.standard_error)} bursts."
        )
    return Text(words)


def simulation(
    found: Simulation, bridge: migration.CIRBridge, rule: migration.Bursts, seed: int
) -> Iterator[Block]:
    steps = len(found.times) - 1
    seconds = found.seconds

    def days(ax: Any) -> None:
        paths = migration.sample_paths(bridge, key=seed, paths=4, steps=min(steps, 2000))
        report.plot_paths(paths, ax=ax)

    yield Part.FINDING
    yield _simulated_day(found, bridge)
    yield _fits.picture(
        "simulation",
        "Simulated moments over the closed forms, and four simulated days.",
        {0: lambda ax: report.plot_simulation(found, bridge, ax=ax), 1: days},
    )
    columns: dict[str, Any] = {
        "time": found.times,
        "mean": found.mean,
        "exact mean": np.asarray(bridge.mean(found.times)),
        "std": found.std,
        "exact std": bridge.std(found.times),
        "error of the mean": found.standard_error,
    }
    miss = np.abs(found.mean - columns["exact mean"]).max() / max(found.mean.max(), 1e-300)
    yield Part.TRUST
    yield Text(
        f"The simulated mean is within {miss:.1%} of its peak of the exact one at every time; more "
        "--paths and --steps bring it closer. Each ± is a standard error of the simulation, and "
        "leaves out the uncertainty of the bridge's parameters."
    )
    table = np.column_stack(list(columns.values()))
    tenths = np.unique(np.linspace(0, steps, 11).round().astype(int))
    yield Part.ESTIMATES
    yield Text("Time runs from sunrise (0) to sunset (1).")
    yield Grid(list(columns), table[tenths].tolist())
    yield Sheet("moments", list(columns), map(np.ndarray.tolist, table))
    if found.bursts:
        yield Text(
            f"A burst stays above {rule.height:g} for at least {rule.duration:g} of the day. These "
            "are found in the bridge's own paths. `migration fit` finds them in counts divided by "
            "the day's total, which gives another number."
        )
        yield _bursts_grid({"": found.bursts}, "path")
        yield _bursts_picture("simulated-bursts", {"simulated": found.bursts}, "path")
    yield Part.METHODS
    yield Text(
        f"{_EQUATION}. We simulated {found.paths:,} days of {steps:,} steps by the iVi scheme (Abi "
        f"Jaber 2024), with ayujax {__version__}."
    )
    yield Part.DETAIL
    yield Text(
        f"Simulated {found.paths:,} days of {steps:,} steps in {seconds.run:.2f} s "
        f"({seconds.run / found.paths / steps * 1e9:.1f} ns a step), after {seconds.compile:.2f} s "
        f"of compiling. Volatility regime: {bridge.regime()}."
    )
