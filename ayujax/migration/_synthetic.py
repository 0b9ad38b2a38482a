"""What the tools can do with a bridge, whose counts have no likelihood that can be computed.

The substitute is a synthetic one (Wood 2010): the season's mean summaries are taken as normal,
with the covariance that the observed days show. Their expectation comes from a Chebyshev surface,
fitted once to simulations.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._errors import InputError
from ayujax._programs import compiled
from ayujax._runtime import on_cores
from ayujax._types import ByGroup, Column, Labels, Models
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._base import Regression
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._form import Form, Parameter, Prior, Values
from ayujax.fitting._result._estimation import Estimation, Refits, resampled
from ayujax.fitting._result._optimum import Optimum, optima, refits_of
from ayujax.fitting._result._statistics import covariance_root
from ayujax.fitting._solve._search import SearchResult, plain_search
from ayujax.migration._days import DailyCounts
from ayujax.migration._estimate import ClockFamily
from ayujax.migration._moments_fit import refit
from ayujax.migration._process import REFERENCE_MINUTES, CIRBridge
from ayujax.migration._simulate import sample_paths
from ayujax.migration._simulated_fit import NOISE_LIMITS, Layout, Summary, expected, log_area

_NODES, _BATCHES = 13, 6


def _limits(clock: ClockFamily) -> np.ndarray:
    """The lower and upper ends of ln(the clock's parameter, σ/√a)."""
    return np.log([(clock.lower, clock.upper), NOISE_LIMITS]).T


class BridgeForm(Form):
    """Dividing each day by its total leaves the clock, and the noise σ/√a."""

    clock: ClockFamily = eqx.field(static=True)
    log_area: ByGroup  # that the mean of a day must have

    def parameters(self) -> Sequence[Parameter]:
        ranges = {self.clock.parameter: (self.clock.lower, self.clock.upper), "noise": NOISE_LIMITS}
        return [
            Parameter(name, *ends, prior=Prior("LogUniform", *ends))
            for name, ends in ranges.items()
        ]

    def estimated(self) -> Sequence[str]:
        return ("a", self.clock.parameter, "sigma")

    def positive(self) -> frozenset[str]:
        return frozenset({*self.estimated(), "noise"})

    def evaluate(self, values: Values) -> Array:
        """Each parameter's place between its limits, from −1 to 1."""
        low, high = _limits(self.clock)
        x = jnp.log(jnp.stack([values[self.clock.parameter], values["noise"]]))
        return (2 * x - low - high) / (high - low)

    def quantities(self, values: Values) -> Values:
        unit = self.clock.bridge(1.0, values[self.clock.parameter], values["noise"])
        a = jnp.exp(self.log_area - log_area(unit))
        return {**values, "a": a, "sigma": values["noise"] * jnp.sqrt(a)}

    def build(self, quantities: Values) -> CIRBridge:
        bridge = self.clock.bridge(*(quantities[name] for name in self.estimated()))
        return eqx.tree_at(lambda b: b.horizon, bridge, np.ones_like(quantities["a"]))

    def covering(self, others: Sequence[Self]) -> Self:
        return self


class Season(NamedTuple):
    series: Float[Any, "*rows nodes nodes summaries"]
    target: Float[Any, "*rows summaries"]
    whitening: Float[Any, "*rows summaries summaries"]
    days: Column


def _sample(bridge: CIRBridge, key: Array, step: Array) -> Array:
    return sample_paths(bridge, key=key, paths=8, steps=200)[:, step]


class Summaries(Regression):
    """A row is a whole season."""

    by_row = False

    @jax.default_matmul_precision("highest")
    def predict(self, model: Array, own: Values, rows: Season) -> Array:
        basis = [jnp.ones(2), model]
        for _ in range(_NODES - 2):
            basis.append(2 * model * basis[-1] - basis[-2])
        first, second = jnp.stack(basis, axis=1)
        gap = jnp.einsum("i,j,rijk->rk", first, second, rows.series) - rows.target
        return tuple(jnp.einsum("rjk,rk->jr", rows.whitening, gap))  # type: ignore[return-value]

    def density(self, predicted: Any, rows: Season) -> Array:
        return -jnp.sum(jnp.stack(predicted) ** 2, axis=0) / 2

    def information(self, predicted: Any, slopes: Any, rows: Season) -> Sequence[Array]:
        return slopes

    def count(self, rows: Season) -> np.ndarray:
        return rows.days

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(_sample, models, rng, np.round(np.clip(at, 0, 1) * 200).astype(int))


def _simulate(clock: ClockFamily, x: Array, layout: Layout, keys: Array) -> Array:
    bridge = clock.bridge(1.0, *jnp.exp(x))
    return jax.lax.map(lambda key: expected(bridge, layout, key), keys).mean(axis=0)


@dataclass(frozen=True, eq=False)
class BridgeEstimation(Estimation):
    days: DailyCounts
    clock: ClockFamily
    simulated: bool
    values: np.ndarray

    @property
    def form(self) -> BridgeForm:
        return BridgeForm(self.clock, np.log([np.mean(REFERENCE_MINUTES / self.days.daylight)]))

    @property
    def likelihood(self) -> Summaries:
        return Summaries()

    @functools.cached_property
    def _emulator(self) -> tuple[Summary, np.ndarray]:
        summary = Summary.of(self.days)
        (low, high) = _limits(self.clock)
        nodes = np.polynomial.chebyshev.chebpts1(_NODES)
        grid = [(low + high + (high - low) * [u, v]) / 2 for u in nodes for v in nodes]
        keys = np.random.default_rng(0).integers(2**32, size=(_BATCHES, 2), dtype=np.uint32)
        run = compiled(functools.partial(_simulate, self.clock), grid[0], summary.layout, keys)
        table = np.reshape(
            list(on_cores(lambda x: run(x, summary.layout, keys), grid)), (_NODES, _NODES, -1)
        )
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _NODES - 1))
        return summary, np.einsum("iu,jv,uvk->ijk", inverse, inverse, table)

    def _solve(self, targets: np.ndarray, whitening: np.ndarray) -> SearchResult:
        """Each row of targets as a season of its own."""
        same = self._emulator[1], whitening, float(len(self.days))
        series, whitening, days = (np.broadcast_to(v, (len(targets), *np.shape(v))) for v in same)
        sample = Sample(
            Summaries(), Season(series, targets, whitening, days), np.arange(len(targets))
        )
        (a, value, sigma) = self.values
        (low, high) = _limits(self.clock)
        start = np.exp(np.clip(np.log([value, sigma / math.sqrt(a)]), low + 0.05, high - 0.05))
        names = (parameter.name for parameter in self.form.parameters())
        return plain_search(self.form, [sample], {}, dict(zip(names, start, strict=True)), starts=1)

    def optimum(self) -> Optimum:
        if not self.simulated:
            return super().optimum()
        summary, _ = self._emulator
        days = 1 / (summary.weights @ summary.weights)
        size = len(summary.mean)
        if days < 2 * size:
            raise InputError(f"A synthetic likelihood needs about {2 * size} busy days or more.")
        # An estimated covariance flatters the fit; the factor undoes that on average.
        factor = (days - 1) / (days - size - 2) * (days - 2) / (days - size)
        covariance = summary.covariance * factor * (1 + days / _BATCHES / 1024)
        whitening = covariance_root(covariance + 1e-10 * np.eye(size)).T
        return optima(self._solve(summary.mean[None], whitening))[0]

    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits:
        if cluster is not None:
            raise InputError("Counts are resampled by day, and take no cluster.")
        weights = resampled(rng, draws, len(self.days))
        if not self.simulated:
            table, converged = refit(self.days, self.clock, weights)
            return Refits(
                dict(zip(self.form.estimated(), table.T, strict=False)), converged, "days"
            )
        summary, _ = self._emulator
        weights = weights * summary.weights
        targets = weights @ summary.values / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        found = self._solve(targets, np.diag(summary.precision**0.5))
        return refits_of(found.problem, found.best, found.box, "days")
