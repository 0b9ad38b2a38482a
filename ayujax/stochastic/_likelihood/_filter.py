"""A Gaussian-sum filter, which follows one fish through its weighings.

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
from ayujax._math._numerics import dot, normal_rule
from ayujax.distributions import Constant, LogNormal
from ayujax.stochastic._models._asymptote import LogMeanCurve, LogMeanLine, log_mean
from ayujax.stochastic._models._environments import CompoundPoisson, Environment, NoiseCells
from ayujax.stochastic._models._growth import IndividualGrowth

_REFITS = 2
_NODES = 7
_PARTS = np.array([0.01, 0.15, 0.28])  # where compound Poisson cells are cut, as shares of them
Noise = Callable[[Array], NoiseCells]


class GaussianState(NamedTuple):
    """A normal law of the hidden state: the means, variances and covariance of ξ and D.

    Each field may have an axis of cells.
    """

    xi: Array
    exponent: Array
    xi_variance: Array
    exponent_variance: Array
    covariance: Array


def smooth_cells(environment: Environment, span: Array, cells: int) -> NoiseCells:
    """Return the noise over a span as a mixture of normals, with its exact mean and variance."""
    place, log_chance, width = fusion_barrier(environment._cells(span, cells))
    log_chance = log_chance - logsumexp(log_chance)
    chance = jnp.exp(log_chance)
    width = 0.6 * width
    mean, variance = (span * rate for rate in environment._cumulants())
    offset = place - dot(chance, place)
    stretch = jnp.sqrt((variance + 1e-30) / (dot(chance, offset**2 + width**2) + 1e-30))
    return NoiseCells(mean + stretch * offset, log_chance, stretch * width)


class Prediction(NamedTuple):
    """The state in each cell, and the log weight's mean, variance and covariances with ξ and D."""

    log_chance: Array
    state: GaussianState
    mean: Array
    variance: Array
    with_xi: Array
    with_exponent: Array
    by_node: "Prediction | None" = None  # the same for each cell and node of ξ, near a weighing


def predict(
    model: IndividualGrowth,
    noise: Noise,
    prior: GaussianState,
    before: Array,
    now: Array,
    log_weight: Array | None = None,
) -> Prediction:
    """Move the state on from the elapsed time `before` to `now`, and predict the log weight.

    If the recorded `log_weight` is given, the prediction is made most accurate near it.
    """
    span = now - before
    known = model._revealed(now)
    place, log_chance, width = fusion_barrier(noise(jnp.maximum(span, 1e-9 * now)))
    xi_variance = prior.xi_variance + (known - model._revealed(before)) + 1e-18
    exponent = prior.exponent + model.alpha * span + place
    exponent_variance = prior.exponent_variance + width**2

    # A Brownian cell with D ≤ 0 has no weight to record. The rest are expanded to second order.
    alive = exponent > 1e-6 * model.alpha * now
    safe = jnp.where(alive, exponent, 1)
    left = jnp.exp(-safe)
    grown = jnp.where(safe < 1e-4, safe * (1 - safe / 2), 1 - left)
    by_exponent = model.p * left / grown
    second_order = -by_exponent / grown * exponent_variance / (2 + 4 * exponent_variance / safe**2)
    log_grown = model.p * fusion_barrier(fast_log(grown)) + second_order

    def along(line: LogMeanLine) -> Prediction:
        with_xi = line.slope * xi_variance + by_exponent * prior.covariance
        with_exponent = line.slope * prior.covariance + by_exponent * exponent_variance
        variance = jnp.maximum(line.slope * with_xi + by_exponent * with_exponent, 0)
        return Prediction(
            jnp.where(alive, log_chance, -1e3),
            GaussianState(prior.xi, exponent, xi_variance, exponent_variance, prior.covariance),
            line.level + log_grown,
            variance + 2 * second_order**2 + line.unexplained + model.measurement**2 + 1e-12,
            with_xi,
            with_exponent,
        )

    law = model.asymptote
    if isinstance(law, LogNormal | Constant):
        slope = jnp.asarray(getattr(law, "sigma", 0.0))
        return along(LogMeanLine(log_mean(law, known, prior.xi), slope, jnp.zeros(())))
    curve = LogMeanCurve.about(law, known, prior.xi, xi_variance)
    first = curve.line(jnp.full_like(exponent, prior.xi), jnp.full_like(exponent, xi_variance))
    if log_weight is None:
        return along(first)

    def weighed(line: LogMeanLine) -> tuple[Array, Array]:
        """Return the mean and variance of ξ given the weighing."""
        found = along(line)
        gain = found.with_xi / found.variance
        variance = jnp.maximum(xi_variance - gain * found.with_xi, 1e-9 * xi_variance)
        return prior.xi + gain * (log_weight - found.mean), variance

    line = jax.lax.fori_loop(0, _REFITS, lambda _, line: curve.line(*weighed(line)), first)
    centre, variance = weighed(line)
    z, weights = (column[:, None] for column in normal_rule(_NODES))
    xi = centre + jnp.sqrt(variance) * z
    log_ratio = fast_log(variance / xi_variance) + z**2 - (xi - prior.xi) ** 2 / xi_variance
    shift = prior.covariance / xi_variance * (xi - prior.xi)
    rest = jnp.maximum(exponent_variance - prior.covariance**2 / xi_variance, 0)
    straight = along(line)
    zero = jnp.zeros(())
    by_node = Prediction(
        straight.log_chance + np.log(weights) + log_ratio / 2,
        GaussianState(xi, exponent + shift, zero, rest, zero),
        curve(xi) + log_grown + by_exponent * shift,
        by_exponent**2 * rest + 2 * second_order**2 + model.measurement**2 + 1e-12,
        zero,
        by_exponent * rest,
    )
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, xi.shape).T.ravel(), by_node)
    return straight._replace(by_node=flat)


