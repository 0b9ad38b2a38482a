"""Blocks that present fits of any model."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ayujax._text import number
from ayujax.fitting import Fit
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED, by_group, misfit
from ayujax.report._document import Block, Caution, Grid, Picture, Sheet, Text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def the_rest(fits: Sequence[Fit[Any]]) -> Iterator[Block]:
    groups = list(by_group(fits).values())
    if hidden := [fit for group in groups[MOST_GROUPS_DETAILED:] for fit in group]:
        yield Text(
            f"Only the first {MOST_GROUPS_DETAILED} of {len(groups):,} groups are shown. --json "
            "and the files of --out hold them all."
        )
        if flagged := sum(fit.status != "ok" for fit in hidden):
            yield Caution(
                f"{flagged:,} of the {len(hidden):,} fits not shown have a status other than ok."
            )


def _usable(fit: Fit[Any], value: float) -> float:
    return math.nan if fit.status == "not-converged" else value


def comparison(fits: Sequence[Fit[Any]], columns: Mapping[str, str]) -> Grid:
    """One row per fit, with the statistics that `columns` maps to their headings."""

    def cell(fit: Fit[Any], name: str) -> Any:
        value = _usable(fit, fit.statistics.get(name, math.nan))
        if math.isnan(value) or name not in ("aicc", "paic", "log_likelihood", "weight", "pprob"):
            return value
        return f"{value:.3f}" if name in ("weight", "pprob") else f"{value:.2f}"

    rows = [[fit.name, *(cell(fit, name) for name in columns), fit.status] for fit in fits]
    return Grid(["model", *columns.values(), "status"], rows)


def estimate(fit: Fit[Any], name: str) -> str:
    """A value with its standard error in brackets."""
    values = {**fit.parameters, **fit.derived}
    error = fit.standard_errors.get(name, math.nan)
    text = number(_usable(fit, values.get(name, math.nan)))
    return f"{text} ({number(error, 2)})" if error > 0 and text != "-" else text


def estimate_grid(fits: Sequence[Fit[Any]], units: Mapping[str, str]) -> Grid:
    """A row for each quantity in `units` that some fit has, and a column per fit, best first."""
    fits = sorted(fits, key=misfit)
    names = [n for n in units if any(n in fit.parameters or n in fit.derived for fit in fits)]
    rows = [[name, units[name], *(estimate(fit, name) for fit in fits)] for name in names]
    return Grid(["estimate (std. error)", "unit", *(fit.name for fit in fits)], rows, stubs=2)


def cautions(fits: Sequence[Fit[Any]]) -> Iterator[Caution]:
    """Each distinct warning once, with the models that it applies to."""
    models = defaultdict(list)
    for fit in fits:
        for warning in fit.warnings:
            models[warning].append(fit.name)
    group = "" if fits[0].group is None else f" ({fits[0].group})"
    for warning, names in models.items():
        which = "every model" if len(names) == len(fits) > 2 else ", ".join(names)
        yield Caution(f"{which}{group}: {warning}")


def sheets(fits: Sequence[Fit[Any]]) -> Iterator[Sheet]:
    measures = list(dict.fromkeys(name for fit in fits for name in fit.statistics))
    yield Sheet(
        "comparison",
        ["group", "model", "n", "status", *measures, "warnings"],
        [
            [f.group, f.name, f.n, f.status]
            + [_usable(f, f.statistics.get(name, math.nan)) for name in measures]
            + [" ".join(f.warnings)]
            for f in fits
        ],
    )
    yield Sheet(
        "estimates",
        ["group", "model", "status", "quantity", "estimate", "standard_error"],
        [
            [
                f.group,
                f.name,
                f.status,
                name,
                _usable(f, value),
                _usable(f, f.standard_errors[name]),
            ]
            for f in fits
            for name, value in {**f.parameters, **f.derived}.items()
        ],
    )


def labelled(
    plot: Callable[..., "Axes"], x: str, y: str | None, *args: Any
) -> Callable[["Axes"], None]:
    """A panel that draws `plot(*args)`, with axis labels from the user's file."""

    def draw(ax: "Axes") -> None:
        from ayujax.report._style import literal

        plot(*args, ax=ax).set_xlabel(literal(x))
        if y:
            ax.set_ylabel(literal(y))

    return draw


def picture(name: str, caption: str, parts: Mapping[Any, Callable[["Axes"], Any]]) -> Picture:
    """One panel per part. A key that is text is the panel's title."""

    def draw() -> "Figure":
        from ayujax.report._style import literal, panels

        figure, grid = panels(len(parts))
        for ax, (title, part) in zip(grid, parts.items(), strict=True):
            part(ax)
            if isinstance(title, str):
                ax.set_title(literal(title), fontsize="medium")
        return figure

    return Picture(name, caption, draw)
