"""Figures of harvest policies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

from ayujax._base._errors import check_choice
from ayujax.harvest import ConstantEffort, Policy
from ayujax.harvest._advice._trade_off import TradeOff
from ayujax.montecarlo._distribution import Tally
from ayujax.report._document._style import COLOURS, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Mapped = Literal["value", "effort", "terminal_biomass", "catch"]
_MOST_TIMES = 401  # about as many as a panel can show
_MOST_STOCKS = 2049
_MAPS = {
    "value": "value Φ",
    "effort": "effort (visits a day)",
    "terminal_biomass": "terminal biomass G",
    "catch": "expected catch",
}


def plot_policy(
    policy: Policy,
    quantity: Mapped = "effort",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one quantity of a policy as a map over the day and the stock.

    Args:
        policy: The result of `harvest.solve`.
        quantity: "effort", "value", "terminal_biomass" or "catch".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    check_choice("quantity", quantity, _MAPS)
    ax = axes(ax)
    values = np.asarray(getattr(policy, quantity))
    colours = "cividis" if quantity == "effort" else "viridis"
    rows, columns = (
        np.unique(np.linspace(0, size - 1, most).round().astype(int))
        for size, most in zip(values.shape, (_MOST_TIMES, _MOST_STOCKS), strict=True)
    )
    times, stocks = np.asarray(policy.times)[rows], np.asarray(policy.stocks)[columns]
    shown = values[np.ix_(rows, columns)].T
    mesh = ax.pcolormesh(times, stocks, shown, cmap=colours, vmin=0, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=_MAPS[quantity])
    ax.set(
        xlabel="day",
        ylabel="stock (fish)",
        xlim=policy.times[np.array([0, -1])],
        ylim=(0, policy.stocks[-1]),
    )
    return ax


def mark_rule(rule: ConstantEffort, end: float, stock: float, ax: Axes) -> None:
    """Outline where a simple rule fishes, on a map of effort."""
    days = np.array([rule.start, rule.start, end])
    stocks = np.array([stock, rule.floor, rule.floor])
    ax.plot(days, stocks, "--", color=COLOURS[1], lw=2, clip_on=False, label="the simple rule")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def plot_changes(changes: Mapping[str, float], label: str, ax: Axes) -> Axes:
    """Draw the ten largest changes as bars, with the largest at the top."""
    ax = axes(ax)
    names = sorted(changes, key=lambda name: abs(changes[name]))[-10:]
    sizes = [changes[name] for name in names]
    ax.barh(names, sizes, color=[COLOURS[size < 0] for size in sizes])
    ax.axvline(0, color="k", lw=0.8)
    ax.set(xlabel=literal(label))
    ax.tick_params(axis="y", labelsize="small")
    ax.locator_params(axis="x", nbins=4)
    return ax


def plot_trade_off(curve: TradeOff, *, ax: Axes | None = None) -> Axes:
    """Draw the expected catch against the biomass left, with some values of eta marked.

    Args:
        curve: The result of `harvest.trade_off`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    ax.plot(
        curve.terminal_biomass,
        curve.catch,
        "o-",
        ms=3,
        color=COLOURS[0],
        label="terminal biomass G",
    )
    if not np.allclose(curve.mean_biomass, curve.terminal_biomass):
        ax.plot(curve.mean_biomass, curve.catch, "--", color=COLOURS[1], label="mean biomass")
        legend(ax)
    marked = -np.inf
    for eta, biomass, catch in zip(curve.eta, curve.terminal_biomass, curve.catch, strict=True):
        if biomass - marked > np.ptp(curve.terminal_biomass) / 6:
            marked = biomass
            ax.annotate(
                f"η = {eta:.3g}",
                (biomass, catch),
                (4, 4),
                textcoords="offset points",
                fontsize="small",
            )
    ax.set(xlabel="biomass left", ylabel="expected catch")
    ax.locator_params(axis="x", nbins=5)
    ax.margins(0.12)
    return ax


def plot_tally(tally: Tally, label: str, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of a simulated quantity, such as the season's catch.

    Args:
        tally: A field of the result of `harvest.simulate`.
        label: The label of the horizontal axis, with its unit.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib axes.
    """
    ax = axes(ax)
    values = tally.values
    bins: int | list[float] = 40
    if 1 < len(values) <= 400:  # whole catches leave a lattice, which even bins would alias
        gap = np.median(np.diff(values))
        width = gap * np.ceil(np.ptp(values) / gap / 40)
        bins = np.arange(values[0] - gap / 2, values[-1] + width, width).tolist()
    ax.hist(values, bins, weights=tally.counts / tally.n, color=COLOURS[0])
    ax.set(xlabel=literal(label), ylabel="share of seasons")
    ax.locator_params(axis="x", nbins=5)
    return ax
