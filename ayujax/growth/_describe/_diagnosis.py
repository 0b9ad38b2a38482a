"""Reasons not to trust a growth fit. The checks come first, and their sentences last."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from ayujax._base._text import number
from ayujax.fitting._result import _status
from ayujax.fitting._result._advice import in_words, untried
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.growth._likelihood._general import MOST_NU
from ayujax.growth._likelihood._normal import NormalSizes, SizeRows
from ayujax.growth._solve._hints import DAMPING, LARGEST_A, LARGEST_GAP
from ayujax.growth._solve._search import Candidate

_VAGUE = 0.5  # a relative standard error beyond this leaves a positive quantity unidentified
_GROWN = {"length": 0.85, "mass": 0.85**3}  # a share of the asymptote
_EDGES = {  # what each limit of a parameter means
    ("youngest", "lower"): "the curve starts from a size of 0 at the youngest age",
    ("a", "lower"): "a = 0, so the curve has no inflection",
    ("a", "upper"): f"a = {LARGEST_A:g}, the largest value searched",
    ("b - a", "lower"): "a = b, where p and q are those of dm/dt = m^a (p - q ln m)",
    ("d", "lower"): "d = -1, von Bertalanffy's curve",
    ("b - a", "upper"): (
        f"b - a = {LARGEST_GAP:g}, the largest value searched: growth stops abruptly"
    ),
}


def _rises(classes: SizeRows) -> bool:
    centred = classes.age - classes.fish @ classes.age / classes.fish.sum()
    return bool(classes.fish @ (centred * (classes.value - classes.value[0])) > 0)


def _edges(model: Candidate, value: dict[str, float], smallest: float) -> Iterator[tuple[str, str]]:
    held = model.held
    if "m0" not in held and 0 <= value["youngest"] < 1e-5 * smallest:
        yield "youngest", "lower"
    if "a" not in held and value["a"] == 0:
        yield "a", "lower"
    if "a" not in held and value["a"] >= LARGEST_A:
        yield "a", "upper"
    if "d" in held or math.isinf(value["Linf"]):
        return
    if model.in_family and value["d"] == 0:
        yield "b - a", "lower"
    if value["d"] == -1:
        yield "d", "lower"
    if value["d"] >= LARGEST_GAP * (1 - 1e-12):
        yield "b - a", "upper"


def _fits_without_asymptote(optimum: Optimum) -> bool:
    """Test whether the search's best curve with no asymptote fits as well, by an F test."""
    points, loss, *_ = optimum.searched.candidates
    if optimum.searched.parameters:  # a plain search is judged by `_status.concerns`
        return False
    own = np.flatnonzero(points.group == optimum.group)
    rival = loss[own][points.x[own, DAMPING] == 0].min(initial=np.inf)
    return bool(_status.fits_as_well(optimum, rival))


def _asymptote(model: Candidate, optimum: Optimum, name: str, largest: float) -> Iterator[Concern]:
    value = optimum.values[name]
    error = optimum.errors[name]
    if math.isinf(value) or optimum.runaway.get(name) == 1:
        reason = "infinite"
    elif name in model.fixed:
        return
    elif error > _VAGUE * value or value > 1e3 * largest:
        reason = "imprecise"
    elif _fits_without_asymptote(optimum):
        reason = "likelihood-ratio"
    else:
        return
    yield _no_asymptote(reason, name, value, error, name in model.fixable)


def _early_growth(model: Candidate, optimum: Optimum) -> Iterator[Concern]:
    value, error = optimum.values, optimum.errors
    anchored = model.fixed.keys() & {"t0", "L0", "ti", "K", "p", "q"}
    youngest = value["youngest"] / value["Linf"]
    if youngest > _GROWN[model.kind] and not anchored:
        yield _already_grown(youngest, "t0" in error)
    elif "K" in optimum.estimated and (error["K"] > value["K"] or optimum.runaway.get("K") == 1):
        yield _vague_rate(value["K"], error["K"])


def _late_start(model: Candidate, value: dict[str, float], first: float) -> Iterator[Concern]:
    if model.name != "von-bertalanffy" or "t0" in model.fixed or not value["K"] > 0:
        return
    if model.in_family:
        t0 = first - math.log1p(3 * value["damping"] / value["rate0"]) / value["damping"]
    else:
        t0 = value["t0"]
    if t0 > first / 10:
        yield _positive_t0(t0, first)


def _family_concerns(
    model: Candidate, optimum: Optimum, vague: list[Concern], smallest: float
) -> Iterator[Concern]:
    error = optimum.errors
    if math.isfinite(optimum.values["Linf"]):
        vague = [*vague, *_early_growth(model, optimum)]
    own = cast(NormalSizes, optimum.likelihood).names
    free = [name for name in optimum.estimated if name not in own and error[name] != 0]
    if free and not (vague or any(error[name] > 0 for name in free)):
        vague = [_inseparable(free)]
    yield from vague
    if edges := dict(_edges(model, optimum.values, smallest)):
        yield _on_edge(edges)
    elif not vague and max(error.get(name, 0) for name in "ab") > 1:
        yield _loose_exponents()


