"""The look that all figures share."""

import functools
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# Okabe and Ito's colour-blind-safe palette. Dashes repeat the distinction for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
DATA = "#8C8C8C"
_JAPANESE = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Meiryo", "IPAexGothic", "IPAGothic")


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def literal(text: str) -> str:
    """Text from a file, which matplotlib must not read as mathematics or as a hidden label."""
    text = text if len(text) <= 60 else text[:59] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones, without the top and right frame."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def scatter(ax: Axes, x: Any, y: Any, label: str, colour: str = DATA) -> None:
    """Raw observations, fainter the more there are, and thinned beyond what can be seen."""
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
    box = ax.legend(frameon=False, fontsize="small", loc=where, ncols=columns)
    for handle in box.legend_handles:
        if isinstance(handle, Line2D):
            handle.set_alpha(1)


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, columns)
    rows = -(-count // columns)
    size = (6.8, 4.4) if count == 1 else (4.5 * columns, 3.5 * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


@functools.cache
def _fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _JAPANESE if name in installed), "sans-serif"]


@contextmanager
def drawing() -> Iterator[None]:
    """For the report's own figures. SVG keeps text as text, so a browser supplies any script."""
    style = {"font.family": _fonts(), "svg.fonttype": "none", "svg.hashsalt": "ayujax"}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    options: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 3}}}
    options["svg"] = {"metadata": {"Date": None}}
    figure.savefig(buffer, format=kind, dpi=150, **options[kind])
    figure.set_layout_engine("none")  # the layout is settled, and costs as much as the drawing
    return buffer.getvalue()


def fan(ax: Axes, x: Any, quantiles: np.ndarray) -> None:
    """From the 5%, 25%, 50%, 75% and 95% quantiles."""
    for low, high, alpha, label in ((0, 4, 0.15, "90% of fish"), (1, 3, 0.25, "50% of fish")):
        ax.fill_between(
            x, quantiles[low], quantiles[high], color=COLOURS[0], alpha=alpha, lw=0, label=label
        )
    ax.plot(x, quantiles[2], color=COLOURS[0], label="median")
