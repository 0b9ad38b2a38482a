"""An individual-growth fit's resampling, profile and Bayesian model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from ayujax._errors import InputError
from ayujax.fitting._inference import (
    Density,
    Inference,
    Surface,
    Values,
    repeated,
    resampled,
    simulated,
)
from ayujax.fitting._solver import Candidates
from ayujax.stochastic._paths import sample_paths
from ayujax.stochastic._problem import (
    REVEAL,
    UPPER,
    Fish,
    Likelihood,
    Quantities,
    build,
    log_density,
)


@dataclass(frozen=True)
class _Density:
    environment: str

    def by_fish(self, values: Values, fish: Fish) -> Array:
        return jax.vmap(log_density, (None, 0, 0, 0))(build(values, self.environment), *fish[:3])

    def __call__(self, values: Values, data: tuple[Fish, Values]) -> tuple[Array, Values]:
        fish, value = data[0], {**data[1], **values}
        return fish.copies @ self.by_fish(value, fish), value


@dataclass(frozen=True, eq=False)
class IndividualInference(Inference):
    environment: str
    point: Candidates
    fish: Fish
    found: Values
    fixed: Values

    logged = frozenset(
        {"asymptote", "spread", "reveal", "measurement", "sigma", "jump_rate", "jump_scale"}
    )
    draws = 200

    def surface(self) -> Surface:
        return Surface(
            Likelihood(self.environment), Quantities(self.environment), self.point, self.fish, 0.5
        )

    def ceilings(self) -> dict[str, float]:
        return {"reveal": np.exp(UPPER[REVEAL]) / 2 / (self.fish.oldest - self.found["t0"])}

    def bootstrap(
        self, rng: np.random.Generator, draws: int, cluster: Any
    ) -> tuple[Values, np.ndarray, str]:
        if cluster is not None:
            raise InputError("Individual growth is resampled by fish, and takes no cluster.")
        copies, real = np.zeros((draws, len(self.fish.copies))), int(self.fish.copies.sum())
        copies[:, :real] = resampled(rng, draws, np.arange(real))
        return *self.surface().refit(repeated(self.fish, draws)._replace(copies=copies)), "fish"

    def models(self, values: Values) -> Any:
        return build(values, self.environment)

    def density(self, peers: Sequence["IndividualInference"]) -> Density:
        import numpyro.distributions as dist

        youngest, top = min(p.fish.youngest for p in peers), max(p.fish.top for p in peers)
        span = max(p.fish.oldest for p in peers) - youngest
        priors = {
            "asymptote": dist.LogNormal(math.log(2 * top), 1.5),
            "spread": dist.LogNormal(math.log(0.25), 1),
            "reveal": dist.LogNormal(math.log(2 / span), 1.5),
            "alpha": dist.LogNormal(math.log(1 / span), 1.5),
            "t0": dist.TruncatedNormal(youngest, span, high=youngest),
            "p": dist.TruncatedNormal(3, 2, low=1),
            "measurement": dist.LogNormal(math.log(0.03), 1.2),
            "sigma": dist.LogNormal(math.log(0.1 / math.sqrt(span)), 1.2),
            "jump_rate": dist.LogNormal(math.log(20 / span), 1.5),
            "jump_scale": dist.LogNormal(math.log(0.03), 1.5),
        }
        priors = {name: priors[name] for name in self.found if name not in self.fixed}
        start = {name: self.found[name] for name in priors}
        start |= {
            "t0": min(start["t0"], youngest - 1e-3 * span),
            "alpha": max(start["alpha"], 0.01 / span),
        }
        start |= {"p": max(start["p"], 1.01)} if "p" in start else {}
        data = self.fish, {name: np.float64(value) for name, value in self.fixed.items()}
        return Density(_Density(self.environment), data, priors, start)

    def pointwise(self, values: Values) -> np.ndarray:
        by_fish = jax.jit(lambda value: _Density(self.environment).by_fish(value, self.fish))
        return np.asarray(jax.lax.map(by_fish, values))[:, self.fish.copies > 0]

    def observe(
        self, models: Any, values: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        true = simulated(lambda m, key: sample_paths(m, at, key=key, paths=16), models, rng)
        return true * np.exp(values["measurement"][:, None, None] * rng.normal(size=true.shape))
