"""Reasons not to trust a fit in plain coordinates, whatever its model."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ayujax._text import number
from ayujax.fitting._parameters._links import Link
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._slopes import beyond


def concerns(optimum: Optimum) -> Iterator[Concern]:
    if optimum.n <= optimum.k:
        yield _too_few(optimum.n, optimum.k)
    (x,), (lower,), (upper,), _ = optimum.point
    (outward,) = beyond(optimum.point, optimum.box)
    errors = np.sqrt(np.sum(optimum.root**2, axis=1))
    edges, unbounded, at_edge, vague = {}, {}, {}, {}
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
                vague[name], unbounded[name] = reached, "above" if reached > 0 else "below"
            else:
                at_edge[name], edges[name] = reached, "lower" if x[i] <= lower[i] else "upper"
        elif errors[i] > (1e3 if link.kind == "linear" else 1) or (
            errors[i] > parameter.period / np.max(link.scale) / 4 > 0
        ):
            vague[name] = reached
    singular = bool(np.isnan(errors).any() and optimum.n > optimum.k)
    if vague or singular:
        yield _undetermined(list(vague), vague, unbounded, singular)
    if edges:
        yield _on_edge(edges, at_edge)


def _listed(items: list[str]) -> str:
    return "; ".join(items[:8]) + f"; and {len(items) - 8} more" * (len(items) > 8)


@concern("too-few-observations", "too-few-data")
def _too_few(n: float, k: int) -> str:
    return f"Too few data: {n:g} observations cannot test {k} parameters. Fix some, or add data."


@concern("parameters-unidentified", "unidentified")
def _undetermined(
    names: Sequence[str], values: Mapping[str, float], unbounded: Mapping[str, str], singular: bool
) -> str:
    vague = [
        f"{name} has no limit {unbounded[name]}"
        if name in unbounded
        else f"{name} could be far from {number(values[name])}"
        for name in names
    ]
    vague += ["some trade exactly against others, so there are no standard errors"] * singular
    return (
        f"The data do not determine every parameter: {_listed(vague)}. Predict only within the "
        "data, or fix a parameter."
    )


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str], values: Mapping[str, float]) -> str:
    listed = _listed([f"{name} = {number(values[name])}" for name in edges])
    return (
        f"The best fit is on an edge of the model: {listed}. Standard errors take the edge as "
        "given."
    )
