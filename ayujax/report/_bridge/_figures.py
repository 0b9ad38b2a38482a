"""Figures of the CIR bridge and of daily counts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._errors import check_choice
from ayujax.migration import DailyCounts
from ayujax.migration._counts._days import Profile
from ayujax.migration._process._bursts import BurstStatistics
from ayujax.migration._process._diffusion import SquareRootDiffusion
from ayujax.migration._process._simulate import Simulation
from ayujax.report._document._style import COLOURS, DATA, axes, legend, line, literal
from ayujax.report._run._figures import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_TIME = "time of day (0 sunrise, 1 sunset)"
_SHARE = "share of the day's fish per 10 min"
_LABELS = {"mean": "mean " + _SHARE, "std": "standard deviation", "cv": "coefficient of variation"}


def _pick(statistic: str, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    check_choice("statistic", statistic, _LABELS)
    return {"mean": mean, "std": std, "cv": std / np.where(mean > 0, mean, np.nan)}[statistic]


def _moments(model: SquareRootDiffusion | DailyCounts) -> Profile:
    if isinstance(model, DailyCounts):
        return model.profile()
    times = np.linspace(0.005, 0.995, 199)
    return Profile(times, np.asarray(model.mean(times)), np.asarray(model.std(times)))


def plot_simulation(
    simulation: Simulation, process: SquareRootDiffusion, *, ax: Axes | None = None
) -> Axes:
    """Plot the simulated mean and standard deviation over the exact ones.

    Args:
        simulation: The result of `migration.simulate`.
        process: The process that was simulated.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    times = simulation.times
    every = max(1, len(times) // 1000)
    t = times[::every]
    ax.plot(t, simulation.mean[::every], label="simulated mean", color=COLOURS[0], lw=2)
    ax.plot(t, simulation.std[::every], label="simulated std", color=COLOURS[1], lw=2)
    since, x = times[0], simulation.mean[0]
    ax.plot(t, process.mean(t, since=since, x=x), "k--", lw=1, label="exact")
    ax.plot(t, process.std(t, since=since, x=x), "k--", lw=1)
    ax.set(xlabel=_TIME if times[-1] == 1 else "time", ylabel=_SHARE if times[-1] == 1 else "X")
    legend(ax)
    return ax


def plot_paths(paths: ArrayLike | DailyCounts, *, most: int = 4, ax: Axes | None = None) -> Axes:
    """Plot a few simulated days, or a few observed ones from across the season.

    Args:
        paths: The result of `migration.sample_paths`, or of `migration.daily_counts`.
        most: How many days to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    if isinstance(paths, DailyCounts):
        values = paths.normalised
        chosen = np.unique(np.linspace(0, len(paths) - 1, most + 2)[1:-1].round().astype(int))
        gap = 1.25 * np.nanmax(values[chosen])
        for i, day in enumerate(chosen):
            floor = gap * (len(chosen) - 1 - i)
            ax.stairs(
                floor + values[day], paths.edges[day], baseline=floor, fill=True, color=COLOURS[0]
            )
            label = f"{paths.dates[day]}: {paths.totals[day]:,.0f} fish"
            ax.text(0, floor + 0.8 * gap, label, fontsize="small")
        marks = [
            (gap * i + level, f"{level:.2g}") for i in range(len(chosen)) for level in (0, gap / 2)
        ]
        ax.set_yticks(*zip(*marks, strict=True))
    else:
        for i, path in enumerate(np.atleast_2d(paths)[:most]):
            ax.plot(np.linspace(0, 1, len(path)), path, color=COLOURS[i % len(COLOURS)], lw=0.8)
    ax.set(xlabel=_TIME, ylabel=_SHARE)
    return ax


def plot_counts(
    days: DailyCounts,
    models: Mapping[str, SquareRootDiffusion | DailyCounts],
    statistic: Statistic = "mean",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot a statistic of the counts through the day, beside bridges or simulated counts.

    Args:
        days: The result of `migration.daily_counts`.
        models: Bridges, or results of `migration.simulate_counts`, each under its label.
        statistic: "mean", "std" or "cv".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    observed = days.profile()
    values = _pick(statistic, observed.mean, observed.std)
    ax.plot(observed.times, values, "o", ms=4, color=DATA, label="observed")
    for i, (label, model) in enumerate(models.items()):
        times, mean, std = _moments(model)
        ax.plot(times, _pick(statistic, mean, std), label=literal(label), **line(i))
    ax.set(xlabel=_TIME, ylabel=_LABELS[statistic], ylim=(0, None))
    legend(ax)
    return ax


def plot_typical_days(
    series: Mapping[str, tuple[DailyCounts, SquareRootDiffusion | DailyCounts]], ax: Axes
) -> None:
    """Plot the mean day of each group, as observed and under its bridge, on common axes."""
    axes(ax)
    for i, (label, (days, model)) in enumerate(series.items()):
        ax.plot(*days.profile()[:2], "o", ms=3.5, alpha=0.6, color=line(i)["color"])
        ax.plot(*_moments(model)[:2], label=literal(label), **line(i))
    ax.set(xlabel=_TIME, ylabel=_LABELS["mean"], ylim=(0, None))
    if len(series) > 1:
        legend(ax)


def plot_bursts(
    bursts: Mapping[str, BurstStatistics],
    quantity: Literal["count", "duration"] = "count",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot the distribution of bursts in a day, or the share of bursts that last so long.

    Args:
        bursts: The `bursts` of simulations or of counts, each under its label for the legend.
        quantity: "count" or "duration".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    from matplotlib.ticker import MaxNLocator

    check_choice("burst quantity", quantity, BurstStatistics._fields)
    ax = axes(ax)
    for i, (label, statistics) in enumerate(bursts.items()):
        tally = getattr(statistics, quantity)
        share = tally.counts / max(tally.n, 1)
        if quantity == "count":
            width = 0.8 / len(bursts)
            where = tally.values + (i + 0.5) * width - 0.4
            ax.bar(where, share, width, label=literal(label), color=COLOURS[i % len(COLOURS)])
        else:
            longer = np.cumsum(share[::-1])[::-1]
            ax.step(tally.values, longer, where="pre", label=literal(label), **line(i))
    if quantity == "count":
        ax.set(xlabel="bursts in a day", ylabel="share of days")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set(xlabel="duration (share of daylight)", ylabel="share of bursts at least this long")
    legend(ax)
    return ax


def plot_daily_totals(
    days: DailyCounts,
    covariate: Mapping[np.datetime64, float] | None = None,
    *,
    label: str = "covariate",
    ax: Axes | None = None,
) -> Axes:
    """Plot each watched day's total against a covariate, or against the date.

    Args:
        days: The result of `migration.daily_counts`.
        covariate: A value for each date, such as the water's temperature.
        label: The covariate's name and unit, for its axis.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    dates, totals = np.array(list(days.season)), np.array(list(days.season.values()))
    if covariate is None:
        ax.plot(dates, totals, "o", ms=3.5, color=COLOURS[0])
        ax.tick_params(axis="x", labelrotation=30)
    else:
        known = dict(
            zip(np.array(list(covariate), "datetime64[D]"), covariate.values(), strict=True)
        )
        ax.plot([known.get(date, np.nan) for date in dates], totals, "o", ms=4, color=COLOURS[0])
        ax.set_xlabel(literal(label))
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.set(ylabel="fish in daylight", ylim=(-0.3, 2 * max(totals, default=1)))
    return ax
