"""Following one fish through its weighings.

The hidden state is (ξ, D). From one weighing to the next, the environment's noise is summed over
cells, which keeps its skew, and within a cell the log weight is normal. Where ln M is curved in ξ,
ξ is summed over nodes as well. After each weighing the state is collapsed to one normal law; with
compound Poisson noise, to one for no jump and one for each of three sizes of jump. That is exact
for a lognormal asymptote without environmental noise. `_accuracy.py` measures the error otherwise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr, ndtri

from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import dot
from ayujax.distributions import Constant, LogNormal
from ayujax.stochastic._models._asymptote import LogMeanCurve, LogMeanLine, log_mean, normal_rule
from ayujax.stochastic._models._environments import CompoundPoisson, Environment, NoiseCells
from ayujax.stochastic._models._growth import IndividualGrowth

_REFITS = 2
_NODES = 7
_PARTS = np.array([0.01, 0.15, 0.28])  # where compound Poisson cells are cut, as shares of them
Noise = Callable[[Array], NoiseCells]


class Belief(NamedTuple):
    """Means, variances and the covariance of ξ and D. Each may have an axis of cells."""

    xi: Array
    depth: Array
    xi_variance: Array
    depth_variance: Array
    covariance: Array


def smooth_cells(environment: Environment, span: Array, cells: int) -> NoiseCells:
    """Cells as a mixture of overlapping normals with the noise's exact mean and variance."""
    place, log_chance, width = fusion_barrier(environment._cells(span, cells))
    log_chance = log_chance - logsumexp(log_chance)
    chance = jnp.exp(log_chance)
    width = 0.6 * width
    mean, variance = (span * rate for rate in environment._cumulants())
    offset = place - dot(chance, place)
    stretch = jnp.sqrt((variance + 1e-30) / (dot(chance, offset**2 + width**2) + 1e-30))
    return NoiseCells(mean + stretch * offset, log_chance, stretch * width)


class _Prediction(NamedTuple):
    """By cell: the state, and the log weight's mean, variance and covariances with ξ and D."""

    log_chance: Array
    state: Belief
    mean: Array
    variance: Array
    with_xi: Array
    with_depth: Array
    by_node: Any = None  # the same for each cell and node of ξ, if that is needed near a weighing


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
    place, log_chance, width = fusion_barrier(noise(jnp.maximum(span, 1e-9 * now)))
    xi_variance = belief.xi_variance + (known - model._known(before)) + 1e-18
    depth = belief.depth + model.alpha * span + place
    depth_variance = belief.depth_variance + width**2

    # A Brownian cell with D ≤ 0 has no weight to record. The rest are expanded to second order.
    alive = depth > 1e-6 * model.alpha * now
    safe = jnp.where(alive, depth, 1)
    left = jnp.exp(-safe)
    grown = jnp.where(safe < 1e-4, safe * (1 - safe / 2), 1 - left)
    by_depth = model.p * left / grown
    bend = -by_depth / grown * depth_variance / (2 + 4 * depth_variance / safe**2)
    log_grown = model.p * fusion_barrier(fast_log(grown)) + bend

    def along(line: LogMeanLine) -> _Prediction:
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
        return along(LogMeanLine(log_mean(law, known, belief.xi), slope, jnp.zeros(())))
    curve = LogMeanCurve.about(law, known, belief.xi, xi_variance)
    first = curve.line(jnp.full_like(depth, belief.xi), jnp.full_like(depth, xi_variance))
    if log_weight is None:
        return along(first)

    def weighed(line: LogMeanLine) -> tuple[Array, Array]:
        """The mean and variance of ξ given the weighing."""
        found = along(line)
        gain = found.with_xi / found.variance
        variance = jnp.maximum(xi_variance - gain * found.with_xi, 1e-9 * xi_variance)
        return belief.xi + gain * (log_weight - found.mean), variance

    line = jax.lax.fori_loop(0, _REFITS, lambda _, line: curve.line(*weighed(line)), first)
    centre, variance = weighed(line)
    z, weights = (column[:, None] for column in normal_rule(_NODES))
    xi = centre + jnp.sqrt(variance) * z
    log_ratio = fast_log(variance / xi_variance) + z**2 - (xi - belief.xi) ** 2 / xi_variance
    shift = belief.covariance / xi_variance * (xi - belief.xi)
    rest = jnp.maximum(depth_variance - belief.covariance**2 / xi_variance, 0)
    straight = along(line)
    zero = jnp.zeros(())
    by_node = _Prediction(
        straight.log_chance + np.log(weights) + log_ratio / 2,
        Belief(xi, depth + shift, zero, rest, zero),
        curve(xi) + log_grown + by_depth * shift,
        by_depth**2 * rest + 2 * bend**2 + model.measurement**2 + 1e-12,
        zero,
        by_depth * rest,
    )
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, xi.shape).T.ravel(), by_node)
    return straight._replace(by_node=flat)


