"""A size spectrum on a thermal clock, as a model to be fitted.

It wraps the specification of a plain cohort, which then sees thermal days in the place of days.
"""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import assemble, namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import ByGroup, Column
from ayujax._jax._snapshot import Frozen
from ayujax.fitting._parameters._modules import ModuleSpec
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Parameter, Prior, Values
from ayujax.growth import Forced, GrowthCurve
from ayujax.growth._models._responses import AnyResponse
from ayujax.growth._models._water import Water
from ayujax.spectrum._models._clock import Clock
from ayujax.spectrum._models._composite import CompositeSpec
from ayujax.spectrum._models._parameters import CohortSpec, LogMoments, season_summaries
from ayujax.spectrum._models._spectrum import SizeSpectrum

T = TypeVar("T")
RATIO = "last_ratio"
_Q10_PRIOR = Prior("LogNormal", np.log(2.0), 0.7)


def repeated(tree: T, shape: tuple[int, ...]) -> T:
    """Replace the first axis of one entry, which the host gives each array, by this shape."""
    xp = namespace_of(tree)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf[0], shape + leaf.shape[1:]), tree)


def read_clock(clock: Clock, response: AnyResponse, t: Array) -> Array:
    return clock(response, t)


class Forcing(eqx.Module):
    """The water of a fit and the response to it.

    Attributes:
        clock: That of the water in which the fish were weighed.
        response: Its parameters, or the function itself if it has none.
        names, positive: Those parameters, and the ones among them that stay above 0.
        last: The last date of the site that the fit reports on, on the axis of `clock`.
        shown, season: The clock for which the fit reports, and its first and last date on that.
        read: It reads a clock. With a user's response it keeps the values that were fitted.
    """

    clock: Clock
    response: ModuleSpec | AnyResponse
    names: tuple[str, ...] = eqx.field(static=True)
    positive: frozenset[str] = eqx.field(static=True)
    last: ByGroup
    shown: Clock
    season: Column
    read: Callable[[Clock, AnyResponse, Array], Array] = eqx.field(static=True)

    def parameters(self) -> list[Parameter]:
        own = self.response.parameters() if isinstance(self.response, ModuleSpec) else []
        return [p._replace(prior=_Q10_PRIOR) if p.name == "Q10" else p for p in own]

    def held(self) -> Values:
        return self.response.held() if isinstance(self.response, ModuleSpec) else {}

    @property
    def is_users(self) -> bool:
        return isinstance(self.read, Frozen)

    def response_at(self, values: Values) -> AnyResponse:
        own = self.response
        return own.build(values) if isinstance(own, ModuleSpec) else own

    def thermal(self, values: Values, t: Array) -> Array:
        """Return the thermal days at these times of the fitted water."""
        return self.read(self.clock, self.response_at(values), t)

    def summaries(self, values: Values, moments: Callable[[Array], LogMoments]) -> Values:
        """Return the summaries of the season shown, given the moments by thermal day."""
        shown = self.read(self.shown, self.response_at(values), self.season)
        log_means = moments(jnp.append(shown, self.thermal(values, self.last[None]))).log_mean
        ratio = jnp.exp(log_means[1] - log_means[2])
        return {**season_summaries(log_means, self.season), RATIO: ratio}


class _AtSites(GrowthCurve):
    """A curve whose ages are times on the common axis of the sites."""

    curve: GrowthCurve
    response: AnyResponse
    clock: Clock

    def __call__(self, age: Column) -> Array:
        return self.curve(self.clock(self.response, jnp.asarray(age)))

    @property
    def asymptote(self) -> Array:
        return self.curve.asymptote


class _ForcedCohort(NamedTuple):
    """What a likelihood sees: the plain cohort's methods, at the thermal day of each row."""

    plain: CohortSpec | CompositeSpec
    forcing: Forcing
    values: Values

    def _at(self, method: str, t: Array, *more: Array) -> Array:
        own = getattr(self.plain.evaluate(self.values), method)
        return own(self.forcing.thermal(self.values, t), *more)

    def moments(self, t: Array) -> Array:
        return self._at("moments", t)

    def log_density(self, t: Array, size: Array) -> Array:
        return self._at("log_density", t, size)

    def at_score(self, t: Array, z: Array) -> Array:
        return self._at("at_score", t, z)


