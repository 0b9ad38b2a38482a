"""Reasons not to trust a growth fit, in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ayujax._text import number
from ayujax.fitting._fit import NOT_CONVERGED, Concern
from ayujax.growth._curve import GrowthCurve
from ayujax.growth._family import LARGEST_A, LARGEST_GAP
from ayujax.growth._length import VonBertalanffy
from ayujax.growth._search import Optimum, Task, starts_from_nothing

_VAGUE = 0.5  # a relative standard error beyond this leaves a positive quantity unidentified
_CHI2_95 = 3.841
_GROWN = {"length": 0.85, "mass": 0.85**3}  # a share of the asymptote


def _edges(task: Task, optimum: Optimum) -> Iterator[str]:
    value, held = optimum.values, task.model.held
    if starts_from_nothing(task, optimum):
        yield "the curve starts from a size of 0 at the youngest age"
    bounded = np.isfinite(value["Linf"])
    if "a" not in held and value["a"] == 0:
        yield "a = 0, so the curve has no inflection"
    if "a" not in held and value["a"] == LARGEST_A:
        yield f"a = {LARGEST_A:g}, the largest value searched"
    if bounded and "d" not in held and value["d"] == 0:
        yield (
            "d = 0, the Gompertz curve"
            if task.model.in_field_terms
            else "a = b, where p and q are those of dm/dt = m^a (p - q ln m)"
        )
    if bounded and "d" not in held and value["d"] >= LARGEST_GAP * (1 - 1e-12):
        yield f"b - a = {LARGEST_GAP:g}, the largest value searched: growth stops abruptly"


def _unidentified(
    task: Task, optimum: Optimum, found: Mapping[str, Any], variance: float
) -> Iterator[str]:
    classes, model = task
    if not classes.rises:
        yield (
            "Sizes do not rise with age, so no growth curve describes them. Check the columns, "
            "and whether the gear selects by size."
        )
        return
    value = {**found["parameters"], **found["derived"]}
    error = found["standard_errors"]
    name = "Linf" if model.in_field_terms else "asymptote"
    if name not in value:
        return
    advice = "Use the curve only within the ages sampled, add older fish, or fix " + name + "."
    if math.isinf(value[name]):
        yield f"The asymptote is not identified: the best curve has none. {advice}"
        return
    if name not in model.fixed:
        if error[name] > _VAGUE * value[name] or value[name] > 1e3 * classes.size.max():
            yield (
                f"The asymptote is not identified: {number(value[name])} with a standard error of "
                f"{number(error[name], 3)}. {advice}"
            )
        elif optimum.loss_if_unbounded - optimum.loss < _CHI2_95 * variance:
            yield (
                "The asymptote is not identified: a curve with none fits about as well "
                f"(likelihood ratio, 5% level). {advice}"
            )
    anchored = model.fixed.keys() & {"t0", "L0", "ti", "K", "p", "q"}
    youngest = optimum.values.get("m0", classes.size[0]) / value[name]
    if youngest > _GROWN[model.kind] and not anchored:
        yield (
            f"Early growth is not identified: the youngest fish are already at {youngest:.0%} of "
            "the asymptote. Add young fish" + (", or fix t0." if "t0" in value else ".")
        )
    elif "K" in value and error["K"] > 2 * _VAGUE * value["K"]:
        yield (
            f"K is not identified: {number(value['K'])} with a standard error of "
            f"{number(error['K'], 3)}. Sample a wider range of ages, or use a simpler model."
        )


def _late_start(task: Task, optimum: Optimum, curve: GrowthCurve) -> Iterator[str]:
    if task.model.name != "von-bertalanffy":
        return
    value = optimum.values
    if isinstance(curve, VonBertalanffy):
        t0 = float(curve.t0)
    elif task.model.kind == "mass" and value["damping"] > 0:
        t0 = value["age0"] - math.log1p(3 * value["damping"] / value["rate0"]) / value["damping"]
    else:
        return
    if t0 > 0 and "t0" not in task.model.fixed:
        fitted = " (the fit used the formula's negative values)" if t0 > task.classes.age[0] else ""
        yield (
            f"t0 = {number(t0)} is positive: the formula gives a negative size at age 0. The "
            f"model returns 0 before t0{fitted}. Do not use it for younger fish."
        )


def concerns(
    task: Task, optimum: Optimum, curve: GrowthCurve, found: Mapping[str, Any], variance: float
) -> Iterator[Concern]:
    if not optimum.converged:
        yield NOT_CONVERGED
    ages, free = len(task.classes.age), optimum.coordinates
    if ages <= free:
        yield Concern(
            "too-few-data",
            f"Too few ages: {ages} ages cannot test a curve with {free} free parameters. Sample "
            "more ages, or fix a parameter.",
        )
    vague = list(_unidentified(task, optimum, found, variance))
    edges = list(_edges(task, optimum))
    errors = [found["standard_errors"][name] for name in task.model.parameters]
    if not (vague or ages <= free or any(e > 0 for e in errors)) and free:
        vague = ["The parameters are not identified separately, and have no standard errors."]
    yield from (Concern("unidentified", message) for message in vague)
    if edges and task.classes.rises:
        yield Concern(
            "edge",
            f"The best fit is on an edge of the model: {'; '.join(edges)}. Standard errors take "
            "the edge as given.",
        )
    elif not vague and max(found["standard_errors"].get(name, 0) for name in "ab") > 1:
        yield Concern("ok", "The exponents are only loosely determined. Do not interpret them.")
    yield from (Concern("ok", message) for message in _late_start(task, optimum, curve))
