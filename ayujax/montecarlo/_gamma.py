"""Exact gamma variates from the counter-based generator, differentiable in the shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._numerics import fast_log
from ayujax.montecarlo._random import normal, uniform, words

_ATTEMPTS = 256  # streams set aside for one draw; each attempt succeeds at least 95% of the time
_LARGE = 1e4


@jax.custom_jvp
def _from_accepted(shape: Array, z: Array) -> Array:
    d = shape - 1 / 3
    return d * (1 + z * lax.rsqrt(9 * d)) ** 3


@_from_accepted.defjvp
def _implicit_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    # Acceptance depends on the shape, so the formula's own derivative is biased: hold the
    # quantile still instead. For a large shape that series is long, and the two agree to 1e-10.
    shape, z = primals
    draw, large = _from_accepted(shape, z), shape > _LARGE
    ratio = draw / (shape - 1 / 3)
    explicit = (ratio + jnp.cbrt(ratio) ** 2) / 2
    implicit = lax.random_gamma_grad(jnp.where(large, 1, shape), jnp.where(large, 1, draw))
    return draw, jnp.where(large, explicit, implicit) * tangents[0]


def log_gamma(key: Array, path: Array, step: Any, stream: int, shape: Array) -> Array:
    """The logarithm of a Gamma(shape, 1) draw for each path (Marsaglia and Tsang 2000)."""
    shape = jnp.broadcast_to(shape, path.shape)
    first = np.uint32((stream + 1) * _ATTEMPTS)
    raised = jnp.where(shape < 1, shape + 1, shape)
    d = lax.stop_gradient(raised) - 1 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, kept, done = state
        for_normal, for_test = words(key, path, step, first + number)
        z = normal(for_normal, d.dtype)
        e = z * lax.rsqrt(9 * d)
        # z²/2 + d − dv + d ln v with v = (1 + e)³; by its series where the terms would cancel.
        series = 3 * e**4 * (-1 / 4 + e * (1 / 5 - e / 6))
        exact = 3 * fast_log(jnp.maximum(1 + e, 1e-30)) - e * (3 - e * (1.5 - e))
        bound = d * jnp.where(jnp.abs(e) < 0.01, series, exact)
        accept = (e > -1) & (fast_log(uniform(for_test, d.dtype)) <= bound)
        return number + 1, jnp.where(done, kept, z), done | accept

    start = jnp.ones((), np.uint32), jnp.zeros_like(d), jnp.zeros(d.shape, bool)
    _, z, _ = lax.while_loop(lambda s: (s[0] < _ATTEMPTS) & ~s[2].all(), attempt, start)
    boost = fast_log(uniform(words(key, path, step, first)[0], d.dtype)) / jnp.minimum(shape, 1)
    return fast_log(_from_accepted(raised, z)) + jnp.where(shape < 1, boost, 0)
