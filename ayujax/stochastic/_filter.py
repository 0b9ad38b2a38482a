"""Following one fish through its weighings.

The hidden state is (ξ, D). From one weighing to the next, the environment's noise is summed over
cells, which keeps its skew, and within a cell the log weight is normal. After each weighing the
state is collapsed to one normal law. That is exact for a lognormal asymptote without
environmental noise, and otherwise an approximation, which the tests hold against brute force.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr, ndtri
from jax.typing import ArrayLike

from ayujax._checks import observations, parameter
from ayujax._errors import InputError
from ayujax._numerics import fast_log, rising_root
from ayujax._programs import program
from ayujax._runtime import in_float64
from ayujax.distributions import LogNormal
from ayujax.stochastic._asymptote import log_mean, normal_rule
from ayujax.stochastic._environments import Cells, Environment
from ayujax.stochastic._model import IndividualGrowth

Noise = Callable[[Array], Cells]


class Belief(NamedTuple):
    """Means, variances and the covariance of ξ and D. Each may have an axis of cells."""

    xi: Array
    depth: Array
    xi_variance: Array
    depth_variance: Array
    covariance: Array


def smooth_cells(environment: Environment, span: Array, cells: int) -> Cells:
    """Cells as a mixture of overlapping normals with the noise's exact mean and variance."""
    place, log_chance, width = environment._cells(span, cells)
    log_chance = log_chance - logsumexp(log_chance)
    chance = jnp.exp(log_chance)
    width = 0.6 * width
    mean, variance = (span * rate for rate in environment._cumulants())
    offset = place - chance @ place
    stretch = jnp.sqrt((variance + 1e-30) / (chance @ (offset**2 + width**2) + 1e-30))
    return Cells(mean + stretch * offset, log_chance, stretch * width)


class _Prediction(NamedTuple):
    """By cell: the state, and the log weight's mean, variance and covariances with ξ and D."""

    log_chance: Array
    state: Belief
    mean: Array
    variance: Array
    with_xi: Array
    with_depth: Array


def _predict(
    model: IndividualGrowth, noise: Noise, belief: Belief, before: Array, now: Array
) -> _Prediction:
    span = now - before
    known = model._known(now)
    place, log_chance, width = noise(jnp.maximum(span, 1e-9 * now))
    xi_variance = belief.xi_variance + known - model._known(before)
    depth = belief.depth + model.alpha * span + place
    depth_variance = belief.depth_variance + width**2

    law = model.asymptote
    unexplained = jnp.asarray(0.0)
    if isinstance(law, LogNormal):
        level = log_mean(law, known, belief.xi)
        by_xi = law.sigma
    else:  # the regression of ln M on ξ
        (z, weights) = normal_rule(7)
        spread = jnp.sqrt(xi_variance + 1e-18)
        values = log_mean(law, known, belief.xi + spread * z)
        level, by_xi = weights @ values, (weights * z) @ values / spread
        unexplained = jnp.maximum(weights @ (values - level) ** 2 - by_xi**2 * xi_variance, 0)

    # A Brownian cell with D ≤ 0 has no weight to record. The rest are expanded to second order.
    alive = depth > 1e-6 * model.alpha * now
    safe = jnp.where(alive, depth, 1)
    left = jnp.exp(-safe)
    grown = jnp.where(safe < 1e-4, safe * (1 - safe / 2), 1 - left)
    by_depth = model.p * left / grown
    bend = -by_depth / grown * depth_variance / (2 + 4 * depth_variance / safe**2)
    with_xi = by_xi * xi_variance + by_depth * belief.covariance
    with_depth = by_xi * belief.covariance + by_depth * depth_variance
    variance = jnp.maximum(by_xi * with_xi + by_depth * with_depth, 0) + 2 * bend**2 + unexplained
    return _Prediction(
        jnp.where(alive, log_chance, -1e3),
        Belief(belief.xi, depth, xi_variance, depth_variance, belief.covariance),
        level + model.p * fast_log(grown) + bend,
        variance + model.measurement**2 + 1e-12,
        with_xi,
        with_depth,
    )


