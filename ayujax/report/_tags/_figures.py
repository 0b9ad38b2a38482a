"""Figures of tag returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._columns import as_floats, in_units
from ayujax.report._document._style import DATA, axes, legend, line, literal, scatter
from ayujax.tables._cells._years import YEAR
from ayujax.tags import Fabens, Francis, RandomAsymptote
from ayujax.tags._likelihood import Otoliths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_FISH = 600


def _curve(
    model: Fabens | Francis, smallest: float, largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and lengths of a curve from the smallest fish to nearly the largest."""
    time = np.append(0, np.geomspace(1e-3, 1e5, 2000))
    length = smallest + np.asarray(model.increment(smallest, time))
    top = min(largest, smallest + 0.97 * (float(model.Linf) - smallest))
    end = max(int(np.searchsorted(length, top)) + 1, 2)
    return time[:end], length[:end]


def draw_returns(
    ax: Axes,
    model: Fabens | Francis,
    returns: Sequence[ArrayLike],
    otoliths: Otoliths | None = None,
    group: str | None = None,
    index: int = 0,
    smallest: float = np.inf,
) -> None:
    """Draw one group's returns on its curve.

    `returns` begin with the two lengths and the time at liberty. Groups that are drawn together
    share `smallest`, the length from which time is counted.
    """
    from matplotlib.collections import LineCollection

    released, recaptured, liberty = (as_floats("returns", in_units(YEAR, c)) for c in returns[:3])
    smallest = min(smallest, released.min(), np.inf if otoliths is None else otoliths.length.min())
    time, length = _curve(model, smallest, np.nanquantile(recaptured, 0.995))
    origin = 0.0
    if otoliths is not None:
        assert isinstance(model, RandomAsymptote)  # the only model that takes otoliths
        origin = float(model.t0 - np.log1p(-min(smallest / model.Linf, 0.99)) / model.K)
        scatter(ax, otoliths.age, otoliths.length, "otoliths" if index == 0 else "_")
        ax.lines[-1].set(color="black", alpha=0.8, zorder=3)
    begun = origin + np.interp(released, length, time)
    ends = np.stack([begun, released, begun + liberty, recaptured], axis=1).reshape(-1, 2, 2)
    ends = ends[:: -(-len(ends) // _MOST_FISH)]
    colour = DATA if group is None else line(index)["color"]
    label = "tagged fish" if group is None else "_"
    alpha = float(np.clip(8 / np.sqrt(len(ends)), 0.25, 0.8))
    ax.add_collection(LineCollection(list(ends), colors=colour, lw=0.7, alpha=alpha, label=label))
    time = np.linspace(0, np.nanmax(ends[..., 0]) - origin, 200)
    length = smallest + np.asarray(model.increment(smallest, time))
    ax.plot(origin + time, length, lw=2, label=literal(group or "fitted growth"), **line(index))
    ax.autoscale_view()
    legend(ax, "lower right")


def plot_tags(
    model: Fabens | Francis,
    released: ArrayLike,
    recaptured: ArrayLike,
    liberty: ArrayLike,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot each fish as a line from release to recapture, which starts on the fitted curve.

    Ages are unknown, so time counts from the length of the smallest fish. A season is not drawn.

    Args:
        model: A fit's `model`.
        released, recaptured, liberty: The rows, as they were given to `tags.fit`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    draw_returns(ax, model, (released, recaptured, liberty))
    ax.set(xlabel="time since the smallest length", ylabel="length")
    return ax


def plot_residuals(x: np.ndarray, residuals: np.ndarray, *, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    scatter(ax, x, residuals, "fish")
    ax.axhline(0, **line(0))
    for limit in (-2, 2):
        ax.axhline(limit, color=DATA, lw=0.6, ls=":")
    return ax
