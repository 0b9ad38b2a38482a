"""Figures of a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from ayujax._base._errors import InputError, check_choice
from ayujax.migration._counts._years import DailyMoments, on_one_calendar
from ayujax.migration._run._fit import Run
from ayujax.migration._run._season import Season
from ayujax.report._document._style import COLOURS, DATA, axes, legend, line, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Statistic = Literal["mean", "std", "cv"]
_STATISTICS = {
    "mean": "mean fish a day",
    "std": "standard deviation between years",
    "cv": "coefficient of variation",
}


def _label_days(ax: Axes) -> None:
    from matplotlib import dates as calendar

    ax.xaxis.set_major_locator(calendar.AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(calendar.DateFormatter("%d %b"))


def _one_season(season: Season, ax: Axes) -> None:
    from matplotlib.dates import date2num

    daily = season.daily
    if season.standard_error > 0:
        ax.bar(daily.date, daily.total, 0.85, color=COLOURS[5], label="estimated")
        label = f"{season.level:.0%} interval"
        lower = np.maximum(daily.lower, np.minimum(daily.counted, 0))
        ax.vlines(daily.date, lower, daily.upper, color="#333333", lw=0.7, label=label)
    ax.bar(daily.date, daily.counted, 0.85, color=COLOURS[0], label="counted")
    marks = {date2num(when.date): share for share, when in season.timing.items()}
    for date, share in marks.items():
        ax.axvline(date, color=DATA, ls=":", lw=1, zorder=0)
        place = {"xycoords": ("data", "axes fraction"), "ha": "center", "va": "bottom"}
        ax.annotate(f"{share}%", (date, 1), fontsize="small", **place)  # type: ignore[arg-type]


def plot_run(run: Run | Season | Sequence[Season], *, ax: Axes | None = None) -> Axes:
    """Plot the fish on each day, with their intervals. Several seasons share one calendar.

    Args:
        run: The result of `migration.run`, or one or more of its seasons.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    run = run.seasons if isinstance(run, Run) else run
    seasons = [run] if isinstance(run, Season) else run
    if len(seasons) == 1:
        _one_season(seasons[0], ax)
    else:
        common = on_one_calendar(np.concatenate([season.daily.date for season in seasons]))
        cuts = np.cumsum([len(season.daily.date) for season in seasons])[:-1]
        for i, (season, days) in enumerate(zip(seasons, np.split(common, cuts), strict=True)):
            order = np.argsort(days)
            _, total, _, lower, upper, *_ = (column[order] for column in season.daily)
            ax.plot(days[order], total, label=literal(season.group or ""), lw=1.2, **line(i))
            ax.fill_between(days[order], lower, upper, color=line(i)["color"], alpha=0.2, lw=0)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.set_ylabel("fish a day")
    _label_days(ax)
    legend(ax)
    return ax


def plot_years(
    totals: Mapping[np.datetime64, float],
    statistic: Statistic = "mean",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot a statistic over the years for each day of the calendar.

    Args:
        totals: The number of fish on each date, such as `DailyCounts.season`.
        statistic: "mean", "std" or "cv".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    check_choice("statistic", statistic, _STATISTICS)
    years = DailyMoments.of(totals)
    if not len(years.day):
        raise InputError("No day of the calendar was watched in two years.")
    ax = axes(ax)
    ax.plot(years.day, getattr(years, statistic), "o-", ms=2.5, lw=0.8, color=COLOURS[0])
    ax.set(ylabel=_STATISTICS[statistic], ylim=(0, 1.05 * ax.get_ylim()[1]))
    _label_days(ax)
    return ax


def plot_rhythm(season: Season, ax: Axes) -> None:
    """Plot the counts by hour of the day, beside what the model expects of those same counts."""
    axes(ax)
    hour, counted, expected = season._rhythm()
    ax.bar(hour + 0.5, counted, 0.9, color=DATA, label="counted")
    ax.plot(hour + 0.5, expected, "o-", ms=3, color=COLOURS[0], label="season × rhythm")
    ax.set(xlabel="hour of the day", ylabel="mean fish an hour", xticks=range(0, 25, 6))
    legend(ax)


def plot_pit(pit: np.ndarray, ax: Axes) -> None:
    """Plot a histogram of the counts' probability integral transforms, which should be flat."""
    axes(ax).hist(pit, 10, range=(0, 1), density=True, color=COLOURS[5], rwidth=0.92)
    reach = 1.96 * 3 / len(pit) ** 0.5
    ax.axhspan(1 - reach, 1 + reach, color=DATA, alpha=0.3, lw=0)
    ax.set(xlabel="place of each count in its forecast", ylabel="relative frequency")


def plot_correlations(correlations: np.ndarray, n: int, ax: Axes) -> None:
    """Plot the correlations of the forecast errors by lag, with a 95% band around 0."""
    axes(ax).bar(np.arange(len(correlations)) + 1, correlations, color=COLOURS[0])
    ax.axhspan(-1.96 / n**0.5, 1.96 / n**0.5, color=DATA, alpha=0.3, lw=0)
    reach = max(0.25, 1.1 * np.abs(correlations).max())
    ax.set(xlabel="counts apart", ylabel="correlation of forecast errors", ylim=(-reach, reach))
