"""Reasons not to trust a fit in plain coordinates, whatever its model."""

import math
from collections.abc import Iterator

import numpy as np

from ayujax._text import number
from ayujax.fitting._parameters._links import Link
from ayujax.fitting._result._fit import Concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._slopes import beyond


def _listed(items: list[str]) -> str:
    return "; ".join(items[:8]) + f"; and {len(items) - 8} more" * (len(items) > 8)


def concerns(optimum: Optimum) -> Iterator[Concern]:
    if optimum.n <= optimum.k:
        yield Concern(
            "too-few-data",
            f"Too few data: {optimum.n:g} observations cannot test {optimum.k} parameters. Fix "
            "some, or add data.",
        )
    (x,), (lower,), (upper,), _ = optimum.point
    (outward,) = beyond(optimum.point, optimum.box)
    errors = np.sqrt(np.sum(optimum.root**2, axis=1))
    edges, vague = [], []
    for i, parameter in enumerate(optimum.searched.parameters):
        link = Link.of(parameter)
        name = parameter.name
        if lower[i] == upper[i] or parameter.incidental:
            continue
        with np.errstate(over="ignore"):
            reached = link.value(outward[i] * math.inf if outward[i] else x[i])
        reached = float(np.take(reached, optimum.group, mode="wrap"))
        if not lower[i] < x[i] < upper[i]:
            if math.isinf(reached):
                vague.append(f"{name} has no limit {'above' if reached > 0 else 'below'}")
            else:
                edges.append(f"{name} = {number(reached)}")
        elif errors[i] > (1e3 if link.kind == "linear" else 1) or (
            errors[i] > parameter.period / np.max(link.scale) / 4 > 0
        ):
            vague.append(f"{name} could be far from {number(reached)}")
    if np.isnan(errors).any() and optimum.n > optimum.k:
        vague.append("some trade exactly against others, so there are no standard errors")
    if vague:
        yield Concern(
            "unidentified",
            f"The data do not determine every parameter: {_listed(vague)}. Predict only within "
            "the data, or fix a parameter.",
        )
    if edges:
        yield Concern(
            "edge",
            f"The best fit is on an edge of the model: {_listed(edges)}. Standard errors take the "
            "edge as given.",
        )
