"""Figures of size at age."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from ayujax.fitting import Fit
from ayujax.report._style import axes, legend, line, scatter


def fit_label(fit: Fit[Any]) -> str:
    return fit.name if fit.status == "ok" else f"{fit.name} ({fit.status})"


def plot_growth(
    fits: Fit[Any] | Sequence[Fit[Any]], age: ArrayLike, size: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """Fitted curves over the fish and their means at age (geometric, for lognormal errors)."""
    ax = axes(ax)
    fits = [fits] if isinstance(fits, Fit) else fits
    age, size = np.asarray(age, float), np.asarray(size, float)
    scatter(ax, age, size, "observed")
    ages, member, count = np.unique(age, return_inverse=True, return_counts=True)
    if len(ages) <= min(120, len(age) / 2):
        log = fits[0].settings["error"] == "lognormal"
        mean = np.bincount(member, np.log(size) if log else size) / count
        label = "geometric mean" if log else "mean"
        ax.plot(ages, np.exp(mean) if log else mean, "o", ms=4, mfc="white", mec="k", label=label)
    grid = np.linspace(ages[0], ages[-1], 200)
    for i, fit in enumerate(fits):
        if fit.status != "not-converged":
            ax.plot(grid, fit.model(grid), label=fit_label(fit), lw=1.6, **line(i))
    ax.set(
        xlabel="age",
        ylabel=fits[0].settings["kind"],
        ylim=(0, (1.1 + 0.04 * len(fits)) * size.max()),
    )
    legend(ax, "upper left", columns=2)
    return ax
