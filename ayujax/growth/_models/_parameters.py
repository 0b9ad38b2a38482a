"""A curve in its own parameters, as a model to be fitted."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import assemble, is_traced
from ayujax._base._types import Model
from ayujax._jax._snapshot import Frozen
from ayujax.fitting._parameters._modules import Declared, ModuleSpec, declarations
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Parameter, Prior, Values, positive
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._models._forced import Forced
from ayujax.growth._models._length import Saturating
from ayujax.growth._models._putter import Putter
from ayujax.growth._models._rate_curve import RateCurve

LANDMARKS = ("asymptote", "inflection_age", "inflection_size")
PUTTER_FIELDS = ("a", "b", "m0", "rate0", "damping", "age0")
NamedBounds = tuple[tuple[str, float | None, float | None], ...]


def landmarks(curve: GrowthCurve, names: Collection[str]) -> Values:
    """Return the named quantities of a curve, such as its asymptote and its inflection.

    An inflection that is only the start or the end of the curve is NaN.
    """
    found = {}
    if "L0" in names:
        found["L0"] = curve._formula(jnp.zeros(1))[0]
    if "asymptote" in names:
        found["asymptote"] = curve.asymptote
    if "inflection_size" in names:
        age, size = curve.inflection
        start = curve.age0 if isinstance(curve, RateCurve) else 0
        real = (size > 0) & (size < jnp.inf) & (isinstance(curve, Saturating) | (age != start))
        found["inflection_age"], found["inflection_size"] = jnp.where(
            real, jnp.stack([age, size]), jnp.nan
        )
    return found


def _from_unit(name: str, field: Declared, extent: Extent) -> Parameter:
    first, span = extent.first, extent.span
    if field.period:
        return Parameter(
            name, typical=field.period / 2, scale=field.period / 2, period=field.period
        )
    if field.above == 0:
        medians = {"size": extent.largest, "early size": extent.smallest, "rate": 3 / span}
        return positive(name, medians.get(field.unit, 1.0), 1 if field.unit == "size" else 1.5)
    typical, scale, prior = {
        "time": (first - span / 10, span / 3, Prior("Normal", first, span)),
        "rate": (2 / span, 2 / span, Prior("Normal", 0, 10 / span)),
        "": (0.5, 1.0, Prior("Normal", 0, 3 if field.at_least is None else 1.5)),
    }.get(field.unit, (extent.smallest, extent.largest / 4, Prior("Normal", 0, extent.largest)))
    closed = field.at_least is not None
    return Parameter(name, field.lower, closed=closed, typical=typical, scale=scale, prior=prior)


def _bounded(parameter: Parameter, low: float | None, high: float | None) -> Parameter:
    lower = parameter.lower if low is None else max(low, np.max(parameter.lower))
    upper = math.inf if high is None else high
    if lower == parameter.lower and upper == math.inf:
        return parameter
    inset = np.minimum(parameter.scale, upper - lower) / 10
    typical = np.clip(parameter.typical, lower + inset, upper - inset)
    prior = parameter.prior if parameter.prior and parameter.prior.law == "Normal" else None
    return Parameter(parameter.name, lower, upper, True, typical, parameter.scale, prior=prior)


class CurveSpec(ModelSpec):
    """The parameters of a curve whose fields declare their units and ranges."""

    curve: type[GrowthCurve] = eqx.field(static=True)
    extent: Extent
    limits: NamedBounds = eqx.field(static=True, default=())
    through_L0: bool = eqx.field(static=True, default=False)  # in place of t0 or ti

    @property
    def _origin(self) -> str:
        return list(declarations(self.curve))[2]

    def parameters(self) -> Sequence[Parameter]:
        fields = declarations(self.curve)
        if self.through_L0:
            fields = {name: field for name, field in fields.items() if name != self._origin}
            fields["L0"] = Declared("size")
        found = {name: _from_unit(name, field, self.extent) for name, field in fields.items()}
        for name, low, high in self.limits:
            if name in found:
                found[name] = _bounded(found[name], low, high)
        return list(found.values())

    def held(self) -> Values:
        fields = declarations(self.curve).items()
        return {name: getattr(self.extent, field.given) for name, field in fields if field.given}

    def estimated(self) -> Sequence[str]:
        return [name for name, field in declarations(self.curve).items() if not field.given]

    def derived(self) -> Sequence[str]:
        fields = declarations(self.curve)
        own = ("inflection_size",) * ("ti" in fields) if "Linf" in fields else LANDMARKS
        return (*self.held(), "L0", *own)

    def positive(self) -> frozenset[str]:
        return super().positive() | {"Linf", "asymptote", "inflection_size"}

    def using(self, names: Collection[str]) -> Self:
        swap = "L0" in names and issubclass(self.curve, Saturating)
        return dataclasses.replace(self, through_L0=self.through_L0 or swap)

    def start(self, quantities: Values) -> Values:
        first, span, largest = self.extent.first, self.extent.span, self.extent.largest
        ranges = {"size": (0, 3 * largest), "time": (first - 5 * span, first + 5 * span)}
        fields = declarations(self.curve).items()
        return {n: np.clip(quantities[n], *ranges[f.unit]) for n, f in fields if f.unit in ranges}

    def evaluate(self, values: Values) -> Model:
        if self.through_L0:
            anywhere: Any = self.build({**values, self._origin: values["L0"]})
            values = {**values, self._origin: anywhere._origin_for(values["L0"])}
        return self.build(values)

    def quantities(self, values: Values) -> Values:
        curve = self.evaluate(values)
        own = {name: getattr(curve, name) for name in declarations(self.curve)}
        youngest = {"youngest": curve._formula(self.extent.first)}
        return {**landmarks(curve, self.derived()), **youngest, **own, **values}

    def build(self, quantities: Values) -> Model:
        """Return the curve. A standard curve with no asymptote comes back as a Pütter curve."""
        fields = list(declarations(self.curve))
        if "rate0" in quantities and not is_traced(quantities["K"]):
            numbers = np.array([quantities[name] for name in fields])
            if not (np.isfinite(numbers).all() and np.all(quantities["K"] > 0)):
                return assemble(Putter, **{name: quantities[name] for name in PUTTER_FIELDS})
        return assemble(self.curve, **{name: quantities[name] for name in fields})


class _FrozenCurve(NamedTuple):
    """A user's curve as a likelihood sees it, with the values that it read when first fitted."""

    curve: GrowthCurve
    method: Frozen

    def __call__(self, age: Array) -> Array:
        return self._formula(age)

    def _formula(self, age: Array) -> Array:
        return self.method(self.curve, "_formula", age)

    def _log_formula(self, age: Array) -> Array:
        return self.method(self.curve, "_log_formula", age)


