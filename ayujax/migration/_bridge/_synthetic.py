"""A synthetic likelihood (Wood 2010), which opens the tools of `fitting` to a bridge.

The counts have no exact likelihood that can be computed. So the season's mean summaries are taken
as normal, with the covariance that the observed days show. Their expectation comes from an
emulator, which is a Chebyshev series fitted once to simulations. The emulator also stands in for
the simulations in a pure solve.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from ayujax._base._errors import InputError
from ayujax._base._types import ByGroup, Column, Labels, Models
from ayujax._jax._precision import with_exact_products
from ayujax._jax._programs import compiled, program, quick_program
from ayujax._jax._random_keys import Key, key_of, key_words
from ayujax._jax._threads import on_cores
from ayujax._math._differences import with_slopes
from ayujax._math._expansion import Point
from ayujax._math._linear import times
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._arguments import Arrays
from ayujax.fitting._likelihood._base import Regression
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Values
from ayujax.fitting._result._estimation import Estimation
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._result._statistics import covariance_root
from ayujax.fitting._solve._levenberg_marquardt import NEAR, minimise
from ayujax.fitting._solve._pure import Solution
from ayujax.fitting._solve._resampling import Refits, refits_of, resampled
from ayujax.fitting._solve._search import SearchResult, plain_search
from ayujax.migration._bridge._arguments import DayArguments, DayRows
from ayujax.migration._bridge._common import (
    BridgeEstimate,
    ClockFamily,
    expansion_of,
    implicit_minimum,
)
from ayujax.migration._bridge._moments_fit import refit, solve_moments
from ayujax.migration._bridge._simulated_fit import (
    NOISE_LIMITS,
    DayLayout,
    DaySummaries,
    Linearisation,
    estimate_at,
    limits_of,
    log_area,
    simulated_summaries,
    with_ridge,
)
from ayujax.migration._counts._days import DailyCounts
from ayujax.migration._process._cir_bridge import REFERENCE_MINUTES, CIRBridge
from ayujax.migration._process._simulate import sample_paths

if TYPE_CHECKING:
    from optax import GradientTransformation

_NODES, _BATCHES = 13, 6


def _to_unit_square(clock: ClockFamily, x: Array) -> Array:
    """Map each coordinate of x from between its limits to between −1 and 1."""
    low, high = limits_of(clock)
    return (2 * x - low - high) / (high - low)


def _emulated_summaries(series: Array, unit_x: Array) -> Array:
    """Return the expected summaries at a point of that square, from their Chebyshev series."""
    basis = [jnp.ones(2), unit_x]
    for _ in range(_NODES - 2):
        basis.append(2 * unit_x * basis[-1] - basis[-2])
    first, second = jnp.stack(basis, axis=1)
    return jnp.einsum("i,j,...ijk->...k", first, second, series, precision="highest")


class BridgeSpec(ModelSpec):
    """The two parameters that counts can show once each day is divided by its total.

    They are the clock's parameter and the noise σ/√a. The source a follows from `log_area`.
    """

    clock: ClockFamily = eqx.field(static=True)
    log_area: ByGroup  # ln ∫ E[X] dt, which the lengths of the days fix

    def parameters(self) -> Sequence[Parameter]:
        ranges = {self.clock.parameter: (self.clock.lower, self.clock.upper), "noise": NOISE_LIMITS}
        return [
            Parameter(name, *ends, prior=Prior("LogUniform", *ends))
            for name, ends in ranges.items()
        ]

    def estimated(self) -> Sequence[str]:
        return self.clock.names

    def positive(self) -> frozenset[str]:
        return frozenset({*self.estimated(), "noise"})

    def evaluate(self, values: Values) -> Array:
        return _to_unit_square(
            self.clock, jnp.log(jnp.stack([values[self.clock.parameter], values["noise"]]))
        )

    def quantities(self, values: Values) -> Values:
        unit = self.clock.bridge(1.0, values[self.clock.parameter], values["noise"])
        a = jnp.exp(self.log_area - log_area(unit))
        return {**values, "a": a, "sigma": values["noise"] * jnp.sqrt(a)}

    def build(self, quantities: Values) -> CIRBridge:
        bridge = self.clock.bridge(*(quantities[name] for name in self.estimated()))
        return eqx.tree_at(lambda b: b.horizon, bridge, np.ones(np.shape(quantities["a"])))

    def covering(self, others: Sequence[Self]) -> Self:
        return self


class SummaryRows(NamedTuple):
    """The emulator's series, and each season's observed summaries with their whitening matrix."""

    series: Float[Any, "*rows nodes nodes summaries"]
    target: Float[Any, "*rows summaries"]
    whitening: Float[Any, "*rows summaries summaries"]
    days: Column


def _sample(bridge: CIRBridge, key: Array, step: Array) -> Array:
    return sample_paths(bridge, key=key, paths=8, steps=200)[:, step]


class SyntheticLikelihood(Regression):
    """The normal likelihood of the mean summaries. A row is a whole season."""

    by_row = False

    @with_exact_products
    def predict(self, model: Array, own: Values, rows: SummaryRows) -> Sequence[Array]:
        gap = _emulated_summaries(rows.series, model) - rows.target
        return tuple(jnp.einsum("rjk,rk->jr", rows.whitening, gap))

    def density(self, predicted: Sequence[Array], rows: SummaryRows) -> Array:
        return -jnp.sum(jnp.stack(predicted) ** 2, axis=0) / 2

    def information(
        self, predicted: Sequence[Array], slopes: Sequence[Array], rows: SummaryRows
    ) -> Sequence[Array]:
        return slopes

    def count(self, rows: SummaryRows) -> np.ndarray:
        return rows.days

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(_sample, models, rng, np.round(np.clip(at, 0, 1) * 200).astype(int))


def _simulate(clock: ClockFamily, x: Array, layout: DayLayout, keys: Array) -> Array:
    bridge = clock.bridge(1.0, *jnp.exp(x))
    return jax.lax.map(lambda key: simulated_summaries(bridge, layout, key), keys).mean(axis=0)


@quick_program
@with_exact_products
def _solve_summaries(
    clock: ClockFamily,
    series: Float[Any, "nodes nodes summaries"],
    fitted: Linearisation,
    summary: DaySummaries,
    daylight: Column,
) -> tuple[Array, ...]:
    """Return the first four fields of `by_simulation`, in pure JAX.

    A linear correction makes the emulator agree with the fit's own larger simulation at the
    estimate, so that the fitted counts give the same fit again.
    """
    start, constant_data = Point(fitted.x, *limits_of(clock)), lax.stop_gradient(summary)
    value, slopes = with_slopes(
        lambda x: _emulated_summaries(series, _to_unit_square(clock, x)), start
    )

    def summaries(x: Array) -> Array:
        correction = fitted.value - value + times(fitted.slopes - slopes, x - fitted.x)
        return _emulated_summaries(series, _to_unit_square(clock, x)) + correction

    def residuals(x: Array, data: DaySummaries = constant_data) -> Array:
        return data.precision**0.5 * (summaries(x) - data.mean)

    found = minimise(lambda at: with_ridge(expansion_of(residuals, at)), start, 200, 1e-9, NEAR)
    x = implicit_minimum(lambda x: residuals(x, summary), start._replace(x=found.x))
    linearisation = Linearisation(x, *with_slopes(summaries, start._replace(x=x)))
    observed = summary.mean, summary.covariance, summary.precision, summary.frequencies.sum()
    (values, covariance, at_limit), _ = estimate_at(clock, x, linearisation, observed, daylight)
    return values, covariance, found.converged, at_limit


@quick_program
def _solution(clock: ClockFamily, found: tuple[Array, ...]) -> Solution[CIRBridge]:
    """Turn the first four fields of an estimate into a `Solution`, which is NaN if it failed."""
    estimate = BridgeEstimate(*found)  # type: ignore[arg-type]
    factor = jnp.where(estimate.converged, 1, np.nan).astype(estimate.values.dtype)
    values, errors, covariance = (a * factor for a in (found[0], *estimate.uncertainty(clock)))
    return Solution(
        model=clock.bridge(*values),
        parameters=dict(zip(clock.names, values, strict=True)),
        derived={},
        standard_errors=dict(zip(clock.names, errors, strict=True)),
        covariance=covariance,
        degrees_of_freedom=factor * np.inf,
        log_likelihood=jnp.full_like(factor, np.nan),
        converged=estimate.converged,
        on_edge=estimate.converged & (clock.at_limit(values[1]) | estimate.sigma_at_limit),
        names=clock.names,
    )


@program
def _new_days(rows: DayRows, key: Array, bridge: CIRBridge) -> DayRows:
    return rows.simulate(key_of(key), bridge)


@dataclass(frozen=True, eq=False)
class BridgeEstimation(Estimation):
    """What a fit by simulated moments, or by the paper's method, keeps for the tools.

    Attributes:
        resamples: The weights of the days behind the paper's method's standard errors.
        linearisation: The simulated summaries at the estimate. The paper's method has none.
    """

    arguments: DayArguments
    clock: ClockFamily
    values: np.ndarray
    resamples: np.ndarray
    linearisation: Linearisation | None

    @property
    def days(self) -> DailyCounts:
        return self.arguments.days

    @property
    def spec(self) -> BridgeSpec:
        return BridgeSpec(self.clock, np.log([np.mean(REFERENCE_MINUTES / self.days.daylight)]))

    @property
    def likelihood(self) -> SyntheticLikelihood:
        return SyntheticLikelihood()

    @functools.cached_property
    def _emulator(self) -> tuple[DaySummaries, np.ndarray]:
        """The observed summaries, and the Chebyshev series that is fitted to simulated ones."""
        summary = DaySummaries.of(self.days)
        layout, (low, high) = summary.layout(self.days), limits_of(self.clock)
        nodes = np.polynomial.chebyshev.chebpts1(_NODES)
        grid = [(low + high + (high - low) * [u, v]) / 2 for u in nodes for v in nodes]
        keys = np.random.default_rng(0).integers(2**32, size=(_BATCHES, 2), dtype=np.uint32)
        with jax.core.eval_context(), jax.enable_x64(True):  # it may be asked for under a trace
            run = compiled(functools.partial(_simulate, self.clock), grid[0], layout, keys)
            found = list(on_cores(lambda x: run(x, layout, keys), grid))
        table = np.array(found).reshape(_NODES, _NODES, -1)
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _NODES - 1))
        return summary, np.einsum("iu,jv,uvk->ijk", inverse, inverse, table)

    def _solve(self, targets: np.ndarray, whitening: np.ndarray) -> SearchResult:
        """Fit the emulator to each row of `targets`, as if it were a season of its own."""
        same = self._emulator[1], whitening, float(len(self.days))
        series, whitening, days = (np.broadcast_to(v, (len(targets), *np.shape(v))) for v in same)
        sample = Sample(
            SyntheticLikelihood(),
            SummaryRows(series, targets, whitening, days),
            np.arange(len(targets)),
        )
        (a, value, sigma) = self.values
        (low, high) = limits_of(self.clock)
        start = np.exp(np.clip(np.log([value, sigma / math.sqrt(a)]), low + 0.05, high - 0.05))
        names = (parameter.name for parameter in self.spec.parameters())
        return plain_search(self.spec, [sample], {}, dict(zip(names, start, strict=True)), starts=1)

    def solve(
        self,
        arrays: Arrays,
        row_weights: ArrayLike | None,
        optimizer: "GradientTransformation | None",
    ) -> Solution[CIRBridge]:
        if optimizer is not None:
            raise InputError(
                'This method takes no optimizer. Leave that out, or fit with method="likelihood".'
            )
        self.arguments.check(arrays)
        days, fish = self.days, self.arguments.fish(arrays)
        given = np.ones(len(days)) if row_weights is None else row_weights
        weights = self.arguments.column("row_weights", given)
        if self.linearisation is None:
            found = solve_moments(self.clock, days._binned(fish), self.resamples, weights)
        else:
            with jax.default_matmul_precision("highest"):
                summary = DaySummaries.of(days, fish, weights)
            series = self._emulator[1]
            found = _solve_summaries(self.clock, series, self.linearisation, summary, days.daylight)
        return _solution(self.clock, found)

    def simulate(self, key: Key, design: Arrays) -> dict[str, Array]:
        self.arguments.check_design(design)
        bridge = self.clock.bridge(*self.values.tolist())
        return self.arguments.with_gaps(_new_days(DayRows.of(self.days), key_words(key), bridge))

    def by_likelihood(self) -> Estimation:
        if self.linearisation is None:
            return super().by_likelihood()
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
        if self.linearisation is None:
            table, _, converged = refit(self.days, self.clock, weights)
            return Refits(dict(zip(self.clock.names, table.T, strict=True)), converged, "days")
        summary, _ = self._emulator
        weights = weights * summary.weights
        targets = weights @ summary.values / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        found = self._solve(targets, np.diag(summary.precision**0.5))
        return refits_of(found.problem, found.best, found.box, "days")
