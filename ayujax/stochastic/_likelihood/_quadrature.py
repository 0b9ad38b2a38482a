"""The mean of a likelihood over a fish's unknown age, however narrow its peak."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_NODES = 32
_REACH = 7.0  # in standard deviations of the prior
_NEGLIGIBLE = 15.0  # below the peak, in log density
_NARROWINGS = 2


class Quadrature(NamedTuple):
    """A rule by which Σ exp(log_weight + f(score)) is the mean of exp(f) for a normal score."""

    score: Array
    log_weight: Array


def _evenly(ends: Array) -> Quadrature:
    step = (ends[1] - ends[0]) / _NODES
    score = ends[0] + step * (jnp.arange(_NODES) + 0.5)
    return Quadrature(score, jnp.log(step / math.sqrt(2 * math.pi)) - score**2 / 2)


def rule_around(log_likelihood: Callable[[Array], Array]) -> Quadrature:
    """Return the midpoint rule, narrowed to where the integrand is not negligible.

    `log_likelihood` takes an array of scores. No derivative should pass through it.
    """

    def narrow(_: Array, ends: Array) -> Array:
        score, log_weight = _evenly(ends)
        log_integrand = log_weight + log_likelihood(score)
        matters = log_integrand >= log_integrand.max() - _NEGLIGIBLE
        step = score[1] - score[0]
        lowest = jnp.where(matters, score, jnp.inf).min()
        highest = jnp.where(matters, score, -jnp.inf).max()
        return jnp.stack([lowest - step, highest + step])

    ends = jax.lax.fori_loop(0, _NARROWINGS, narrow, jnp.array([-_REACH, _REACH]))
    return _evenly(jax.lax.stop_gradient(ends))
