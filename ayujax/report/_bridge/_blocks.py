"""The sentences, tables and figures that report a fitted bridge."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, get_args

from ayujax import migration
from ayujax._base._text import measured, number
from ayujax._version import __version__
from ayujax.fitting import Fit
from ayujax.fitting._result._fit import arguments_of
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.migration._bridge._arguments import DayArguments
from ayujax.migration._process._bursts import BurstStatistics
from ayujax.migration._run._daily._model import DailyPassage
from ayujax.report._bridge._analysis import BridgeAnalysis
from ayujax.report._bridge._figures import (
    plot_bursts,
    plot_counts,
    plot_daily_totals,
    plot_paths,
    plot_typical_days,
)
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Block,
    CsvTable,
    Definition,
    Finding,
    Heading,
    Naming,
    Picture,
    Quantity,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._pictures import Panel, labelled, picture
from ayujax.report._run import _blocks as run
from ayujax.report._run._figures import Statistic
from ayujax.report._run._years import over_the_years
from ayujax.report._uncertainty._blocks import Observed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_COLUMNS = {
    "moments": {"rmse_mean": "RMSE of mean", "rmse_std": "RMSE of std"},
    "simulated": {"distance": "distance", "p_value": "p-value of fit"},
    "likelihood": {"log_likelihood": "log-likelihood", "aicc": "AICc"},
}
_TERMS = {
    "a": Definition("source: how fast passage builds up"),
    "c": Definition("pull towards none by sunset: a larger one ends the day earlier"),
    "eps": Definition("a smaller one holds fish back at dawn"),
    "sigma": Definition("volatility: a larger one gives sharper bursts"),
    "clumping": Definition("brief surges: over m minutes their variance is clumping/m", "minutes"),
}
EQUATION = (
    "Passage between sunrise (t = 0) and sunset (t = 1) was modelled by Yoshioka's CIR bridge, "
    "dX = (a − h·X) dt + σ·√(h·X) dB, where X is the share of a day's fish that pass in ten minutes"
)
_FITTED_BY = {
    "likelihood": "Counts were taken as Poisson given the path and gamma noise. We maximised the "
    "likelihood of each day given its total, from a moment-matched gamma filter.",
    "moments": "a and h were fitted to the mean of the days' shares in 50 bins, and σ to their "
    "variance, by least squares. Standard errors are from resampling days.",
    "simulated": "Given a path, each day's fish were taken to fall at random along it. Parameters "
    "were estimated by the method of simulated moments (McFadden 1989), matching eight summaries "
    "of each day through the intervals and gaps of the real counts, with paths from the iVi scheme "
    "(Abi Jaber 2024). Fit was judged by Hansen's (1982) test.",
}


def bursts_table(bursts: Mapping[str, BurstStatistics], of: str) -> TextTable:
    """Tabulate the bursts. `of` names what they were found in, since counts and paths differ."""
    names = f"bursts in a day's {of}", "duration (share of daylight)"
    rows = [
        [
            f"{label} {name}".strip(),
            *(number(value, 3) for value in tally.statistics().values()),
            number(tally.standard_error, 2),
        ]
        for label, found in bursts.items()
        for name, tally in zip(names, found, strict=True)
    ]
    header = ["", "mean", "std", "skewness", "excess kurtosis", "min", "max", "s.e. of mean"]
    return TextTable(header, rows)


def bursts_picture(name: str, bursts: Mapping[str, BurstStatistics], of: str) -> Picture:
    panels: dict[int, Panel] = {
        0: labelled(lambda ax: plot_bursts(bursts, "count", ax=ax), f"bursts in a day's {of}"),
        1: lambda ax: plot_bursts(bursts, "duration", ax=ax),
    }
    return picture(name, f"The number and duration of bursts in a day's {of}.", panels)


def _finding(analysis: BridgeAnalysis, naming: Naming) -> Block:
    days = analysis.days
    group = analysis.fits[0].group
    where = "" if group is None else f"{naming.title(group)}: "
    fish = sum(days.season.values())
    size = f"{fish:,.0f} fish were counted in daylight"
    if days.sampled < 1:
        size = (
            f"About {measured(fish, fish / 50)} fish passed in daylight, scaled up from counts of "
            f"{days.sampled:.0%} of the time"
        )
    if not analysis.usable:
        return Text(f"{where}{size}. No bridge could be fitted to them.")
    best = analysis.best
    observed, simulated = (bursts.count.mean for bursts in analysis.bursts)
    return Finding(
        f"{where}{size}. Over {len(days)} days the {best.name} bridge fits best, with a volatility "
        "sigma of ",
        Quantity(best, "sigma"),
        f". A day's counts hold {observed:.2g} bursts, and that bridge's counts {simulated:.2g}.",
    )


def _typical_day(analyses: Sequence[BridgeAnalysis], naming: Naming) -> Picture:
    def draw(ax: "Axes") -> None:
        series = {}
        for analysis in analyses:
            model: migration.CIRBridge | migration.DailyCounts = analysis.best.model
            if analysis.best.settings["method"] != "moments":
                model = analysis.simulated_counts(analysis.best)
            group = analysis.best.group
            series["" if group is None else naming.title(group)] = analysis.days, model
        plot_typical_days(series, ax)

    caption = "The average day: the counts (points), and the bridge that fits them best (line)."
    return picture("day", caption, {0: draw})


def _days_used(days: migration.DailyCounts) -> Text:
    words = (
        f"{' '.join(days.notes)} {days.totals.sum():,.0f} fish were counted on the days used; "
        f"{days.outside_daylight:.1%} of all fish moved outside daylight."
    )
    if left_out := "; ".join(f"{len(d)} with {why}" for why, d in days.days_left_out.items()):
        words += f" Days left out: {left_out.replace('with not', 'not')}."
    return Text(words.strip())


def _fit_pictures(analysis: BridgeAnalysis, suffix: str) -> Iterator[Picture]:
    days, best = analysis.days, analysis.best
    simulated = best.settings["method"] != "moments"

    def moment(statistic: Statistic, ax: "Axes") -> None:
        models = {
            f.name: analysis.simulated_counts(f) if simulated else f.model for f in analysis.usable
        }
        plot_counts(days, models, statistic, ax=ax)

    def new_days(ax: "Axes") -> None:
        plot_paths(migration.simulate_counts(best.model, days, key=analysis.seed), ax=ax)

    curves = "simulated as the counter would see it" if simulated else "in closed form"
    yield picture(
        f"moments{suffix}",
        f"The observed days, and each bridge {curves}.",
        {i: partial(moment, name) for i, name in enumerate(get_args(Statistic))},
    )
    yield picture(
        f"days{suffix}",
        f"Four observed days, and the same totals simulated by the {best.name} bridge.",
        {"observed": lambda ax: plot_paths(days, ax=ax), "simulated": new_days},
    )


def _diagnostics(analysis: BridgeAnalysis, suffix: str) -> Iterator[Block]:
    yield from _fit_pictures(analysis, suffix)
    bursts = dict(zip(("observed", analysis.best.name), analysis.bursts, strict=True))
    rule = analysis.rule
    yield Text(
        f"A burst is a spell above {rule.height:g} of the day's fish per ten minutes, for at "
        f"least {rule.duration:g} of the daylight. These are found in whole fish divided by "
        "the day's total. `migration simulate` finds them in the bridge's own paths, which gives "
        "another number."
    )
    yield bursts_table(bursts, "counts")
    yield bursts_picture(f"bursts{suffix}", bursts, "counts")


def _unpinned_comparison(fit: Fit) -> Iterator[Text]:
    behind = fit.statistics.get("aicc", math.nan) - fit.statistics.get("unpinned_aicc", math.nan)
    if not math.isnan(behind):
        yield Text(
            "On the same daylight counts, the diffusion with no pin and a free rhythm, as in "
            f"`migration run`, is {'better' if behind > 0 else 'worse'} than the {fit.name} bridge "
            f"by {abs(behind):.1f} in AICc."
        )


def _sampling(analysis: BridgeAnalysis) -> Iterator[Block]:
    yield Text(
        f"Error of the total on a day of {analysis.typical_total:,} fish, counted for part of each "
        "hour:"
    )
    rows = [
        [str(minutes), f"{rms:.0%}", f"{low:+.0%}", f"{high:+.0%}"]
        for minutes, rms, _, low, high in zip(*analysis.partial_counts, strict=True)
    ]
    yield TextTable(["minutes an hour", "RMS error", "5% of days below", "5% of days above"], rows)


def _totals(analysis: BridgeAnalysis, covariate: str, suffix: str) -> Iterator[Block]:
    days = analysis.days
    yield picture(
        f"totals{suffix}",
        "Fish in each day's daylight.",
        {0: lambda ax: plot_daily_totals(days, analysis.covariate, label=covariate, ax=ax)},
    )
    yield CsvTable(
        f"totals{suffix}", ["date", "fish"], [(str(d), n) for d, n in days.season.items()]
    )


def blocks(
    analyses: Sequence[BridgeAnalysis], naming: Naming, covariate: str = "", numbered: bool = False
) -> Iterator[Block]:
    """Yield the whole report of the bridges fitted to one or more groups."""
    detailed = analyses[:MOST_GROUPS_DETAILED]
    fits = [fit for analysis in analyses for fit in analysis.fits]
    method = fits[0].settings["method"]
    yield from [Section.FINDING, *(_finding(analysis, naming) for analysis in detailed)]
    if fitted := [analysis for analysis in detailed if analysis.usable]:
        yield _typical_day(fitted, naming)
    yield from _fits.standard_blocks(fits, _TERMS, naming, _COLUMNS[method])
    for place, analysis in enumerate(detailed, 1):
        group = analysis.fits[0].group
        heading: list[Block] = [] if group is None else [Heading(naming.title(group))]
        suffix = f"-{place}" * numbered
        yield from [Section.TRUST, *heading, _days_used(analysis.days)]
        if analysis.usable:
            yield Section.RIVALS
            yield from _unpinned_comparison(analysis.best)
            yield from [Section.DIAGNOSTICS, *heading, *_diagnostics(analysis, suffix)]
            yield from [Section.ESTIMATES, *heading, *_sampling(analysis)]
        if analysis.days.season:
            yield from [Section.ESTIMATES, *_totals(analysis, covariate, suffix)]
    by_date = [(s.fits[0].group or "", s.days.season) for s in analyses if s.days.season]
    yield from [Section.ESTIMATES, *over_the_years(by_date), Section.TRUST]
    yield Text(
        "The bridge describes a typical day's daylight. For the size and timing of the run, with "
        "its nights and gaps, use `ayujax migration run`."
    )
    yield Section.METHODS
    yield Text(
        f"{EQUATION}, and h is c/(1 − t) (one-sided) or 1/(t + eps) + 1/(1 − t) (two-sided). "
        f"{_FITTED_BY[method]} The analysis used ayujax {__version__}."
    )


def describe_fits(fits: Sequence[Fit], naming: Naming) -> list[Block]:
    """Report fits that were made in Python, in full if they still hold their days."""
    if all(isinstance(fit.model, migration.Passage | DailyPassage) for fit in fits):
        return run.describe_fits(fits, naming)
    kept = (getattr(fit._estimation, "arguments", None) for fit in fits)
    refitted = any("fixed" in fit.settings for fit in fits)
    if refitted or not all(isinstance(each, DayArguments) for each in kept):  # or of both models
        return list(_fits.standard_blocks(fits, _TERMS, naming))
    groups = by_group(fits).values()
    analyses = [
        BridgeAnalysis(arguments_of(own[0], DayArguments).days, own, migration.Bursts(), 0, None)
        for own in groups
    ]
    return list(blocks(analyses, naming, numbered=len(analyses) > 1))


def observed(analysis: BridgeAnalysis) -> Observed:
    """Return the observed mean day, over which the bands of uncertainty are drawn."""
    time, share, *_ = analysis.days.profile()
    across = "time of day (0 sunrise, 1 sunset)"
    return Observed(time, share, across, "mean share of the day's fish per 10 min", single=False)
