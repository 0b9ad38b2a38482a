"""Figures of uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._columns import as_floats
from ayujax.fitting import Draws
from ayujax.fitting._inference._self_test import Recovery
from ayujax.report._document._style import COLOURS, axes, legend, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_bands(
    draws: Draws,
    x: ArrayLike,
    y: ArrayLike,
    *,
    level: float = 0.95,
    prediction: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot observations over the curve's band and, as a check, the band of new observations.

    Args:
        draws: The result of `fitting.bootstrap` or `fitting.posterior`.
        x, y: The observations, such as ages and lengths, with shape (rows,).
        level: The probability of each band.
        prediction: Whether to draw the band of new observations too.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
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


def plot_recovery(
    quantities: Mapping[str, Recovery], ideal: float, reach: float, of_bias: bool, ax: Axes
) -> None:
    """Plot a self-test's bias or coverage, on an axis that spans at least `ideal` ± `reach`."""
    names = list(quantities)
    _, bias, bias_error, spread, coverage, coverage_error = np.transpose([*quantities.values()])
    with np.errstate(all="ignore"):
        values, errors = (
            (bias, bias_error) / spread if of_bias else 100 * np.array([coverage, coverage_error])
        )
    ax.axvline(ideal, color="0.4", lw=1, ls="--")
    ax.errorbar(values, np.arange(len(names)), xerr=2 * errors, fmt="o", color=COLOURS[0])
    ax.set_yticks(np.arange(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlim(min(ax.get_xlim()[0], ideal - reach), max(ax.get_xlim()[1], ideal + reach))
    ax.set_xlabel("bias, in standard errors" if of_bias else "intervals that held the truth (%)")
