"""The fit of a bridge by the filter's likelihood, and of the same diffusion without its pin.

A day's counts are Poisson with mean c·X·G, for a scale c of its own. Integrating over dc/c leaves
the chance of the counts given the day's total, so a total is independent of the shape of its day,
as in the default method.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float

from ayujax._base._types import Models
from ayujax._math._expansion import Expansion, Point
from ayujax._math._numerics import dot
from ayujax.fitting._likelihood._base import Hints, Likelihood, Locate, Table
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Values, not_negative, positive
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._solve._search import plain_search
from ayujax.migration._bridge._arguments import DayArguments, DayRows
from ayujax.migration._bridge._common import ClockFamily
from ayujax.migration._bridge._synthetic import BridgeSpec, SyntheticLikelihood
from ayujax.migration._counts._days import DailyCounts
from ayujax.migration._process._cir_bridge import REFERENCE_MINUTES, CIRBridge
from ayujax.migration._process._filter import CountForecast, Measurement, StateMoments, Transition

_SCALE_NODES = np.linspace(-4, 6, 21)  # values of ln c, in standard deviations of a day's ln total
_HARMONICS = 4
ByInterval = Float[Any, "intervals days"]
# Given the starts and ends of the intervals, it returns their transitions, the law of X at their
# ends, and the daily rhythm.
Diffusion = Callable[[ByInterval, ByInterval], tuple[Transition, StateMoments, ByInterval]]


class _PinnedSpec(BridgeSpec):
    """The parameters of the bridge, evaluated as the transitions that the filter needs."""

    @property
    def cost(self) -> int:
        return 20_000

    def evaluate(self, values: Values) -> Diffusion:  # type: ignore[override]
        value, noise = values[self.clock.parameter], values["noise"]

        def law(t: ByInterval) -> StateMoments:
            mean, variance = self.clock(value)._moments(t, jnp.ones(()))
            return StateMoments(mean, noise**2 * variance)

        def diffusion(
            since: ByInterval, t: ByInterval
        ) -> tuple[Transition, StateMoments, ByInterval]:
            left = (1 - t) / (1 - since)
            two_sided = left * (since + value) / (t + value)
            persistence = left**value if self.clock.parameter == "c" else two_sided
            after = law(t)
            before = StateMoments(*(jnp.pad(moment[:-1], ((1, 0), (0, 0))) for moment in after))
            variance_per_mean = noise**2 * persistence * (1 - persistence)
            spread = (
                after.variance - persistence**2 * before.variance - variance_per_mean * before.mean
            )
            transition = Transition(
                persistence,
                after.mean - persistence * before.mean,
                variance_per_mean,
                jnp.maximum(spread, 0),
            )
            return transition, after, jnp.ones_like(t)

        return diffusion


class _UnpinnedSpec(ModelSpec):
    """The rival model, a stationary X times a free rhythm. `memory` is a share of the daylight."""

    @property
    def cost(self) -> int:
        return 20_000

    def parameters(self) -> Sequence[Parameter]:
        waves = (Parameter(f"wave{k + 1}", typical=0) for k in range(_HARMONICS))
        return [positive("shape", 1.0, 2.5), positive("memory", 0.3, 2.5), *waves]

    def build(self, quantities: Values) -> Diffusion:
        def diffusion(
            since: ByInterval, t: ByInterval
        ) -> tuple[Transition, StateMoments, ByInterval]:
            shape = quantities["shape"]
            transition = Transition.stationary(
                shape, jnp.where(since > 0, t - since, 1e9) / quantities["memory"]
            )
            waves = (
                quantities[f"wave{k}"] * jnp.cos(k * np.pi * t) for k in range(1, _HARMONICS + 1)
            )
            return (
                transition,
                StateMoments(jnp.ones_like(t), jnp.ones_like(t) / shape),
                jnp.exp(sum(waves)),
            )

        return diffusion


def _squared_cv_of_total(transitions: Transition, law: StateMoments, exposure: ByInterval) -> Array:
    """Return the squared coefficient of variation of each day's sum of exposure·X."""

    def add(carried: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        persistence, own = step
        return persistence * carried + own, 2 * persistence * carried + own

    _, terms = lax.scan(
        add, jnp.zeros_like(exposure[0]), (transitions.persistence, exposure * law.variance)
    )
    return jnp.sum(exposure * terms, axis=0) / jnp.sum(exposure * law.mean, axis=0) ** 2


def _average_over_interval(
    before: StateMoments, transition: Transition
) -> tuple[StateMoments, Array]:
    """Return the law of X's average over an interval, and its covariance with X at the end.

    A count measures that average. With many fish, to take it for a single value of X would shrink
    σ.
    """
    mean_persistence = (1 + transition.persistence) / 2
    new_variance = transition.variance_per_mean * before.mean
    variance = (
        mean_persistence**2 * before.variance + new_variance / 3 + transition.added_variance / 6
    )
    covariance = (
        mean_persistence * transition.persistence * before.variance
        + new_variance / 2
        + transition.added_variance / 3
    )
    return StateMoments(
        mean_persistence * before.mean + transition.inflow / 2, variance
    ), covariance


def _update_at_end(
    end: StateMoments, average: StateMoments, updated: StateMoments, covariance: Array
) -> StateMoments:
    """Return the law of X at the end of an interval, once a count has updated its average.

    The mean at the end changes in proportion to the mean of the average.
    """
    slope = end.mean / average.mean
    rest = end.variance - 2 * slope * covariance + slope**2 * average.variance
    change = updated.mean / average.mean
    return StateMoments(
        end.mean * change, jnp.maximum(rest, 0) * change + slope**2 * updated.variance
    )


class DaylightLikelihood(Likelihood):
    """The likelihood of each day's counts given their total. A row is one day."""

    unit = "days"
    has_information = True

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-4, block=16, draws=200)

    def parameters(self, spec: ModelSpec) -> Sequence[Parameter]:
        return [not_negative("clumping", 2.0)._replace(incidental=True)]

    def log_density(self, model: Diffusion, own: Values, rows: DayRows) -> Array:
        end, width, fish, minutes = (column.T for column in rows)
        transitions, law, rhythm = model(jnp.pad(end[:-1], ((1, 0), (0, 0))), end)
        exposure = width * rhythm
        total = fish.sum(axis=0)
        spread = jnp.sqrt(jnp.log1p(_squared_cv_of_total(transitions, law, exposure)) + 1 / total)
        scales = (
            total / jnp.sum(exposure * law.mean, axis=0) * jnp.exp(_SCALE_NODES[:, None] * spread)
        )

        def advance(
            before: StateMoments, step: tuple[Transition, Array, Array, Array]
        ) -> tuple[StateMoments, Array]:
            transition, exposure, noise, fish = step
            average, covariance = _average_over_interval(before, transition)
            measurement = Measurement(exposure * scales, noise, 0.0, fish)
            finite = measurement._replace(exposure=jnp.where(exposure > 0, measurement.exposure, 1))
            term = CountForecast.of(average, finite).log_probability(fish)
            after = _update_at_end(transition(before), average, measurement(average), covariance)
            return after, jnp.where(exposure > 0, term, 0)

        start = StateMoments(jnp.zeros_like(scales), jnp.zeros_like(scales))
        _, terms = lax.scan(
            advance, start, (transitions, exposure, own["clumping"] / minutes, fish)
        )
        step = spread * (_SCALE_NODES[1] - _SCALE_NODES[0])
        return logsumexp(terms.sum(axis=0), axis=0) + jnp.log(step * total)

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        """Expand the loss, with the outer products of the days' scores as the information."""

        def terms(x: Array) -> tuple[Array, Array]:
            return (self.log_density(*locate(x), table.rows),) * 2

        scores, values = jax.jacfwd(terms, has_aux=True)(point.x)
        weighted = scores.T * table.weights
        return Expansion(-dot(table.weights, values), -weighted.sum(axis=1), dot(weighted, scores))

    def simulate(self, key: Array, model: CIRBridge, own: Values, rows: DayRows) -> DayRows:
        return rows.simulate(key, model, own["clumping"])

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return SyntheticLikelihood().draw(models, own, at, rng)


def _optimum(spec: ModelSpec, days: DailyCounts, start: Values) -> Optimum:
    sample = Sample(DaylightLikelihood(), DayRows.of(days), np.zeros(len(days), np.intp))
    (found,) = optima(plain_search(spec, [sample], {}, {**start, "clumping": 0.5}, starts=1))
    found.arguments = DayArguments.of(days)
    return found


def by_likelihood(days: DailyCounts, clock: ClockFamily, start: np.ndarray) -> Optimum:
    """Maximise the likelihood of the bridge, from a start of (a, the clock's parameter, σ)."""
    a, value, sigma = start
    spec = _PinnedSpec(clock, np.log([np.mean(REFERENCE_MINUTES / days.daylight)]))
    guess = np.clip([value, sigma / math.sqrt(a)], [0.05, 0.3], [5, 5])
    return _optimum(spec, days, dict(zip((clock.parameter, "noise"), guess, strict=True)))


def unpinned(days: DailyCounts) -> Optimum:
    """Maximise the likelihood of the rival model, which is not held at 0 at sunrise and sunset."""
    return _optimum(_UnpinnedSpec(), days, {})