class ForcedSpec(ModelSpec):
    """The parameters of a plain cohort, and then those of its response to temperature.

    Attributes:
        extent: The days of the site that the fit reports on.
        water: The series of the model that the fit returns.
        has_sites: Whether several sites share this fit.
        is_scenario: Whether `water` is another series than was fitted.
    """

    plain: CohortSpec | CompositeSpec
    forcing: Forcing
    extent: Extent
    water: Water
    has_sites: bool = eqx.field(static=True)
    is_scenario: bool = eqx.field(static=True, default=False)

    is_users = True  # so that simulations use `evaluate`, since `build` knows only one site

    @property
    def curve(self) -> str:
        return self.plain.curve

    @property
    def law(self) -> str:
        return self.plain.law

    @property
    def kind(self) -> str:
        return self.plain.kind

    @property
    def period(self) -> float:
        return self.forcing.clock.period.item()

    @property
    def cost(self) -> int:
        return self.plain.cost + self.forcing.clock.cost

    @property
    def solves_ode(self) -> bool:
        return self.plain.solves_ode

    def parameters(self) -> Sequence[Parameter]:
        return [*self.plain.parameters(), *self.forcing.parameters()]

    def estimated(self) -> Sequence[str]:
        return [*self.plain.estimated(), *self.forcing.names]

    def derived(self) -> Sequence[str]:
        return [*self.plain.derived(), *[RATIO] * self.is_scenario]

    def positive(self) -> frozenset[str]:
        return self.plain.positive().union(self.forcing.positive, [RATIO])

    def unprofiled(self) -> Collection[str]:
        return self.plain.unprofiled()

    def held(self) -> Values:
        return {**self.plain.held(), **self.forcing.held()}

    def using(self, names: Collection[str]) -> Self:
        return dataclasses.replace(self, plain=self.plain.using(names))

    def start(self, quantities: Values) -> Values:
        return self.plain.start(quantities)

    def covering(self, others: Sequence[Self]) -> Self:
        if self.has_sites:
            raise InputError(
                "These sites already share one fit. To let a parameter differ between them, refit "
                "with the site as its covariate."
            )
        own = self.forcing.clock, self.forcing.held()
        if not all(eqx.tree_equal(own, (o.forcing.clock, o.forcing.held())) for o in others):
            raise InputError("Fit these groups in one call of spectrum.compare, with their water.")
        return dataclasses.replace(self, plain=self.plain.covering([o.plain for o in others]))  # type: ignore[misc]

    def _stacked(self, tree: T, like: Array) -> T:
        """Stack arrays as a value is stacked, unless a program has already taken one group's."""
        return repeated(tree, np.shape(like)) if self.forcing.last.ndim else tree

    def evaluate(self, values: Values) -> _ForcedCohort:
        like = next(iter(values.values()))
        return _ForcedCohort(*self._stacked((self.plain, self.forcing), like), values)

    def quantities(self, values: Values) -> Values:
        season = self.forcing.summaries(values, self.plain.evaluate(values).moments)
        return {**self.plain.quantities(values), **season}

    def build(self, quantities: Values) -> SizeSpectrum:
        plain = self.plain.build(quantities)
        assert isinstance(plain, SizeSpectrum)
        water = self._stacked(self.water, quantities["asymptote"])
        response = self.forcing.response_at(quantities)
        curve = assemble(Forced, curve=plain.curve, anabolism=response, **water._asdict())
        return assemble(SizeSpectrum, asymptote=plain.asymptote, curve=curve)

    def completed(self, arrays: SizeSpectrum) -> SizeSpectrum:
        forced, own = arrays.curve, self.forcing.response
        assert isinstance(forced, Forced)
        plain = self.plain.completed(
            assemble(SizeSpectrum, **vars(arrays) | {"curve": forced.curve})
        )
        response = own.completed(forced.anabolism) if isinstance(own, ModuleSpec) else own
        curve = assemble(Forced, **vars(forced) | {"curve": plain.curve, "anabolism": response})
        return assemble(SizeSpectrum, asymptote=plain.asymptote, curve=curve)

    def as_observed(self, model: SizeSpectrum) -> SizeSpectrum:
        forced = model.curve
        assert isinstance(forced, Forced)
        curve = _AtSites(forced.curve, forced.anabolism, repeated(self.forcing.clock, ()))
        return assemble(SizeSpectrum, asymptote=model.asymptote, curve=curve)


AnySpec = CohortSpec | CompositeSpec | ForcedSpec


def plain_of(spec: AnySpec) -> CohortSpec | CompositeSpec:
    return spec.plain if isinstance(spec, ForcedSpec) else spec


def days_in(spec: AnySpec, time: np.ndarray) -> np.ndarray:
    """Return the day of the season for each time of a fit's rows."""
    return time % spec.period if isinstance(spec, ForcedSpec) else time
