"""The plain coordinates of any model: each parameter on a log, logit or linear scale."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._base._checks import is_traced, namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import ByGroup, Model, Namespace
from ayujax.fitting._parameters._spec import Box, ModelSpec, Number, Parameter, SearchSpace, Values

_FACTOR = math.log(1e6)  # how far a search goes from its start on a log scale
_STEPS = 1e4  # and on a linear one


def power_of_two(scale: Number) -> Any:
    """Return the nearest power of two.

    Scaling by it is exact, so that a fixed value or an edge stays what it is.
    """
    xp = namespace_of(scale)
    return 2.0 ** xp.round(xp.log2(scale))


class Link(NamedTuple):
    """A link function: value = anchor + scale·f(x), where f is the identity, exp or logistic."""

    kind: Literal["linear", "log", "logit"]
    anchor: ByGroup
    scale: ByGroup

    @staticmethod
    def of(parameter: Parameter) -> "Link":
        lower, upper = parameter.lower, parameter.upper
        has_lower, has_upper = np.isfinite(lower).all(), np.isfinite(upper).all()
        if parameter.closed or not (has_lower or has_upper):
            return Link("linear", 0.0, power_of_two(parameter.scale))
        if has_lower and has_upper:
            return Link("logit", lower, upper - lower)
        return Link("log", lower, 1.0) if has_lower else Link("log", upper, -1.0)

    def value(self, x: Any, xp: Namespace = np) -> Any:
        if self.kind == "linear":
            return self.scale * x
        return self.anchor + self.scale * (
            xp.exp(x) if self.kind == "log" else 1 / (1 + xp.exp(-x))
        )

    def coordinate(self, value: Any, xp: Namespace = np) -> Any:
        share = (value - self.anchor) / self.scale
        if self.kind == "linear":
            return share
        return xp.log(share) if self.kind == "log" else xp.log(share) - xp.log1p(-share)


class LinkFunctions(eqx.Module):
    """The links of several parameters as one pytree, which a compiled program can take."""

    names: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[Any, ...] = eqx.field(static=True)
    constants: Float[Any, "*groups 2 parameters"]  # the anchors and the scales

    @staticmethod
    def of(parameters: Sequence[Parameter], groups: int) -> "LinkFunctions":
        links = [Link.of(parameter) for parameter in parameters]
        xp = namespace_of([link[1:] for link in links])
        table = [[xp.broadcast_to(number, groups) for number in link[1:]] for link in links]
        constants = xp.array(table, float).reshape(-1, 2, groups).transpose(2, 1, 0)
        names = tuple(parameter.name for parameter in parameters)
        return LinkFunctions(names, tuple(link.kind for link in links), constants)

    def __getitem__(self, i: int) -> Link:
        return Link(self.kinds[i], self.constants[..., 0, i], self.constants[..., 1, i])

    def values(self, x: Array) -> Values:
        return {name: self[i].value(x[i], jnp) for i, name in enumerate(self.names)}


class PlainSpace(SearchSpace):
    """The space of a model with no hints, in which each coordinate is one linked parameter."""

    spec: ModelSpec
    links: LinkFunctions

    @property
    def cost(self) -> int:
        return self.spec.cost

    @property
    def solves_ode(self) -> bool:
        return self.spec.solves_ode

    @property
    def is_users(self) -> bool:
        return self.spec.is_users

    def evaluate(self, x: Array) -> Model:
        return self.spec.evaluate(self.links.values(x))

    def quantities(self, x: Array) -> Values:
        return self.spec.quantities(self.links.values(x))


def inside(parameter: Parameter, value: Number) -> np.ndarray:
    """Return the coordinate of a value, or that of a typical one if the value is out of range."""
    link, xp = Link.of(parameter), namespace_of(value)
    with np.errstate(all="ignore"):
        x = link.coordinate(xp.clip(value, parameter.lower, parameter.upper), xp)
        return xp.where(xp.isfinite(x), x, link.coordinate(parameter.typical, xp))


def check_range(parameter: Parameter, value: Number) -> None:
    lower, upper = np.max(parameter.lower), np.min(parameter.upper)
    within = np.greater_equal if parameter.closed else np.greater
    if not np.all(within(value, lower) & within(upper, value) & np.isfinite(value)):
        words = ("at least", "at most") if parameter.closed else ("above", "below")
        limits = zip(words, (lower, upper), strict=True)
        needs = " and ".join(f"{word} {limit:g}" for word, limit in limits if np.isfinite(limit))
        raise InputError(
            f"The fixed {parameter.name} must be {needs or 'finite'}, but it is {np.max(value):g}."
        )


def plain_box(
    parameters: Sequence[Parameter], start: Values, fixed: Values, groups: int
) -> tuple[Box, np.ndarray]:
    """Return the limits of a search about `start`, and the coordinates of that start."""
    xp = namespace_of(start, fixed, [parameter.typical for parameter in parameters])
    limits: list[Sequence[Any]] = []
    x = []
    for parameter in parameters:
        link = Link.of(parameter)
        centre = inside(parameter, start.get(parameter.name, parameter.typical))
        if parameter.name in fixed:
            if not is_traced(value := fixed[parameter.name]):
                check_range(parameter, value)
            centre = link.coordinate(value, namespace_of(value))
            limits.append((centre, centre, 0, 0))
        elif link.kind == "linear":
            lower, upper = link.coordinate(parameter.lower), link.coordinate(parameter.upper)
            far_below, far_above = np.isinf(parameter.lower), np.isinf(parameter.upper)
            lower = xp.where(far_below, centre - _STEPS, lower)
            upper = xp.where(far_above, centre + _STEPS, upper)
            limits.append((lower, upper, _STEPS * far_below, _STEPS * far_above))
        else:
            limits.append((centre - _FACTOR, centre + _FACTOR, 1, 1))
        x.append(xp.broadcast_to(centre, groups))
    return Box.of(limits, groups), xp.array(x, float).reshape(-1, groups).T


def scattered(box: Box, x: np.ndarray, count: int) -> np.ndarray:
    """Return `count` points for each group: its start, then others ever further from it."""
    rng, xp = np.random.default_rng(0), namespace_of(box, x)
    shape = count, x.shape[1]
    lower, upper, below, above = (field[:, None] for field in box)
    reach = np.linspace(0, 1, count)[:, None] ** 0.5 * 2
    near = x[:, None] + reach * rng.normal(size=shape)
    anywhere = lower + rng.uniform(0.02, 0.98, shape) * (upper - lower)
    starts = xp.where((below == 0) & (above == 0) & (reach > 0), anywhere, near)
    # Reflected at a limit, since a start on an edge may never leave it.
    starts = xp.where(starts < lower, 2 * lower - starts, starts)
    return xp.clip(xp.where(starts > upper, 2 * upper - starts, starts), lower, upper)
