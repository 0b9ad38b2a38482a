"""Reasons not to trust a fit of tag returns. The checks come first, and their sentences last."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ayujax._base._text import number
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.tags._likelihood import Returns

_FEWEST = 10
_LEAST_CV = 0.2  # of the times at liberty, below which a bias of every increment looks like growth
_EDGES = {  # what each end of a parameter means
    "s": ("no measurement error is seen beyond rounding", ""),
    "measurement": ("no measurement error is seen beyond rounding", ""),
    "nu": ("the fish do not differ in growth (nu = 0)", ""),
    "Linf_sd": ("the fish do not differ in their asymptotes (Linf_sd = 0)", ""),
    "p": ("there are no outliers (p = 0)", "half of the records are outliers"),
    "u": ("there is no season (u = 0)", "growth stops for part of the year (u = 1)"),
}


def _edges(optimum: Optimum) -> Iterator[tuple[str, str]]:
    (x,), (lower,), (upper,), _ = optimum.point
    for i, parameter in enumerate(optimum.searched.parameters):
        name = parameter.name
        if name in _EDGES and lower[i] < upper[i]:
            # The likelihood is even in a spread, so a search may stop a hair above 0.
            if x[i] <= lower[i] + 1e-4:
                yield name, "lower"
            elif x[i] >= upper[i] and _EDGES[name][1]:
                yield name, "upper"


def _asymptote(optimum: Optimum, rows: Returns) -> Iterator[Concern]:
    value, error = optimum.values, optimum.errors
    largest = rows.recaptured.max()
    if not all(error[name] < value[name] / 2 for name in ("Linf", "K")):
        yield _no_slowing(rows.released.min(), largest, "g_alpha" in value)
    elif value["Linf"] > 1.3 * largest and error["Linf"] > 0:
        yield _extrapolated(value["Linf"], largest)


def can_show_bias(rows: Returns) -> bool:
    """Tell whether the times at liberty vary enough to part a constant bias from growth."""
    return bool(rows.liberty.std() > _LEAST_CV * rows.liberty.mean())


def concerns(optimum: Optimum, rows: Returns) -> Iterator[Concern]:
    informative = int(np.count_nonzero(rows.liberty))
    if informative < max(_FEWEST, 2 * optimum.k):
        yield _too_few(informative, optimum.k)
    yield from _asymptote(optimum, rows)
    if edges := dict(_edges(optimum)):
        yield _on_edge(edges)
    if optimum.errors.get("w", 0) > 0.25 or math.isnan(optimum.errors.get("w", 0)):
        yield _vague_season(["w"])
    if optimum.errors.get("m", 0) != 0 and not can_show_bias(rows):
        yield _bias_or_growth(["m"])


@concern("too-few-observations", "too-few-data")
def _too_few(n: int, k: int) -> str:
    return f"Too few returns: {n} cannot test a model with {k} parameters."


@concern("asymptote-unidentified", "unidentified")
def _no_slowing(smallest: float, largest: float, has_reference_rates: bool) -> str:
    usable = "g_alpha and g_beta" if has_reference_rates else "the growth that it predicts"
    return (
        "These returns do not show how growth slows with length, so they cannot identify Linf "
        f"and K. Use {usable} between {number(smallest)} and {number(largest)}, the lengths seen. "
        "Larger fish or longer times at liberty would help."
    )


@concern("asymptote-extrapolated", "ok")
def _extrapolated(estimate: float, largest: float) -> str:
    return (
        f"Linf is far beyond the largest fish, of {number(largest)}. It describes how growth "
        "slows among these fish, and is not a length that they were seen to approach."
    )


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str]) -> str:
    listed = "; ".join(_EDGES[name][side == "upper"] for name, side in edges.items())
    return f"The best fit is on an edge of the model: {listed}."


@concern("parameters-unidentified", "unidentified")
def _vague_season(names: Sequence[str]) -> str:
    return "These returns cannot tell when growth is fastest."


@concern("parameters-unidentified", "unidentified")
def _bias_or_growth(names: Sequence[str]) -> str:
    return (
        "The fish were all at liberty for about the same time, so the bias m cannot be told from "
        "growth. Leave that term out, or fix m."
    )


@concern("not-recaptured", "ok")
def not_recaptured(fish: int) -> str:
    return f"{fish:,} fish with no recapture are left out."


@concern("shrinking-fish", "ok")
def shrinking() -> str:
    return "Most fish shrank. Check that the two lengths are not swapped."
