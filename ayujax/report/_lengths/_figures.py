"""Figures of length frequencies."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import observations
from ayujax._jax._precision import in_float64
from ayujax.lengths import YearClasses
from ayujax.lengths._goodness_of_fit import fitted_shares
from ayujax.lengths._histograms import Histograms, histograms
from ayujax.report._document._style import COLOURS, DATA, axes, legend
from ayujax.tables._cells._years import column_of_years, date_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_HISTOGRAMS = 40


def _room(time: np.ndarray) -> float:
    """Return the width, in years, that each histogram may take."""
    return 0.85 * max(np.median(np.diff(time)), np.ptp(time) / 60) if len(time) > 1 else 0.3


def _calendar(ax: Axes, first: float, last: float) -> None:
    ax.set(xlim=(first, last), xlabel="date")
    if first < 1000:  # years on some other clock
        ax.set_xlabel("year")
        return
    months = next((n for n in (1, 2, 3, 6, 12, 24, 60) if 12 * (last - first) / n <= 7), 120)
    ticks = np.arange(np.ceil(12 * first / months), 12 * last / months) * months / 12
    spec = "%Y" if months >= 12 else "%b\n%Y"
    ax.set_xticks(ticks, [date_of(tick + 0.02).strftime(spec) for tick in ticks])


def _curves(ax: Axes, model: YearClasses, time: np.ndarray) -> None:
    first = float(model.year + model.birth)
    oldest = min(3 / float(model.K), 12)
    years = np.arange(np.floor(time[0] - first - oldest), np.ceil(time[-1] - first))
    age = time - first - (np.zeros(1) if model.one_cohort else years)[:, None]
    length = np.where(age > 0, np.asarray(model(age)), np.nan)
    drawn = ax.plot(time, length.T, color=COLOURS[0], lw=1.2)
    drawn[0].set_label("year classes")


@in_float64("preparing the report")
def draw_histograms(model: YearClasses, data: Histograms, *, ax: Axes | None = None) -> Axes:
    from matplotlib.collections import PolyCollection

    ax = axes(ax)
    every = -(-len(data.time) // _MOST_HISTOGRAMS)
    starts = np.arange(0, len(data.time), every)
    fish = data.counts.sum(axis=1, keepdims=True)
    fitted = np.add.reduceat(fish * fitted_shares(model, data).sum(axis=1), starts)
    counts = np.add.reduceat(data.counts, starts)
    times = np.add.reduceat(data.time * fish[:, 0], starts) / counts.sum(axis=1)
    room = _room(times)
    scale = room / np.maximum(counts, fitted).max(axis=1, keepdims=True)
    steps = np.append(data.edges, data.edges[-1] + data.width).repeat(2)
    outlines = [
        np.column_stack([time + np.pad(row.repeat(2), 1), steps])
        for time, row in zip(times, scale * counts, strict=True)
    ]
    ax.add_collection(PolyCollection(outlines, color=DATA, alpha=0.6, lw=0, label="fish"))
    drawn = ax.plot((times[:, None] + scale * fitted).T, data.middles, color=COLOURS[1], lw=0.7)
    drawn[0].set_label("fitted")
    ends = times[0] - room / 2, times[-1] + 1.2 * room
    _curves(ax, model, np.linspace(*ends, 400))
    _calendar(ax, *ends)
    ax.set(ylabel="length", ylim=(0, 1.12 * steps[-1]))
    legend(ax, "upper center", 3)
    return ax


def plot_lengths(
    model: YearClasses,
    date: Any,
    length: ArrayLike,
    tally: ArrayLike | None = None,
    *,
    bin: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot histograms through time, with the fitted ones and each year class's curve over them.

    Each histogram is scaled to its own peak. Beyond 40 dates, neighbours are pooled.

    Args:
        model: A fit's `model`.
        date, length, tally, bin: The rows and the width of a bin, as they were given to
            `lengths.fit`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    length = observations("length", length, above=0)
    rows = len(length)
    fish = np.ones(rows) if tally is None else observations("tally", tally, rows=rows, at_least=0)
    data = histograms(column_of_years("date", date, rows), length, fish, bin)
    return draw_histograms(model, data, ax=ax)


def draw_residuals(data: Histograms, residuals: np.ndarray, *, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    time, length = np.meshgrid(data.time, data.middles, indexing="ij")
    area = min(300 / len(data.edges), 200 / len(data.time)) * np.minimum(np.abs(residuals), 6)
    for sign, colour, label in ((1, COLOURS[1], "more fish"), (-1, COLOURS[0], "fewer fish")):
        own = sign * residuals > 0
        ax.scatter(time[own], length[own], area[own], colour, lw=0, alpha=0.7, label=label)
    room = _room(data.time)
    _calendar(ax, data.time[0] - room, data.time[-1] + room)
    ax.set_ylim(top=1.12 * data.middles[-1])
    legend(ax, "upper center", 2)
    return ax
