"""Figures of size at age."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._columns import as_floats
from ayujax.fitting import Fit
from ayujax.growth._describe._exponents import ExponentMap
from ayujax.growth._models._presets import PRESETS
from ayujax.report._document._style import COLOURS, DATA, axes, legend, line, literal, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _fit_label(fit: Fit) -> str:
    return fit.name if fit.status == "ok" else f"{fit.name} ({fit.status})"


def plot_growth(
    fits: Fit | Sequence[Fit], age: ArrayLike, size: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """Plot fitted curves over the fish and their means at age.

    With lognormal errors the means are geometric.

    Args:
        fits: A result of `growth.fit`, or several.
        age, size: The age and size of each fish, with shape (fish,).
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    fits = [fits] if isinstance(fits, Fit) else fits
    age, size = as_floats("age", age), as_floats("size", size)
    scatter(ax, age, size, "observed")
    ages, member, count = np.unique(age, return_inverse=True, return_counts=True)
    if len(ages) <= min(120, len(age) / 2):
        log = fits[0].settings["error"].startswith("log")
        mean = np.bincount(member, np.log(size) if log else size) / count
        label = "geometric mean" if log else "mean"
        ax.plot(ages, np.exp(mean) if log else mean, "o", ms=4, mfc="white", mec="k", label=label)
    grid = np.linspace(ages[0], ages[-1], 200)
    for i, fit in enumerate(fits):
        if fit.status != "not-converged":
            ax.plot(grid, fit.model(grid), label=literal(_fit_label(fit)), lw=1.6, **line(i))
    ax.set(
        xlabel="age",
        ylabel=fits[0].settings["kind"],
        ylim=(0, (1.1 + 0.04 * len(fits)) * size.max()),
    )
    legend(ax, "upper left", columns=2)
    return ax


class GroupCurves(NamedTuple):
    """One group's fish, and its curves over `grid` by label."""

    x: np.ndarray
    y: np.ndarray
    grid: np.ndarray
    curves: dict[str, np.ndarray]


def plot_series(groups: Sequence[GroupCurves], *, ax: Axes | None = None) -> Axes:
    """Plot groups on common axes. Where ages are whole, each group is set a little aside."""
    from matplotlib.patheffects import withStroke

    ax = axes(ax)
    steps = np.diff(np.unique(np.concatenate([group.x for group in groups])))
    aside = 0.5 * steps.min() / len(groups) * (len(steps) < 120)
    drawn = 0
    for i, (x, y, grid, curves) in enumerate(groups):
        colour = DATA if len(groups) == 1 else COLOURS[drawn % len(COLOURS)]
        shift = aside * (i - (len(groups) - 1) / 2)
        scatter(ax, x + shift, y, "observed" if len(groups) == 1 else "", colour)
        for label, size in curves.items():
            edge = [withStroke(linewidth=4, foreground="white")]
            ax.plot(grid, size, label=literal(label), lw=2.2, path_effects=edge, **line(drawn))
            drawn += 1
    x, y = groups[0][:2]
    convex = y[x <= (x.min() + x.max()) / 2].max() < 0.6 * y.max()
    ax.set_ylim(0, 1.08 * max(group.y.max() for group in groups))
    legend(ax, "upper left" if convex else "lower right", columns=1 + drawn // 7)
    return ax


def plot_residuals(x: np.ndarray, score: np.ndarray, *, ax: Axes | None = None) -> Axes:
    """Plot residuals against x, with their running mean and spread."""
    ax = axes(ax)
    scatter(ax, x, score, "fish")
    cuts = np.unique(np.quantile(x, np.linspace(0, 1, min(len(x) // 12, 20) + 2)[1:-1]))
    _, run = np.unique(np.searchsorted(cuts, x), return_inverse=True)
    middle, mean, square = (np.bincount(run, v) / np.bincount(run) for v in (x, score, score**2))
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    ax.axhspan(-1, 1, color=COLOURS[0], alpha=0.1, lw=0, label="expected ± 1 sd")
    ax.axhline(0, color=COLOURS[0], lw=1)
    ax.errorbar(middle, mean, spread, fmt="o", ms=3, color="k", lw=1, label="mean ± 1 sd")
    ax.set(ylabel="residual (standard deviations)")
    ax.margins(y=0.15)
    legend(ax, "upper center", columns=3)
    return ax


def plot_quantiles(score: np.ndarray, *, ax: Axes | None = None) -> Axes:
    """Draw a normal Q-Q plot. Of a large sample it shows the tails whole and the middle thinned."""
    ax = axes(ax)
    n = len(score)
    half = np.unique(np.geomspace(1, (n + 1) / 2, 400).astype(int)) - 1
    ranks = np.union1d(half, n - 1 - half)
    expected = [NormalDist().inv_cdf((rank + 0.5) / n) for rank in ranks.tolist()]
    ax.plot(expected, np.sort(score)[ranks], "o", ms=3, mew=0, color="k", alpha=0.6)
    ax.axline((0, 0), slope=1, color=COLOURS[0], lw=1)
    ax.set(xlabel="expected residual", ylabel="observed residual")
    return ax


def plot_catch_curve(age: np.ndarray, size: np.ndarray, *, ax: Axes | None = None) -> Axes:
    """Plot the number of fish at each age, as in figure 5 of Renner-Martin et al. (2019)."""
    ax = axes(ax)
    step = 1.0 if 3 <= np.ptp(age) <= 120 else np.ptp(age) / 20
    edges = step * np.arange(age.min() // step, age.max() // step + 3)
    edges -= step / 2 * (age % 1 == 0).all()
    distinct = np.unique(age + 1j * size).real
    ax.hist(age, edges.tolist(), rwidth=0.85, color=DATA, label="all fish")
    ax.hist(distinct, edges.tolist(), rwidth=0.5, color=COLOURS[0], label="without duplicates")
    ax.set(ylabel="fish")
    legend(ax, "upper right")
    return ax


def plot_exponents(profile: ExponentMap, *, ax: Axes | None = None) -> Axes:
    """Plot the deviance over the Pütter exponents, its 95% region, and the named models.

    Args:
        profile: The result of `growth.exponent_map`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    a, d = np.meshgrid(profile.a, profile.d, indexing="ij")
    levels = [0, 2, 5.99, 15, 50, 200]
    shades = ["#08519c", "#3182bd", "#6baed6", "#bdd7e7", "#e4eef7", "#f7f7f7"]
    filled = ax.contourf(a, a + d, profile.deviance, levels, colors=shades, extend="max")
    ax.figure.colorbar(filled, ax=ax, label="deviance (95% region below 5.99)")
    if np.nanmin(profile.deviance) < 5.99 < np.nanmax(profile.deviance):
        ax.contour(a, a + d, profile.deviance, [5.99], colors="k", linewidths=1)
    ax.plot(profile.a, profile.a + 1 / 3, "--", color=COLOURS[1], lw=1, label="parks")
    named = [(name, p.a, p.b) for name, p in PRESETS.items() if p.a is not None and p.b is not None]
    for (name, x, y), marker in zip(named, "s^vDP", strict=True):
        ax.plot(x, y, marker, ms=5, mfc="white", mec="k", label=name, clip_on=False)
    ax.plot(*profile.best, "*", ms=12, color=COLOURS[4], mec="k", label="best fit", clip_on=False)
    ax.set(xlabel="a", ylabel="b")
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16)}
    ax.legend(ncols=3, frameon=False, fontsize="x-small", columnspacing=1, **below)
    return ax
