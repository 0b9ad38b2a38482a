"""Following one fish through its weighings.

The hidden state is (ξ, D). From one weighing to the next, the environment's noise is summed over
cells, which keeps its skew, and within a cell the log weight is normal. After each weighing the
state is collapsed to one normal law. Where ln M is curved in ξ, it is replaced by its regression
line about where the weighing puts ξ. That is exact for a lognormal asymptote without
environmental noise, and otherwise an approximation, which the tests hold against brute force.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr, ndtri

from ayujax._numerics import fast_log, polynomial
from ayujax.distributions import Constant, Distribution, LogNormal
from ayujax.stochastic._asymptote import log_mean
from ayujax.stochastic._environments import Cells, Environment
from ayujax.stochastic._model import IndividualGrowth

_DEGREE = 8  # of ln M as a polynomial in ξ
_REACH = 5.0  # and how far that holds, in standard deviations
_REFITS = 3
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


class _Line(NamedTuple):
    """ln M against ξ: its value at ξ's predicted mean, its slope, and the variance left over."""

    level: Array
    slope: Array
    unexplained: Array


def _regression(
    law: Distribution, known: Array, mean: Array, variance: Array
) -> Callable[[Array, Array], _Line]:
    """For a ξ predicted with this mean and variance, the line under any narrower normal law."""
    reach = _REACH * jnp.sqrt(variance + 1e-18)
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    values = log_mean(law, known, mean + reach * nodes, nodes=10)
    powers = np.linalg.inv(np.vander(nodes, increasing=True)) @ values
    chord = (values[-1] - values[0]) / 2

    def line(centre: Array, variance: Array) -> _Line:
        step = jnp.sqrt(3 * jnp.maximum(variance, 0) + 1e-8 * reach**2)
        u = (jnp.stack([centre - step, centre, centre + step]) - mean) / reach
        inside = jnp.clip(u, -1, 1)
        low, middle, high = polynomial(list(powers), inside) + chord * (u - inside)
        slope = (high - low) / (2 * step)
        bend = (low + high - 2 * middle) / 6
        return _Line(middle + bend + slope * (mean - centre), slope, 2 * bend**2)

    return line


def predict(
    model: IndividualGrowth,
    noise: Noise,
    belief: Belief,
    before: Array,
    now: Array,
    log_weight: Array | None = None,
) -> _Prediction:
    """With `log_weight`, it is most accurate near that."""
    span = now - before
    known = model._known(now)
    place, log_chance, width = noise(jnp.maximum(span, 1e-9 * now))
    xi_variance = belief.xi_variance + known - model._known(before)
    depth = belief.depth + model.alpha * span + place
    depth_variance = belief.depth_variance + width**2

    # A Brownian cell with D ≤ 0 has no weight to record. The rest are expanded to second order.
    alive = depth > 1e-6 * model.alpha * now
    safe = jnp.where(alive, depth, 1)
    left = jnp.exp(-safe)
    grown = jnp.where(safe < 1e-4, safe * (1 - safe / 2), 1 - left)
    by_depth = model.p * left / grown
    bend = -by_depth / grown * depth_variance / (2 + 4 * depth_variance / safe**2)
    log_grown = model.p * fast_log(grown) + bend

    def along(line: _Line) -> _Prediction:
        with_xi = line.slope * xi_variance + by_depth * belief.covariance
        with_depth = line.slope * belief.covariance + by_depth * depth_variance
        variance = jnp.maximum(line.slope * with_xi + by_depth * with_depth, 0)
        return _Prediction(
            jnp.where(alive, log_chance, -1e3),
            Belief(belief.xi, depth, xi_variance, depth_variance, belief.covariance),
            line.level + log_grown,
            variance + 2 * bend**2 + line.unexplained + model.measurement**2 + 1e-12,
            with_xi,
            with_depth,
        )

    law = model.asymptote
    if isinstance(law, LogNormal | Constant):
        slope = jnp.asarray(getattr(law, "sigma", 0.0))
        return along(_Line(log_mean(law, known, belief.xi), slope, jnp.zeros(())))
    line = _regression(law, known, belief.xi, xi_variance)
    first = line(jnp.full_like(depth, belief.xi), jnp.full_like(depth, xi_variance))
    if log_weight is None:
        return along(first)

    def refit(_: Array, last: _Line) -> _Line:
        found = along(last)
        gain = found.with_xi / found.variance
        centre = belief.xi + gain * (log_weight - found.mean)
        return line(centre, xi_variance - gain * found.with_xi)

    return along(jax.lax.fori_loop(0, _REFITS, refit, first))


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


def score_in_mixture(chance: Array, z: Array) -> Array:
    """The normal score under a mixture, from that under each part on the first axis."""
    below = jnp.sum(chance * ndtr(z), axis=0)
    above = jnp.sum(chance * ndtr(-z), axis=0)
    nearer = ndtri(jnp.maximum(jnp.minimum(below, above), 1e-300))
    return jnp.where(below < above, nearer, -nearer)


def _score(prediction: _Prediction, log_weight: Array) -> Array:
    z = (log_weight - prediction.mean) / jnp.sqrt(prediction.variance)
    return score_in_mixture(jax.nn.softmax(prediction.log_chance), z)


class Followed(NamedTuple):
    """The belief after a fish's weighings, and the log density and normal score of each."""

    belief: Belief
    log_densities: Array
    scores: Array


@jax.default_matmul_precision("highest")
def follow(
    model: IndividualGrowth, noise: Noise, ages: Array, log_weights: Array, seen: Array
) -> Followed:
    """Padding repeats the last age."""
    elapsed = model._elapsed(ages)

    def step(belief: Belief, row: tuple[Array, ...]) -> tuple[Belief, tuple[Array, ...]]:
        before, now, log_weight, real = row
        prediction = predict(model, noise, belief, before, now, log_weight)
        after, density = _update(prediction, log_weight)
        kept = jax.tree.map(lambda new, old: jnp.where(real, new, old), after, belief)
        score = _score(*jax.lax.stop_gradient((prediction, log_weight)))
        return kept, (jnp.where(real, density - log_weight, 0), score)

    rows: tuple[Array, ...] = jnp.append(0, elapsed[:-1]), elapsed, log_weights, seen
    start = Belief._make([jnp.zeros(())] * 5)
    belief, found = jax.lax.scan(step, start, rows)
    return Followed(belief, *found)
