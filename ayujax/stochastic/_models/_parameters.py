"""Individual growth as a model to be fitted."""

import math
from collections.abc import Collection, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ayujax._base._checks import assemble, namespace_of
from ayujax.distributions import Distribution, Frechet, LogNormal, TruncatedGumbel, Weibull
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Parameter, Prior, Values, positive
from ayujax.stochastic._models._environments import (
    Brownian,
    CompoundPoisson,
    Environment,
    GammaProcess,
    Steady,
)
from ayujax.stochastic._models._growth import IndividualGrowth, Shared

ENVIRONMENTS = ("none", "brownian", "gamma-process", "compound-poisson")
LAWS = ("lognormal", "weibull", "gumbel", "frechet")
_GUMBEL_SD = math.pi / math.sqrt(6)


def _law_parameters(law: str, mean: Array, spread: Array) -> Values:
    """Return the shape or location and the scale of the law of W∞ with this mean and spread.

    `spread` is the standard deviation of ln W∞, or for Gumbel's law that of W∞ over its mean.
    """
    if law == "lognormal":
        return {}
    share = spread / _GUMBEL_SD
    if law == "gumbel":
        location = mean * (1 - np.euler_gamma * share)
        return {
            "law_location": jnp.where(location > 0, location, jnp.nan),
            "law_scale": mean * share,
        }
    power = share if law == "weibull" else jnp.where(share < 0.7, -share, jnp.nan)
    return {"law_shape": 1 / share, "law_scale": mean * jnp.exp(-gammaln(1 + power))}


class IndividualSpec(ModelSpec):
    """The parameters of individual growth in one environment, with one law of asymptotes.

    If `times` are given, the fish share an effect at each of them, whose spread is held at
    `shared`.
    """

    environment: str = eqx.field(static=True)
    extent: Extent
    law: str = eqx.field(static=True, default="lognormal")
    unknown_ages: bool = eqx.field(static=True, default=False)
    times: np.ndarray | None = None
    shared: np.ndarray | None = None

    @property
    def effects(self) -> list[str]:
        return [f"effect[{i}]" for i in range(0 if self.times is None else self.times.shape[-1])]

    def parameters(self) -> Sequence[Parameter]:
        youngest, span = self.extent.first, self.extent.span
        jumps = [positive("jump_rate", 20 / span, 1.5), positive("jump_scale", 0.03, 1.5)]
        noise = {"none": [], "brownian": [positive("sigma", 0.1 / np.sqrt(span), 1.2)]}
        before = Prior("Normal", youngest, span)
        origin = [Parameter("t0", upper=youngest, typical=youngest - span / 10, prior=before)]
        if self.unknown_ages:
            origin = [positive("age_median", span, 1.5), positive("age_spread", 0.5, 1)]
        return [
            positive("asymptote", 2 * self.extent.largest, 1.5),
            positive("spread", 0.25, 1),
            positive("reveal", 2 / span, 1.5),
            positive("alpha", 1 / span, 1.5),
            *origin,
            Parameter("p", 1, closed=True, typical=3, prior=Prior("Normal", 3, 2)),
            positive("measurement", 0.03, 1.2),
            *noise.get(self.environment, jumps),
            # The observation gives these their law.
            *(Parameter(name, typical=0.0, prior=Prior("Normal", 0, 10)) for name in self.effects),
        ]

    def derived(self) -> Sequence[str]:
        return ["shared"] * bool(self.effects)

    def unprofiled(self) -> Collection[str]:
        return ["shared"]

    def quantities(self, values: Values) -> Values:
        found = {**values, **_law_parameters(self.law, values["asymptote"], values["spread"])}
        if self.unknown_ages:
            found["t0"] = 0 * values["alpha"]
        if self.times is not None:
            found["shared"] = self.shared
            found |= {f"time of {name}": self.times[i] for i, name in enumerate(self.effects)}
        return found

    @property
    def cost(self) -> int:
        plain = self.environment == "none" and self.law == "lognormal" and not self.unknown_ages
        return 20 if plain else 20_000

    def positive(self) -> frozenset[str]:
        jumps = self.environment not in ("none", "brownian")  # then alpha can be 0
        return super().positive().union(self.derived()) - ({"alpha"} if jumps else set())

    def start(self, quantities: Values) -> Values:
        first, span = self.extent.first, self.extent.span
        return {
            "t0": np.minimum(quantities["t0"], first - 1e-3 * span),
            "alpha": np.maximum(quantities["alpha"], 0.01 / span),
        }

    def _law(self, quantities: Values) -> Distribution:
        if self.law == "lognormal":
            median = quantities["asymptote"] * np.e ** (-(quantities["spread"] ** 2) / 2)
            return assemble(LogNormal, median=median, sigma=quantities["spread"])
        scale = quantities["law_scale"]
        if self.law == "gumbel":
            return assemble(TruncatedGumbel, location=quantities["law_location"], scale=scale)
        kind = Weibull if self.law == "weibull" else Frechet
        return assemble(kind, alpha=quantities["law_shape"], beta=scale)

    def _shared(self, quantities: Values) -> Shared | None:
        if not self.effects:
            return None
        stack = namespace_of(quantities["alpha"]).stack
        times = stack([quantities[f"time of {name}"] for name in self.effects], axis=-1)
        effects = stack([quantities[name] for name in self.effects], axis=-1)
        return assemble(Shared, spread=quantities["shared"], times=times, effects=effects)

    def build(self, quantities: Values) -> IndividualGrowth:
        noise: Environment = Steady()
        if self.environment == "brownian":
            noise = assemble(Brownian, sigma=quantities["sigma"], negative="zero")
        elif self.environment != "none":
            kind = GammaProcess if self.environment == "gamma-process" else CompoundPoisson
            noise = assemble(kind, rate=quantities["jump_rate"], scale=quantities["jump_scale"])
        entry = None
        if self.unknown_ages:
            entry = assemble(
                LogNormal, median=quantities["age_median"], sigma=quantities["age_spread"]
            )
        return assemble(
            IndividualGrowth,
            asymptote=self._law(quantities),
            environment=noise,
            entry=entry,
            shared=self._shared(quantities),
            **{name: quantities[name] for name in ("alpha", "p", "t0", "reveal", "measurement")},
        )