def _collapsed(states: GaussianState, log_mass: Array) -> tuple[GaussianState, Array]:
    """Return the normal law with the moments of a mixture, and ln of the mixture's total mass."""
    total = logsumexp(log_mass)
    chance = jnp.exp(log_mass - total)
    xi = states.xi - dot(chance, states.xi)
    exponent = states.exponent - dot(chance, states.exponent)
    matched = GaussianState(
        dot(chance, states.xi),
        dot(chance, states.exponent),
        dot(chance, states.xi_variance + xi**2),
        dot(chance, states.exponent_variance + exponent**2),
        dot(chance, states.covariance + xi * exponent),
    )
    return matched, total


def _update(prediction: Prediction, log_weight: Array) -> tuple[GaussianState, Array]:
    """Return each cell's state given the weighing, and ln of its chance times its likelihood."""
    log_chance, state, mean, variance, with_xi, with_exponent, _ = fusion_barrier(
        prediction.by_node or prediction
    )
    precision = 1 / variance
    scaled_innovation = (log_weight - mean) * precision
    states = GaussianState(
        state.xi + with_xi * scaled_innovation,
        state.exponent + with_exponent * scaled_innovation,
        state.xi_variance - with_xi**2 * precision,
        state.exponent_variance - with_exponent**2 * precision,
        state.covariance - with_xi * with_exponent * precision,
    )
    log_spread = fusion_barrier(fast_log(2 * np.pi * variance))
    return fusion_barrier(
        (states, log_chance - (log_spread + scaled_innovation * (log_weight - mean)) / 2)
    )


def score_in_mixture(chance: Array, z: Array) -> Array:
    """Return the normal score under a mixture, from the score under each part on the first axis."""
    below = jnp.sum(chance * ndtr(z), axis=0)
    above = jnp.sum(chance * ndtr(-z), axis=0)
    nearer = ndtri(jnp.maximum(jnp.minimum(below, above), 1e-300))
    return jnp.where(below < above, nearer, -nearer)


def _score(prediction: Prediction, log_weight: Array) -> Array:
    z = (log_weight - prediction.mean) / jnp.sqrt(prediction.variance)
    return score_in_mixture(jax.nn.softmax(prediction.log_chance.ravel()), z.ravel())


class _Visit(NamedTuple):
    before: Array
    now: Array
    log_weight: Array


class Filtered(NamedTuple):
    """The state after a fish's last weighing, and the log density and normal score of each one."""

    state: GaussianState
    log_densities: Array
    scores: Array


def run_filter(
    model: IndividualGrowth, noise: Noise, ages: Array, log_weights: Array, seen: Array
) -> Filtered:
    """Filter one fish's weighings. Those that are not `seen` are padding, at its last age."""
    elapsed = model._elapsed(ages)
    parts = len(_PARTS) + 1

    def whole(prior: GaussianState, visit: _Visit) -> tuple[GaussianState, Prediction, Array]:
        prediction = predict(model, noise, prior, *visit)
        after, density = _collapsed(*_update(prediction, visit.log_weight))
        return after, prediction, density

    def in_parts(
        state: tuple[GaussianState, Array], visit: _Visit
    ) -> tuple[tuple[GaussianState, Array], Prediction, Array]:
        priors, log_chance = state
        prediction = jax.vmap(lambda prior: predict(model, noise, prior, *visit))(priors)
        states, log_mass = jax.vmap(_update, (0, None))(prediction, visit.log_weight)
        log_mass = log_mass + log_chance[:, None]
        prediction = prediction._replace(log_chance=prediction.log_chance + log_chance[:, None])
        cells = prediction.mean.shape[1]
        kind = np.digitize(np.arange(cells) / cells, _PARTS).repeat(log_mass.shape[1] // cells)
        log_masses = jnp.where(kind == np.arange(parts)[:, None, None], log_mass, -1e30)
        log_masses = log_masses.reshape(parts, -1)
        after, totals = jax.vmap(_collapsed, (None, 0))(jax.tree.map(jnp.ravel, states), log_masses)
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
    start: Any = GaussianState._make([jnp.zeros(())] * 5)
    if parted:
        start = GaussianState._make([jnp.zeros(parts)] * 5), jnp.full(parts, -np.log(parts), float)
    # Doing a step again for its gradient is three times as fast as storing all of its cells.
    last, found = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, rows)
    return Filtered(_collapsed(*last)[0] if parted else last, *found)
