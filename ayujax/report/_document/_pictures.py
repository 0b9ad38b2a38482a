"""Figures for a report, put together from panels that are drawn only if it is written."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

from ayujax.report._document._blocks import Picture
from ayujax.report._document._style import literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], object]
Title = TypeVar("Title", bound=str | int | None)


def labelled(panel: Callable[["Axes"], "Axes"], x: str, y: str | None = None) -> Panel:
    """Return the panel with its axes labelled in the words of the user's file."""

    def draw(ax: "Axes") -> None:
        panel(ax).set_xlabel(literal(x))
        if y:
            ax.set_ylabel(literal(y))

    return draw


def picture(name: str, caption: str, parts: Mapping[Title, Panel], columns: int = 3) -> Picture:
    """Return a figure of these panels. A key that is text becomes its panel's title."""

    def draw() -> "Figure":
        figure, grid = panels(len(parts), columns)
        for ax, (title, panel) in zip(grid, parts.items(), strict=True):
            panel(ax)
            if isinstance(title, str):
                ax.set_title(literal(title), fontsize="medium")
        return figure

    return Picture(name, caption, draw)