def _collapsed(states: Belief, log_height: Array) -> tuple[Belief, Array]:
    """One normal law with the moments of a mixture, and the mixture's total height."""
    total = logsumexp(log_height)
    chance = jnp.exp(log_height - total)
    xi = states.xi - dot(chance, states.xi)
    depth = states.depth - dot(chance, states.depth)
    belief = Belief(
        dot(chance, states.xi),
        dot(chance, states.depth),
        dot(chance, states.xi_variance + xi**2),
        dot(chance, states.depth_variance + depth**2),
        dot(chance, states.covariance + xi * depth),
    )
    return belief, total


def _update(prediction: _Prediction, log_weight: Array) -> tuple[Belief, Array]:
    """Each cell's state given the weighing, and its log height."""
    log_chance, state, mean, variance, with_xi, with_depth, _ = fusion_barrier(
        prediction.by_node or prediction
    )
    precision = 1 / variance
    pull = (log_weight - mean) * precision
    states = Belief(
        state.xi + with_xi * pull,
        state.depth + with_depth * pull,
        state.xi_variance - with_xi**2 * precision,
        state.depth_variance - with_depth**2 * precision,
        state.covariance - with_xi * with_depth * precision,
    )
    log_spread = fusion_barrier(fast_log(2 * np.pi * variance))
    return fusion_barrier((states, log_chance - (log_spread + pull * (log_weight - mean)) / 2))


def score_in_mixture(chance: Array, z: Array) -> Array:
    """The normal score under a mixture, from that under each part on the first axis."""
    below = jnp.sum(chance * ndtr(z), axis=0)
    above = jnp.sum(chance * ndtr(-z), axis=0)
    nearer = ndtri(jnp.maximum(jnp.minimum(below, above), 1e-300))
    return jnp.where(below < above, nearer, -nearer)


def _score(prediction: _Prediction, log_weight: Array) -> Array:
    z = (log_weight - prediction.mean) / jnp.sqrt(prediction.variance)
    return score_in_mixture(jax.nn.softmax(prediction.log_chance.ravel()), z.ravel())


class _Visit(NamedTuple):
    before: Array
    now: Array
    log_weight: Array


class Filtered(NamedTuple):
    """The belief after a fish's weighings, and the log density and normal score of each."""

    belief: Belief
    log_densities: Array
    scores: Array


def follow(
    model: IndividualGrowth, noise: Noise, ages: Array, log_weights: Array, seen: Array
) -> Filtered:
    """Padding repeats the last age."""
    elapsed = model._elapsed(ages)
    parts = len(_PARTS) + 1

    def whole(belief: Belief, visit: _Visit) -> tuple[Belief, _Prediction, Array]:
        prediction = predict(model, noise, belief, *visit)
        after, density = _collapsed(*_update(prediction, visit.log_weight))
        return after, prediction, density

    def in_parts(state: tuple[Belief, Array], visit: _Visit) -> tuple[Any, _Prediction, Array]:
        beliefs, log_chance = state
        prediction = jax.vmap(lambda belief: predict(model, noise, belief, *visit))(beliefs)
        states, height = jax.vmap(_update, (0, None))(prediction, visit.log_weight)
        height = height + log_chance[:, None]
        prediction = prediction._replace(log_chance=prediction.log_chance + log_chance[:, None])
        cells = prediction.mean.shape[1]
        kind = np.digitize(np.arange(cells) / cells, _PARTS).repeat(height.shape[1] // cells)
        heights = jnp.where(kind == np.arange(parts)[:, None, None], height, -1e30)
        heights = heights.reshape(parts, -1)
        after, totals = jax.vmap(_collapsed, (None, 0))(jax.tree.map(jnp.ravel, states), heights)
        density = logsumexp(totals)
        return (after, totals - density), prediction, density

    parted = isinstance(model.environment, CompoundPoisson)
    advance: Any = in_parts if parted else whole

    def step(state: Any, row: tuple[_Visit, Array]) -> tuple[Any, tuple[Array, Array]]:
        visit, real = row
        after, prediction, density = advance(state, visit)
        kept = jax.tree.map(lambda new, old: jnp.where(real, new, old), after, state)
        score = _score(*jax.lax.stop_gradient((prediction, visit.log_weight)))
        return kept, (jnp.where(real, density - visit.log_weight, 0), score)

    rows = _Visit(jnp.append(0, elapsed[:-1]), elapsed, log_weights), seen
    start: Any = Belief._make([jnp.zeros(())] * 5)
    if parted:
        start = Belief._make([jnp.zeros(parts)] * 5), jnp.full(parts, -np.log(parts), float)
    # Doing a step again for its gradient is three times as fast as storing all of its cells.
    last, found = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, rows)
    return Filtered(_collapsed(*last)[0] if parted else last, *found)
