"""Reasons not to trust a fit of tag returns, in words."""

import math
from collections.abc import Iterator

import numpy as np

from ayujax._text import number
from ayujax.fitting._result._concern import Concern, uncoded
from ayujax.fitting._result._optimum import Optimum
from ayujax.tags._observation import Returns

_FEWEST = 10
_EDGES = {  # what each end of a parameter means
    "s": ("no measurement error is seen beyond rounding", ""),
    "measurement": ("no measurement error is seen beyond rounding", ""),
    "nu": ("the fish do not differ in growth (nu = 0)", ""),
    "Linf_sd": ("the fish do not differ in their asymptotes (Linf_sd = 0)", ""),
    "p": ("there are no outliers (p = 0)", "half of the records are outliers"),
    "u": ("there is no season (u = 0)", "growth stops for part of the year (u = 1)"),
}


def _edges(optimum: Optimum) -> Iterator[str]:
    (x,), (lower,), (upper,), _ = optimum.point
    for i, parameter in enumerate(optimum.searched.parameters):
        name = parameter.name
        if name in _EDGES and lower[i] < upper[i]:
            # The likelihood is even in a spread, so a search may stop a hair above 0.
            if x[i] <= lower[i] + 1e-4:
                yield _EDGES[name][0]
            elif x[i] >= upper[i] and _EDGES[name][1]:
                yield _EDGES[name][1]


def _asymptote(optimum: Optimum, rows: Returns) -> Iterator[Concern]:
    value, error = optimum.values, optimum.errors
    largest = rows.recaptured.max()
    if not all(error[name] < value[name] / 2 for name in ("Linf", "K")):
        usable = "g_alpha and g_beta" if "g_alpha" in value else "the growth that it predicts"
        yield uncoded(
            "unidentified",
            "These returns do not show how growth slows with length, so they cannot identify Linf "
            f"and K. Use {usable} between {number(rows.released.min())} and {number(largest)}, "
            "the lengths seen. Larger fish or longer times at liberty would help.",
        )
    elif value["Linf"] > 1.3 * largest and error["Linf"] > 0:
        yield uncoded(
            "ok",
            f"Linf is far beyond the largest fish, of {number(largest)}. It describes how growth "
            "slows among these fish, and is not a length that they were seen to approach.",
        )


def concerns(optimum: Optimum, rows: Returns) -> Iterator[Concern]:
    informative = np.count_nonzero(rows.liberty)
    if informative < max(_FEWEST, 2 * optimum.k):
        yield uncoded(
            "too-few-data",
            f"Too few returns: {informative} cannot test a model with {optimum.k} parameters.",
        )
    yield from _asymptote(optimum, rows)
    if edges := "; ".join(_edges(optimum)):
        yield uncoded("edge", f"The best fit is on an edge of the model: {edges}.")
    if optimum.errors.get("w", 0) > 0.25 or math.isnan(optimum.errors.get("w", 0)):
        yield uncoded("unidentified", "These returns cannot tell when growth is fastest.")