def _update(prediction: _Prediction, log_weight: Array) -> tuple[Belief, Array]:
    log_chance, state, mean, variance, with_xi, with_depth = prediction
    precision = 1 / variance
    pull = (log_weight - mean) * precision
    scores = log_chance - (fast_log(2 * np.pi * variance) + pull * (log_weight - mean)) / 2
    total = logsumexp(scores)
    chance = jnp.exp(scores - total)
    xi, depth = state.xi + with_xi * pull, state.depth + with_depth * pull
    centre = chance @ xi, chance @ depth
    xi, depth = xi - centre[0], depth - centre[1]
    belief = Belief(
        *centre,
        chance @ (state.xi_variance - with_xi**2 * precision + xi**2),
        chance @ (state.depth_variance - with_depth**2 * precision + depth**2),
        chance @ (state.covariance - with_xi * with_depth * precision + xi * depth),
    )
    return belief, total


def _score(prediction: _Prediction, log_weight: Array) -> Array:
    """The normal score of a weighing's place in its predicted law."""
    z = (log_weight - prediction.mean) / jnp.sqrt(prediction.variance)
    chance = jax.nn.softmax(prediction.log_chance)
    below, above = jnp.sum(chance * ndtr(z)), jnp.sum(chance * ndtr(-z))
    return jnp.where(below < above, ndtri(below), -ndtri(above))


class Followed(NamedTuple):
    """The belief after a fish's weighings, their log density, and the normal score of each."""

    belief: Belief
    log_density: Array
    scores: Array


@jax.default_matmul_precision("highest")
def follow(
    model: IndividualGrowth, noise: Noise, ages: Array, log_weights: Array, seen: Array
) -> Followed:
    """Padding repeats the last age."""
    elapsed = model._elapsed(ages)

    def step(belief: Belief, row: tuple[Array, ...]) -> tuple[Belief, tuple[Array, ...]]:
        before, now, log_weight, real = row
        prediction = _predict(model, noise, belief, before, now)
        after, density = _update(prediction, log_weight)
        kept = jax.tree.map(lambda new, old: jnp.where(real, new, old), after, belief)
        score = _score(*jax.lax.stop_gradient((prediction, log_weight)))
        return kept, (jnp.where(real, density - log_weight, 0), score)

    rows: tuple[Array, ...] = jnp.append(0, elapsed[:-1]), elapsed, log_weights, seen
    start = Belief._make([jnp.zeros(())] * 5)
    belief, found = jax.lax.scan(step, start, rows)
    densities, scores = found
    return Followed(belief, densities.sum(), scores)


class Forecast(NamedTuple):
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@program
@jax.default_matmul_precision("highest")
def _forecast(
    model: IndividualGrowth, ages: Any, logs: Any, seen: Any, at: Any, levels: Any
) -> Array:
    def noise(span: Array) -> Cells:
        return smooth_cells(model.environment, span, 96)

    belief = follow(model, noise, ages, logs, seen).belief

    def quantiles(age: Array) -> Array:
        ahead = _predict(model, noise, belief, model._elapsed(ages[-1]), model._elapsed(age))
        chance = jax.nn.softmax(ahead.log_chance)
        spread = jnp.sqrt(ahead.variance)

        def excess(y: Array) -> Array:
            return ndtr((y[:, None] - ahead.mean) / spread) @ chance - levels

        centre = chance @ ahead.mean
        return jnp.exp(rising_root(excess, jnp.full(3, centre - 20), centre + 20))

    return jax.vmap(quantiles, out_axes=1)(at)


@in_float64
def forecast(
    model: IndividualGrowth, age: ArrayLike, mass: ArrayLike, at: ArrayLike, *, level: float = 0.9
) -> Forecast:
    """What one fish will be recorded as weighing at later ages, given its past weighings.

    The interval holds the fish's own uncertainty and the measurement error, with the model's
    parameters taken as known.
    """
    age = observations("age", np.atleast_1d(age), above=float(model.t0))
    mass = observations("mass", np.atleast_1d(mass), rows=len(age), above=0)
    later = np.asarray(parameter("at", at))
    if (later < age.max()).any():
        raise InputError(f"Forecasts start from the last weighing, at age {age.max():g}.")
    tail = (1 - float(parameter("level", level, above=0, below=1))) / 2
    order = np.pad(np.argsort(age), (0, -len(age) % 8), mode="edge")
    seen = np.arange(len(order)) < len(age)
    levels = np.array([0.5, tail, 1 - tail])
    found = _forecast(model, age[order], np.log(mass[order]), seen, later.ravel(), levels)
    return Forecast(*np.asarray(found).reshape(3, *later.shape))