def _call_method(curve: GrowthCurve, method: str, argument: Any) -> Any:
    return landmarks(curve, argument) if method == "landmarks" else getattr(curve, method)(argument)


class OwnCurveSpec(ModuleSpec):
    """The parameters of a user's curve. One that may raise is not tried at far-off ages."""

    extent: Extent
    raises: bool = eqx.field(static=True, default=False, kw_only=True)
    method: Frozen = eqx.field(
        static=True, default_factory=lambda: Frozen(_call_method), kw_only=True
    )

    @property
    def solves_ode(self) -> bool:
        kind = self.structure.tree.node_data()[0]
        apart = issubclass(kind, Forced) and any("catabolism." in n for n in self.estimated())
        return apart or issubclass(kind, RateCurve)

    def derived(self) -> Sequence[str]:
        # A forced curve is steepest on some warm day, which is no landmark of the fish.
        forced = issubclass(self.structure.tree.node_data()[0], Forced)
        names = () if self.raises else LANDMARKS[: 1 if forced else None]
        return [name for name in names if name not in self.estimated()]

    def positive(self) -> frozenset[str]:
        return super().positive() | {"asymptote", "inflection_size"}.intersection(self.derived())

    def is_like(self, other: ModelSpec) -> bool:
        same = isinstance(other, OwnCurveSpec) and self.method.is_like(other.method)
        return same and super().is_like(dataclasses.replace(other, method=self.method))  # type: ignore[call-arg]

    def evaluate(self, values: Values) -> Model:
        return _FrozenCurve(self.build(values), self.method)

    def quantities(self, values: Values) -> Values:
        return {**self.method(self.build(values), "landmarks", self.derived()), **values}