def error_concerns(optimum: Optimum) -> Iterator[Concern]:
    if optimum.values.get("nu", 0) > 0.99 * MOST_NU and optimum.errors["nu"] != 0:
        yield _normal_tails()
    if optimum.values.get("sigma_small", 1) < 1e-4 * optimum.values.get("sigma_large", 0):
        yield _vanishing_spread()


def concerns(model: Candidate, optimum: Optimum, classes: SizeRows) -> Iterator[Concern]:
    """Find what limits a growth fit. `classes` has a row for each age of the group, unpadded."""
    sizes = cast(NormalSizes, optimum.likelihood)
    ages = len(classes.age)
    free = optimum.k - sum(optimum.errors.get(name) != 0 for name in sizes.names)
    if ages <= free:
        yield _too_few_ages(ages, free)
    if model.ignored:
        yield _not_held(model.ignored)
    if not _rises(classes) and model.own is None:
        yield _no_growth()
        return
    size = np.exp(classes.value) if sizes.log else classes.value
    name = next((name for name in ("Linf", "asymptote") if name in optimum.errors), None)
    if model.own is not None and math.isinf(optimum.values.get("asymptote", 0)):
        name = None  # a user's curve may have none by design
    vague = list(_asymptote(model, optimum, name, size.max())) if name else []
    if model.is_standard and not model.bounds:
        yield from _family_concerns(model, optimum, vague, size.min())
        yield from _late_start(model, optimum.values, classes.age[0])
    else:
        yield from vague
        yield from (c for c in _status.concerns(optimum) if c.status != "too-few-data")


@concern("too-few-ages", "too-few-data")
def _too_few_ages(ages: int, k: int) -> str:
    return (
        f"Too few ages: {ages} ages cannot test a curve with {k} free parameters. Sample more "
        "ages, or fix a parameter."
    )


@concern("fixed-value-ignored", "ok")
def _not_held(names: Sequence[str]) -> str:
    return (
        f"This model cannot hold {' or '.join(names)} at the value given. It was fitted without "
        "that, and is not ranked."
    )


@concern("no-growth", "unidentified")
def _no_growth() -> str:
    return (
        "Sizes do not rise with age, so no growth curve describes them. Check the columns, and "
        "whether the gear selects by size."
    )


@concern("asymptote-unidentified", "unidentified")
def _no_asymptote(reason: str, name: str, estimate: float, error: float, fixable: bool) -> str:
    why = {
        "infinite": "the best curve has none",
        "imprecise": f"{number(estimate)} with a standard error of {number(error, 3)}",
        "likelihood-ratio": "a curve with none fits about as well (likelihood ratio, 5% level)",
    }[reason]
    advice = f"add older fish, or fix {name}" if fixable else "or add older fish"
    return (
        f"The asymptote is not identified: {why}. Use the curve only within the ages sampled, "
        f"{advice}."
    )


@concern("early-growth-unidentified", "unidentified")
def _already_grown(share: float, fixable: bool) -> str:
    return (
        f"Early growth is not identified: the youngest fish are already at {share:.0%} of the "
        f"asymptote. Add young fish{', or fix t0' * fixable}."
    )


@concern("rate-unidentified", "unidentified")
def _vague_rate(estimate: float, error: float) -> str:
    return (
        f"K is not identified: {number(estimate)} with a standard error of {number(error, 3)}. "
        "Sample a wider range of ages, or use a simpler model."
    )


@concern("parameters-unidentified", "unidentified")
def _inseparable(names: Sequence[str]) -> str:
    return "The parameters are not identified separately, and have no standard errors."


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str]) -> str:
    listed = "; ".join(_EDGES[edge] for edge in edges.items())
    return (
        f"The best fit is on an edge of the model: {listed}. Standard errors take the edge as "
        "given."
    )


@concern("loose-exponents", "ok")
def _loose_exponents() -> str:
    return "The exponents are only loosely determined. Do not interpret them."


@concern("positive-t0", "ok")
def _positive_t0(t0: float, youngest_age: float) -> str:
    fitted = " (the fit used the formula's negative values)" if t0 > youngest_age else ""
    return (
        f"t0 = {number(t0)} is positive: the formula gives a negative size at age 0. The model "
        f"returns 0 before t0{fitted}. Do not use it for younger fish."
    )


@concern("normal-tails", "ok")
def _normal_tails() -> str:
    return "The tails are no heavier than normal, so Student errors add nothing."


@concern("vanishing-spread", "edge")
def _vanishing_spread() -> str:
    return f"The spread falls to 0 at the smallest size. {in_words(untried('--spread cv'))}"


@concern("means-without-sd", "ok")
def means_without_sd(uncorrected: bool) -> str:
    means = " The curve follows the means as given." * uncorrected
    return f"Without sd, standard errors rest on lack of fit alone.{means}"
