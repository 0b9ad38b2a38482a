"""Reasons not to trust a fit in plain coordinates, whatever its model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ayujax._base._text import number
from ayujax.fitting._parameters._links import Link
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._estimates import outward_step
from ayujax.fitting._solve._search import Points, Searcher

_CHI2_95 = 3.841
_LOOSE = 0.1  # a relative standard error from which an interval may be open at one end
_REACHES = 2.5 * 2.0 ** np.arange(8)  # in standard errors, by steps that can follow a valley
_MOST_PROBES = 16


def fits_as_well(optimum: Optimum, loss: Any) -> Any:
    """Test at the 5% level whether a model with one parameter fewer, and this loss, will do."""
    deviance = 2 * (loss + optimum.log_likelihood)
    if math.isfinite(optimum.residual_df):  # the F test
        deviance = np.expm1(np.minimum(deviance / optimum.n, 50)) * optimum.residual_df
    return deviance < _CHI2_95


def _without_limit(optimum: Optimum, errors: np.ndarray) -> dict[int, float]:
    """Find the coordinates that fit about as well when held ever further from 0, and which way.

    A standard error cannot show this, since it sees only the curvature at the estimate.
    """
    (x,), (lower,), (upper,), _ = optimum.point
    parameters, box = optimum.searched.parameters, optimum.box
    is_log = np.array([Link.of(parameter).kind == "log" for parameter in parameters])
    plain = np.array(
        [Link.of(p).kind != "logit" and not (p.incidental or p.period) for p in parameters]
    )
    way = np.where(is_log | (x >= 0), 1, -1)
    size = np.where(is_log, 1, np.abs(x) + 1e-300)
    is_open = np.where(way > 0, box.above[0], box.below[0]) > 0
    tried = np.flatnonzero(plain & is_open & optimum.point.interior[0] & (errors > _LOOSE * size))
    tried = tried[np.argsort(-errors[tried] / size[tried])[:_MOST_PROBES]]
    starts, searcher = np.tile(x, (len(tried), 1)), Searcher(optimum.problem)
    for reach in _REACHES:
        if not tried.size:
            break
        far = x + np.where(is_log, np.log1p(reach * errors), way * reach * errors)
        held, far = np.eye(len(x), dtype=bool)[tried], np.clip(far, lower, upper)
        pinned = (np.where(held, far, each) for each in (starts, lower, upper))
        found = searcher.coarse_pass(Points(*pinned, group=0 * tried), 200, 1e-3)  # type: ignore[misc]
        going = fits_as_well(optimum, found.loss)
        tried, starts = tried[going], found.points.x[going]
    return {i: way[i] * math.inf for i in tried.tolist()}


def concerns(optimum: Optimum) -> Iterator[Concern]:
    if optimum.n <= optimum.k:
        yield _too_few(optimum.n, optimum.k)
    (x,), (lower,), (upper,), _ = optimum.point
    (outward,) = outward_step(optimum.point.point, optimum.box)
    errors = np.sqrt(np.sum(optimum.root**2, axis=1))
    outward = np.where(outward == 0, 0, np.copysign(np.inf, outward))
    testable = optimum.searched.parameters and optimum.converged and optimum.n > optimum.k
    endless = _without_limit(optimum, errors) if testable else {}
    edges, unbounded, at_edge, vague = {}, {}, {}, {}
    for i, parameter in enumerate(optimum.searched.parameters):
        link = Link.of(parameter)
        name = parameter.name
        if lower[i] == upper[i] or parameter.incidental:
            continue
        with np.errstate(over="ignore"):
            reached = link.value(outward[i] or endless.get(i, x[i]))
        reached = float(np.take(reached, optimum.group, mode="wrap"))
        if i in endless or not lower[i] < x[i] < upper[i]:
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
        yield undetermined(list(vague), vague, unbounded, singular)
    if edges:
        yield on_edge(edges, at_edge)


def _listed(items: list[str]) -> str:
    return "; ".join(items[:8]) + f"; and {len(items) - 8} more" * (len(items) > 8)


@concern("too-few-observations", "too-few-data")
def _too_few(n: float, k: int) -> str:
    return f"Too few data: {n:g} observations cannot test {k} parameters. Fix some, or add data."


@concern("parameters-unidentified", "unidentified")
def undetermined(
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
def on_edge(edges: Mapping[str, str], values: Mapping[str, float]) -> str:
    listed = _listed([f"{name} = {number(values[name])}" for name in edges])
    return (
        f"The best fit is on an edge of the model: {listed}. Standard errors take the edge as "
        "given."
    )
