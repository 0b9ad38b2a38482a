"""Figures of individual growth."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from ayujax._checks import group_rows
from ayujax.report._style import COLOURS, DATA, axes, fan, legend
from ayujax.stochastic import IndividualGrowth, forecast, sample_paths


def plot_individuals(
    model: IndividualGrowth, fish: Any, age: ArrayLike, mass: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """The paths of up to 60 tagged fish, over the model's quantiles and three simulated paths."""
    ax = axes(ax)
    age = np.asarray(age, float)
    mass = np.asarray(mass, float)
    grid = np.linspace(age.min(), age.max(), 60)
    paths = np.asarray(sample_paths(model, grid, key=0, paths=4000))
    fan(ax, grid, np.quantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0))
    members = list(group_rows(fish, len(age)).values())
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
    """One fish's weighings, and the 90% forecast from the first `known` of them."""
    ax = axes(ax)
    order = np.argsort(np.asarray(age))
    age = np.asarray(age, float)[order]
    mass = np.asarray(mass, float)[order]
    past = slice(known)
    grid = np.linspace(age[:known][-1], until or age[-1], 30)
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
