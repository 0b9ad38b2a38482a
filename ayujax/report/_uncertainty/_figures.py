"""Figures of uncertainty."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from ayujax._base._columns import as_floats
from ayujax.fitting import Draws
from ayujax.growth._describe._exponents import ExponentMap
from ayujax.growth._models._presets import PRESETS
from ayujax.report._document._style import COLOURS, axes, legend, scatter


def plot_bands(
    draws: Draws,
    x: ArrayLike,
    y: ArrayLike,
    *,
    level: float = 0.95,
    prediction: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Observations over the curve's band and, as a predictive check, that of new observations."""
    ax = axes(ax)
    x = as_floats("x", x)
    grid = np.linspace(x.min(), x.max(), 40)
    style: dict[str, Any] = {"color": COLOURS[0], "lw": 0}
    if prediction:
        new = draws.band(grid, level, prediction=True)
        ax.fill_between(grid, *new, alpha=0.15, label=f"{level:.0%} of new observations", **style)
    scatter(ax, x, y, "observed")
    ax.fill_between(
        grid,
        *draws.band(grid, level),
        alpha=0.7,
        zorder=2,
        label=f"{level:.0%} band of the curve",
        **style,
    )
    legend(ax, "best")
    return ax


def plot_exponents(profile: ExponentMap, *, ax: Axes | None = None) -> Axes:
    """The deviance over the Pütter exponents, its 95% region, and the named models."""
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
