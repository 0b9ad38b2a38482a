"""The plain coordinates of any model: each parameter on a log, logit or linear scale."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._errors import InputError
from ayujax._types import ByGroup, Model, Namespace
from ayujax.fitting._parameters._form import Box, Chart, Form, Number, Parameter, Values

_FACTOR = math.log(1e6)  # how far a search goes from its start on a log scale
_STEPS = 1e4  # and on a linear one


def power_of_two(scale: Number) -> Any:
    """The nearest. Scaling by it is exact, so that a fixed value or an edge stays what it is."""
    return 2.0 ** np.round(np.log2(scale))


class Link(NamedTuple):
    """value = anchor + scale·f(x), with f the identity, the exponential or the logistic."""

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


class Links(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[Any, ...] = eqx.field(static=True)
    constants: Float[Any, "*groups 2 parameters"]  # the anchors and the scales

    @staticmethod
    def of(parameters: Sequence[Parameter], groups: int) -> "Links":
        links = [Link.of(parameter) for parameter in parameters]
        constants = np.empty((groups, 2, len(links)))
        for i, link in enumerate(links):
            constants[:, 0, i] = link.anchor
            constants[:, 1, i] = link.scale
        names = tuple(parameter.name for parameter in parameters)
        return Links(names, tuple(link.kind for link in links), constants)

    def __getitem__(self, i: int) -> Link:
        return Link(self.kinds[i], self.constants[..., 0, i], self.constants[..., 1, i])

    def values(self, x: Array) -> Values:
        return {name: self[i].value(x[i], jnp) for i, name in enumerate(self.names)}


class PlainChart(Chart):
    form: Form
    links: Links

    @property
    def cost(self) -> int:
        return self.form.cost

    @property
    def solves_ode(self) -> bool:
        return self.form.solves_ode

    def evaluate(self, x: Array) -> Model:
        return self.form.evaluate(self.links.values(x))

    def quantities(self, x: Array) -> Values:
        return self.form.quantities(self.links.values(x))


def inside(parameter: Parameter, value: Number) -> np.ndarray:
    """The coordinate of a value, or of a typical one if the value has none."""
    link = Link.of(parameter)
    with np.errstate(all="ignore"):
        x = link.coordinate(np.clip(value, parameter.lower, parameter.upper))
        return np.where(np.isfinite(x), x, link.coordinate(parameter.typical))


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
    """The limits of a search about `start`, and the coordinates of that start."""
    limits = []
    x = np.empty((groups, len(parameters)))
    for i, parameter in enumerate(parameters):
        link = Link.of(parameter)
        x[:, i] = centre = inside(parameter, start.get(parameter.name, parameter.typical))
        if parameter.name in fixed:
            check_range(parameter, fixed[parameter.name])
            x[:, i] = link.coordinate(fixed[parameter.name])
            limits.append((x[:, i], x[:, i], 0, 0))
        elif link.kind == "linear":
            lower, upper = link.coordinate(parameter.lower), link.coordinate(parameter.upper)
            far_below, far_above = np.isinf(lower), np.isinf(upper)
            lower = np.where(far_below, centre - _STEPS, lower)
            upper = np.where(far_above, centre + _STEPS, upper)
            limits.append((lower, upper, _STEPS * far_below, _STEPS * far_above))
        else:
            limits.append((centre - _FACTOR, centre + _FACTOR, 1, 1))
    return Box.of(limits, groups), x


def scattered(box: Box, x: np.ndarray, count: int) -> np.ndarray:
    """(groups, count, coordinates): each start, then others ever further from it."""
    rng = np.random.default_rng(0)
    shape = count, x.shape[1]
    reach = np.linspace(0, 1, count)[:, None] ** 0.5 * 2
    near = x[:, None] + reach * rng.normal(size=shape)
    width = (box.upper - box.lower)[:, None]
    anywhere = box.lower[:, None] + rng.uniform(0.02, 0.98, shape) * width
    both_edges = ((box.below == 0) & (box.above == 0))[:, None]
    starts = np.where(both_edges & (reach > 0), anywhere, near)
    # Reflected at a limit, since a start on an edge may never leave it.
    starts = box.lower[:, None] + np.abs(starts - box.lower[:, None])
    return box.upper[:, None] - np.abs(box.upper[:, None] - starts)
