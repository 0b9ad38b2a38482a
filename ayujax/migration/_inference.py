"""A bridge fit's resampling and Bayesian model.

Counts have no likelihood that can be computed. The substitute is a synthetic one (Wood 2010): the
season's mean summaries are taken as normal, with the covariance that the observed days show.
Their expectation comes from a Chebyshev surface, fitted once to simulations.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._errors import InputError
from ayujax._programs import compiled
from ayujax._runtime import on_cores
from ayujax.fitting._inference import (
    Density,
    Inference,
    Surface,
    Values,
    repeated,
    resampled,
    simulated,
)
from ayujax.fitting._solver import Candidates, SumOfSquares
from ayujax.fitting._statistics import covariance_root
from ayujax.migration._days import DailyCounts
from ayujax.migration._estimate import ClockFamily
from ayujax.migration._moments_fit import refit
from ayujax.migration._process import REFERENCE_MINUTES
from ayujax.migration._simulate import sample_paths
from ayujax.migration._simulated_fit import NOISE_LIMITS, Layout, Summary, expected, log_area

_NODES, _BATCHES = 13, 6


@dataclass(frozen=True)
class _Emulated:
    """At x = ln(the clock's parameter, σ/√a). The data are (series, target, whitening, ln area)."""

    clock: ClockFamily

    @property
    def box(self) -> np.ndarray:
        return np.log([(self.clock.lower, self.clock.upper), NOISE_LIMITS]).T

    def simulate(self, x: Array, layout: Layout, keys: Array) -> Array:
        bridge = self.clock.bridge(1.0, *jnp.exp(x))
        return jax.lax.map(lambda key: expected(bridge, layout, key), keys).mean(axis=0)

    def residuals(self, x: Array, data: Any) -> Array:
        series, target, whitening, _ = data
        u = (2 * x - self.box.sum(axis=0)) / np.ptp(self.box, axis=0)
        basis = [jnp.ones(2), u]
        for _ in range(_NODES - 2):
            basis.append(2 * u * basis[-1] - basis[-2])
        first, second = jnp.stack(basis, axis=1)
        return whitening @ (jnp.einsum("i,j,ijk->k", first, second, series) - target)

    def quantities(self, x: Array, data: Any) -> Values:
        value, noise = jnp.exp(x)
        a = jnp.exp(data[3] - log_area(self.clock.bridge(1.0, value, noise)))
        return {"a": a, self.clock.parameter: value, "sigma": noise * jnp.sqrt(a), "noise": noise}

    def __call__(self, values: Values, data: Any) -> tuple[Array, Values]:
        x = jnp.log(jnp.stack([values[self.clock.parameter], values["noise"]]))
        inside = ((self.box[0] <= x) & (x <= self.box[1])).all()
        return jnp.where(
            inside, -jnp.sum(self.residuals(x, data) ** 2) / 2, -jnp.inf
        ), self.quantities(x, data)


@functools.cache
def _methods(clock: ClockFamily) -> tuple[Any, Any, Any]:
    """Bound methods that stay the same objects, so that their compiled programs are found again."""
    emulated = _Emulated(clock)
    return emulated.simulate, emulated.residuals, emulated.quantities


@dataclass(frozen=True, eq=False)
class BridgeInference(Inference):
    days: DailyCounts
    clock: ClockFamily
    simulated: bool
    values: np.ndarray

    logged = frozenset({"a", "c", "eps", "sigma"})

    @functools.cached_property
    def _emulator(self) -> tuple[Summary, np.ndarray, float]:
        summary, (low, high) = Summary.of(self.days), _Emulated(self.clock).box
        nodes = np.polynomial.chebyshev.chebpts1(_NODES)
        grid = [(low + high + (high - low) * [u, v]) / 2 for u in nodes for v in nodes]
        keys = np.random.default_rng(0).integers(2**32, size=(_BATCHES, 2), dtype=np.uint32)
        run = compiled(_methods(self.clock)[0], grid[0], summary.layout, keys)
        table = np.reshape(
            list(on_cores(lambda x: run(x, summary.layout, keys), grid)), (_NODES, _NODES, -1)
        )
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _NODES - 1))
        series = np.einsum("iu,jv,uvk->ijk", inverse, inverse, table)
        return summary, series, np.log(np.mean(REFERENCE_MINUTES / self.days.daylight))

    @property
    def _start(self) -> np.ndarray:
        a, value, sigma = self.values
        low, high = _Emulated(self.clock).box
        return np.clip(np.log([value, sigma / math.sqrt(a)]), low + 0.05, high - 0.05)

    def _synthetic(self) -> Any:
        if not self.simulated:
            raise InputError("The papers' method has no likelihood. Fit by the simulated method.")
        summary, series, area = self._emulator
        days, size = 1 / (summary.weights @ summary.weights), len(summary.mean)
        if days < 2 * size:
            raise InputError(f"A synthetic likelihood needs about {2 * size} busy days or more.")
        # An estimated covariance flatters the fit; the factor undoes that on average.
        widened = (
            summary.covariance
            * (days - 1)
            / (days - size - 2)
            * (days - 2)
            / (days - size)
            * (1 + days / _BATCHES / 1024)
        )
        return series, summary.mean, covariance_root(widened + 1e-10 * np.eye(size)).T, area

    def bootstrap(
        self, rng: np.random.Generator, draws: int, cluster: Any
    ) -> tuple[Values, np.ndarray, str]:
        if cluster is not None:
            raise InputError("Counts are resampled by day, and take no cluster.")
        copies = resampled(rng, draws, np.arange(len(self.days)))
        if not self.simulated:
            table, converged = refit(self.days, self.clock, copies)
            return (
                dict(zip(("a", self.clock.parameter, "sigma"), table.T, strict=False)),
                converged,
                "days",
            )
        (summary, series, area), (_, residuals, quantities) = self._emulator, _methods(self.clock)
        weights, data = (
            copies * summary.weights,
            (series, summary.mean, np.diag(summary.precision**0.5), area),
        )
        point = Candidates(self._start, *_Emulated(self.clock).box, np.array(0))  # type: ignore[call-arg]
        surface = Surface(SumOfSquares(residuals), quantities, point, data, 1.0)
        each = repeated(data, draws)
        targets = weights @ summary.values / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return *surface.refit((each[0], targets, *each[2:])), "days"

    def models(self, values: Values) -> Any:
        a, value, sigma = (values[name] for name in ("a", self.clock.parameter, "sigma"))
        return jax.device_get(jax.vmap(self.clock.bridge)(a, value, sigma))

    def density(self, peers: Sequence["BridgeInference"]) -> Density:
        import numpyro.distributions as dist

        priors = {
            self.clock.parameter: dist.LogUniform(self.clock.lower, self.clock.upper),
            "noise": dist.LogUniform(*NOISE_LIMITS),
        }
        start = dict(zip(priors, np.exp(self._start), strict=True))
        return Density(_Emulated(self.clock), self._synthetic(), priors, start)

    def observe(
        self, models: Any, values: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        step = np.round(np.clip(at, 0, 1) * 200).astype(int)
        return simulated(
            lambda m, key: sample_paths(m, key=key, paths=8, steps=200)[:, step], models, rng
        )
