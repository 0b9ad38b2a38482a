"""A size spectrum of any growth curve and any law, as a model to be fitted.

Only the curve's share of its asymptote matters to W = K·f(t), so a curve with a scale of its own,
such as a W∞, has one parameter too many. If the law has a known scale parameter, the curve is then
the mean weight and sets that parameter. Otherwise the curve's own scale is held.
"""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ayujax._base._checks import assemble, namespace_of
from ayujax._base._types import Column, Model
from ayujax._jax._snapshot import Frozen
from ayujax.distributions import Distribution
from ayujax.fitting._parameters._modules import ModuleSpec
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Parameter, Values
from ayujax.growth import GrowthCurve
from ayujax.growth._models._parameters import PUTTER_FIELDS
from ayujax.spectrum._models._parameters import SUMMARIES, LogMoments, season_summaries
from ayujax.spectrum._models._spectrum import SizeSpectrum, usable_asymptote

T = TypeVar("T")


class _Parts(NamedTuple):
    """A curve, or a faster stand-in for it, and the law of X. A fish weighs X·factor(t)."""

    curve: Model
    law: Distribution
    curve_is_mean: bool

    def factor(self, t: Array) -> Array:
        size = self.curve._formula(t)
        if self.curve_is_mean:
            return size / self.law.mean
        # A stand-in has its asymptote held at 1.
        return size / usable_asymptote(self.curve) if isinstance(self.curve, GrowthCurve) else size

    def moments(self, t: Array) -> LogMoments:
        cv = self.law.cv
        cv = jnp.where(cv == jnp.inf, 1, cv)  # which then only weights the days' residuals
        return LogMoments(
            jnp.log(self.law.mean * self.factor(t)), jnp.full_like(t, 2 * jnp.log(cv))
        )

    def log_density(self, t: Array, size: Array) -> Array:
        factor = self.factor(t)
        found = self.law._log_density(size / factor) - jnp.log(factor)
        return jnp.where(self.law.tail_index > 1, found, jnp.nan)

    def at_score(self, t: Array, z: Array) -> Array:
        return self.factor(t) * self.law._at_score(z)

    def law_summary(self) -> tuple[Array, Array]:
        return self.law.mean, self.law.cv

    def asymptote(self) -> Array:
        return usable_asymptote(self.curve)


def _apply(method: Callable[..., T], parts: _Parts, *arguments: Array) -> T:
    return method(parts, *arguments)


class FrozenCohort(NamedTuple):
    """What a likelihood sees. A user's code goes on reading the values that it read at the fit."""

    parts: _Parts
    call: Frozen

    def moments(self, t: Column) -> LogMoments:
        return self.call(_Parts.moments, self.parts, t)

    def log_density(self, t: Column, size: Column) -> Array:
        """Return the log density of single fish of these sizes, at these times."""
        return self.call(_Parts.log_density, self.parts, t, size)

    def at_score(self, t: Column, z: Array) -> Array:
        """Return the sizes of the fish that have these normal scores, at these times."""
        return self.call(_Parts.at_score, self.parts, t, z)


def curve_names(spec: ModelSpec) -> tuple[str, ...]:
    """List every name under which a curve's specification takes or needs a value."""
    if isinstance(spec, ModuleSpec):
        return tuple(spec.estimated())
    return (*PUTTER_FIELDS, "p", "q", "d", "a_share", "K", "asymptote")


