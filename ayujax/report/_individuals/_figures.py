"""Figures of individual growth."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_rows
from ayujax._base._types import Labels
from ayujax.report._document._style import COLOURS, DATA, axes, fan, legend
from ayujax.stochastic import IndividualGrowth, forecast, sample_paths
from ayujax.tables._cells._years import years

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _simulated(model: IndividualGrowth, times: np.ndarray) -> np.ndarray:
    """Simulate paths of weight. With unknown ages, `times` count from the first weighing."""
    if model.entry is None:
        return np.asarray(sample_paths(model, times, key=0, paths=4000))
    scores = np.random.default_rng(0).normal(size=4000).clip(-3.5, 3.5)
    ages = (model.entry.median * np.exp(model.entry.sigma * scores))[:, None] + times
    grid = np.geomspace(ages.min(), ages.max(), 120)
    paths = np.asarray(sample_paths(model, grid, key=0, paths=4000))
    return np.array([np.interp(own, grid, path) for own, path in zip(ages, paths, strict=True)])


def plot_individuals(
    model: IndividualGrowth,
    fish: Labels,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot up to 60 tagged fish, over the model's quantiles and three simulated paths.

    If their ages are unknown, each fish is drawn from the time of its own first weighing.

    Args:
        model: A fit's `model`, or one of your own.
        fish, age, mass: The rows, as they were given to `stochastic.fit`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    age = np.array(years(age), float)
    mass = np.asarray(mass, float)
    members = list(group_rows(fish, len(age)).values())
    for rows in members if model.entry is not None else ():
        age[rows] -= age[rows].min()
    grid = np.linspace(age.min(), age.max(), 60)
    paths = _simulated(model, grid)
    if model.shared is not None and model.entry is None:
        paths = paths * np.exp(np.interp(grid, model.shared.times, model.shared.effects))
    fan(ax, grid, np.quantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0))
    for i, rows in enumerate(members[:: -(-len(members) // 60)]):
        rows = rows[np.argsort(age[rows])]
        ax.plot(
            age[rows],
            mass[rows],
            ".-",
            color=DATA,
            lw=0.5,
            ms=2,
            alpha=0.7,
            label=None if i else "observed",
        )
    for i, path in enumerate(paths[:3]):
        ax.plot(grid, path, color=COLOURS[1], lw=1, label=None if i else "simulated")
    ax.set(xlabel="age", ylabel="mass", ylim=(0, None))
    legend(ax, "upper left")
    return ax


def plot_forecast(
    model: IndividualGrowth,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    known: int | None = None,
    until: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one fish's weighings, and the 90% forecast from the first of them.

    Args:
        model: A fit's `model`, or one of your own.
        age, mass: That fish's ages and weights, with shape (weighings,).
        known: How many weighings the forecast may see. By default it sees all.
        until: The last age to forecast. By default it is that of the last weighing.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    age = np.asarray(years(age), float)
    order = np.argsort(age)
    age = age[order]
    mass = np.asarray(mass, float)[order]
    past = slice(known)
    grid = np.linspace(age[:known][-1], age[-1] if until is None else years(until), 30)
    ahead = forecast(model, age[past], mass[past], grid)
    ax.fill_between(
        grid, ahead.lower, ahead.upper, color=COLOURS[0], alpha=0.2, lw=0, label="90% forecast"
    )
    ax.plot(grid, ahead.median, color=COLOURS[0])
    ax.plot(age[past], mass[past], "ko", ms=4, label="known")
    if known is not None:
        ax.plot(
            age[known:],
            mass[known:],
            "o",
            ms=4,
            mfc="white",
            mec="k",
            label="not shown to the forecast",
        )
    ax.set(xlabel="age", ylabel="mass", ylim=(0, None))
    legend(ax, "upper left")
    return ax
