"""Figures of a cohort's weights."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._columns import as_floats
from ayujax.report._cohort._analysis import WeighedFish
from ayujax.report._document._style import COLOURS, DATA, axes, fan, legend, line, literal, scatter
from ayujax.spectrum import Cohort, SizeSpectrum, worst_case
from ayujax.spectrum._prepare._seasons import days_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def _draws(cohort: Any, times: np.ndarray) -> np.ndarray:
    return np.asarray(
        cohort.sample_paths(times, key=0, paths=10_000, substeps=max(2, 64 // len(times)))
    )


def _daily(data: WeighedFish) -> WeighedFish:
    """Return the mean size and the number of fish on each day."""
    days, member = np.unique(data.day, return_inverse=True)
    fish = np.bincount(member, data.fish)
    return WeighedFish(days, np.bincount(member, data.size) / fish, fish)


def plot_means(cohorts: Mapping[str, tuple[Cohort, WeighedFish]], ax: Axes) -> Axes:
    """Plot several cohorts' fitted mean weights over their daily means."""
    ax = axes(ax)
    for i, (label, (cohort, data)) in enumerate(cohorts.items()):
        days, means, _ = _daily(data)
        grid = np.linspace(days[0], days[-1], 60)
        ax.plot(grid, cohort.mean(grid), label=literal(label), **line(i))
        ax.plot(days, means, "o", ms=3.5, mew=0, alpha=0.6, color=line(i)["color"])
    ax.set(ylim=(0, None))
    legend(ax, "upper left", columns=1 + (len(cohorts) > 6))
    return ax


def plot_daily_residuals(cohort: Any, data: WeighedFish, ax: Axes) -> Axes:
    """Plot each day's mean against the fitted one, with the range that chance alone explains."""
    ax = axes(ax)
    days, means, fish = _daily(data)
    misses = 100 * (means / np.asarray(cohort.mean(days)) - 1)
    chance = 196 * np.asarray(cohort.cv(days)) / np.sqrt(fish)
    ax.axhline(0, color=DATA, lw=1)
    ax.errorbar(days, misses, chance, fmt="o", ms=4, elinewidth=1, color=COLOURS[0])
    ax.set(ylabel="daily mean above the curve (%)")
    return ax


def plot_cohort(
    cohort: Cohort,
    time: ArrayLike,
    mass: ArrayLike,
    count: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot the quantiles of weight through the season, over single fish and daily means.

    Args:
        cohort: A fit's `model`, or a published one.
        time, mass, count: The rows, as they were given to `spectrum.fit`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    time = days_of(time, None).day
    mass = np.asarray(mass, float)
    fish = np.ones(len(time)) if count is None else np.asarray(count, float)
    grid = np.linspace(time.min(), time.max(), 60)
    if isinstance(cohort, SizeSpectrum):
        fan(ax, grid, np.asarray(cohort.weight(grid).quantile(_LEVELS[:, None])))
    else:
        fan(ax, grid, np.quantile(_draws(cohort, grid), _LEVELS, axis=0))
    ax.plot(grid, cohort.mean(grid), "--", color=COLOURS[1], label="mean")
    if (single := fish == 1).any():
        scatter(ax, time[single], mass[single], "fish")
    days, means, _ = _daily(WeighedFish(time, mass, fish))
    ax.plot(days, means, "o", ms=4, mfc="white", mec="k", label="daily mean")
    ax.set(xlabel="day", ylabel="mass", ylim=(0, None))
    legend(ax, "upper left")
    return ax


def plot_spectrum(
    cohorts: Mapping[str, Cohort], time: float, mass: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """Plot the histogram of the fish weighed at one time, under each model's density.

    Args:
        cohorts: The models, each under its label for the legend.
        time: The day of the sample.
        mass: The weight of each fish in it, with shape (fish,).
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    mass = np.asarray(mass, float)
    ax.hist(mass, "sqrt", density=True, color=DATA, alpha=0.45, label=f"{len(mass):,} fish")
    edges = np.linspace(0, 1.3 * mass.max(), 201)
    for i, (label, cohort) in enumerate(cohorts.items()):
        if isinstance(cohort, SizeSpectrum):
            x = edges
            density = np.asarray(cohort.weight(time).density(edges))
        else:
            draws = _draws(cohort, np.array([time]))
            x = edges[2::5]
            density = np.histogram(draws, edges[::5])[0] / len(draws) / edges[5]
        ax.plot(x, density, label=literal(label), **line(i))
    ax.set(xlabel="mass", ylabel="density")
    legend(ax, "upper right")
    return ax


def plot_bounds(
    cohort: Cohort,
    times: ArrayLike,
    epsilon: Sequence[float] = (0.01, 0.1),
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean weight between its worst cases, for each budget of relative entropy.

    Args:
        cohort: A fit's `model`, or a published one.
        times: The days to draw, with shape (days,).
        epsilon: The budgets, as for `spectrum.worst_case`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    times = as_floats("times", times)
    mean = np.asarray(cohort.mean(times))
    ax.plot(times, mean, color="k", label="mean")
    for i, budget in enumerate(epsilon):
        lower, upper = (worst_case(cohort, side, epsilon=budget) for side in ("lower", "upper"))
        label = f"ε = {budget:g}" + " (no finite upper bound)" * bool(upper.reason)
        ax.plot(times, mean * float(lower.factor), label=label, **line(i + 1))
        if not upper.reason:
            ax.plot(times, mean * float(upper.factor), **line(i + 1))
    ax.set(xlabel="day", ylabel="mean mass", ylim=(0, None))
    legend(ax, "upper left")
    return ax