class CompositeSpec(ModelSpec):
    """The parameters of a curve and of a law, under their own names.

    A name that both use, or that a fit reports, becomes "curve.name" or "law.name".

    Attributes:
        curve, law: What the fit calls them.
        law_scale: The law's scale parameter, if the curve is the mean weight and so sets it.
    """

    curve_spec: ModelSpec
    law_spec: ModuleSpec
    extent: Extent
    curve: str = eqx.field(static=True)
    law: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    law_scale: str | None = eqx.field(static=True)
    call: Frozen = eqx.field(static=True, default_factory=lambda: Frozen(_apply))

    is_users = True

    @property
    def _labels(self) -> tuple[dict[str, str], dict[str, str]]:
        """The names that the fit gives the parameters of the curve, and those of the law."""
        of_curve, of_law = curve_names(self.curve_spec), self.law_spec.estimated()
        taken = {*SUMMARIES, "day_effect", *set(of_curve).intersection(of_law)}
        if self.law_scale:  # the curve's asymptote is then the cohort's
            taken.remove("asymptote")
        return (
            {name: f"curve.{name}" if name in taken else name for name in of_curve},
            {name: f"law.{name}" if name in taken else name for name in of_law},
        )

    @property
    def _specs(self) -> list[tuple[ModelSpec, dict[str, str]]]:
        return list(zip((self.curve_spec, self.law_spec), self._labels, strict=True))

    def _split(self, values: Values) -> list[dict[str, Array]]:
        """Return the curve's values and the law's, each under its own names."""
        return [
            {name: values[label] for name, label in labels.items() if label in values}
            for labels in self._labels
        ]

    def _of_curve(self, values: Values) -> dict[str, Array]:
        return {label: values[name] for name, label in self._labels[0].items() if name in values}

    def parameters(self) -> Sequence[Parameter]:
        return [
            parameter._replace(name=labels[parameter.name])
            for spec, labels in self._specs
            for parameter in spec.parameters()
            if spec is self.curve_spec or parameter.name != self.law_scale
        ]

    def estimated(self) -> Sequence[str]:
        return [labels[name] for spec, labels in self._specs[::-1] for name in spec.estimated()]

    def derived(self) -> Sequence[str]:
        return [name for name in SUMMARIES if name not in self.estimated()]

    def positive(self) -> frozenset[str]:
        own = (labels.get(name, name) for spec, labels in self._specs for name in spec.positive())
        return frozenset({*own, *SUMMARIES} - {"daily_growth"})

    def unprofiled(self) -> Collection[str]:
        return [self._labels[0][name] for name in self.curve_spec.unprofiled()]

    def held(self) -> Values:
        return {
            labels[n]: value for spec, labels in self._specs for n, value in spec.held().items()
        }

    def using(self, names: Collection[str]) -> Self:
        own = [name for name, label in self._labels[0].items() if label in names]
        return dataclasses.replace(self, curve_spec=self.curve_spec.using(own))

    def start(self, quantities: Values) -> Values:
        return self._of_curve(self.curve_spec.start(self._split(quantities)[0]))

    def is_like(self, other: ModelSpec) -> bool:
        if not (isinstance(other, CompositeSpec) and self.call.is_like(other.call)):
            return False
        return super().is_like(dataclasses.replace(other, call=self.call))

    def covering(self, others: Sequence[Self]) -> Self:
        return dataclasses.replace(
            super().covering(others),
            curve_spec=self.curve_spec.covering([other.curve_spec for other in others]),
            law_spec=self.law_spec.covering([other.law_spec for other in others]),
        )

    @property
    def cost(self) -> int:
        return 3 + self.curve_spec.cost

    @property
    def solves_ode(self) -> bool:
        return self.curve_spec.solves_ode or self.curve == "Forced"  # with two responses

    def evaluate(self, values: Values) -> FrozenCohort:
        of_curve, of_law = self._split(values)
        if self.law_scale:
            like = next(iter(of_curve.values()))
            of_law[self.law_scale] = namespace_of(like).ones_like(like)
        is_module = isinstance(self.curve_spec, ModuleSpec)
        curve = (self.curve_spec.build if is_module else self.curve_spec.evaluate)(of_curve)
        parts = _Parts(curve, self.law_spec.build(of_law), bool(self.law_scale))
        return FrozenCohort(parts, self.call)

    def quantities(self, values: Values) -> Values:
        cohort, of_curve = self.evaluate(values), self._split(values)[0]
        found = {}
        if not isinstance(self.curve_spec, ModuleSpec):
            found = self._of_curve(self.curve_spec.quantities(of_curve))
        mean, cv = self.call(_Parts.law_summary, cohort.parts)
        asymptote = mean
        if self.law_scale:
            is_known = "asymptote" in found
            asymptote = (
                found["asymptote"] if is_known else self.call(_Parts.asymptote, cohort.parts)
            )
            found[self._labels[1][self.law_scale]] = asymptote / mean
        times = jnp.stack([self.extent.first, self.extent.last])
        season = season_summaries(cohort.moments(times).log_mean, times)
        return {**found, "asymptote": asymptote, "cv": cv, **season, **values}

    def build(self, quantities: Values) -> SizeSpectrum:
        of_curve, of_law = self._split(quantities)
        law, curve = self.law_spec.build(of_law), self.curve_spec.build(of_curve)
        return assemble(SizeSpectrum, asymptote=law, curve=curve)

    def completed(self, arrays: SizeSpectrum) -> SizeSpectrum:
        law, curve = self.law_spec.completed(arrays.asymptote), arrays.curve
        return assemble(SizeSpectrum, asymptote=law, curve=self.curve_spec.completed(curve))
