"""The look that all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Okabe and Ito's colour-blind-safe palette. Dashes repeat the distinction for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
DATA = "#8C8C8C"


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def literal(text: str) -> str:
    """Escape text from a file, which matplotlib could read as mathematics or a hidden label."""
    text = text if len(text) <= 60 else text[:59] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def axes(ax: Axes | None) -> Axes:
    """Return the caller's axes, or new ones, without the top and right frame."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def scatter(ax: Axes, x: ArrayLike, y: ArrayLike, label: str, colour: str = DATA) -> None:
    """Plot raw observations, fainter the more there are, and thinned beyond what can be seen."""
    x, y = np.asarray(x), np.asarray(y)
    every = -(-len(x) // 50_000)
    alpha = float(np.clip(12 / np.sqrt(len(x)), 0.12, 0.7))
    label = label if every == 1 or not label else f"{label} (1 in {every})"
    ax.plot(
        x[::every],
        y[::every],
        "o",
        label=label,
        ms=3,
        mew=0,
        alpha=alpha,
        color=colour,
        rasterized=True,
        zorder=1,
    )


def legend(ax: Axes, where: Any = "best", columns: int = 1) -> None:
    from matplotlib.lines import Line2D

    box = ax.legend(frameon=False, fontsize="small", loc=where, ncols=columns)
    for handle in box.legend_handles:
        if isinstance(handle, Line2D):
            handle.set_alpha(1)


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure

    columns = 2 if count == 4 else min(count, columns)
    rows = -(-count // columns)
    size = (6.8, 4.4) if count == 1 else (4.5 * columns, 3.5 * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def fan(ax: Axes, x: np.ndarray, quantiles: np.ndarray) -> None:
    """Plot a fan from the 5%, 25%, 50%, 75% and 95% quantiles."""
    for low, high, alpha, label in ((0, 4, 0.15, "90% of fish"), (1, 3, 0.25, "50% of fish")):
        ax.fill_between(
            x, quantiles[low], quantiles[high], color=COLOURS[0], alpha=alpha, lw=0, label=label
        )
    ax.plot(x, quantiles[2], color=COLOURS[0], label="median")
