"""Exact gamma variates from the counter-based generator, differentiable in the shape."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ayujax._jax._devices import varying_with
from ayujax._jax._tricks._elementary import fast_log
from ayujax._jax._tricks._pathwise import differentiable_to, follows
from ayujax.montecarlo._random._variates import normal, uniform, words

_ATTEMPTS = 256  # streams set aside for one draw; each attempt succeeds at least 95% of the time
_LARGE = 1e4
_FIRST_ONLY = (
    "Only first derivatives are offered through gamma, beta and compound Poisson draws, in their "
    "shape or rate. Differentiate the model's moments, or take finite differences of the gradient "
    "with one key."
)


def _gamma_slope(draw: Array, shape: Array) -> tuple[Array]:
    # Acceptance depends on the shape, so the formula's own derivative is biased: hold the
    # quantile still instead. For a large shape that series is long, and the two agree to 1e-10.
    large = shape > _LARGE
    ratio = draw / (shape - 1 / 3)
    explicit = (ratio + jnp.cbrt(ratio) ** 2) / 2
    implicit = lax.random_gamma_grad(jnp.where(large, 1, shape), jnp.where(large, 1, draw))
    return (jnp.where(large, explicit, implicit),)


def log_gamma(key: Array, path: Array, step: ArrayLike, stream: int, shape: Array) -> Array:
    """Return the logarithm of a Gamma(shape, 1) draw for each path (Marsaglia and Tsang 2000)."""
    shape = jnp.broadcast_to(differentiable_to(1, jnp.asarray(shape), _FIRST_ONLY), path.shape)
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
    start = varying_with(start, key, path)
    _, z, _ = lax.while_loop(lambda s: (s[0] < _ATTEMPTS) & ~s[2].all(), attempt, start)
    boost = fast_log(uniform(words(key, path, step, first)[0], d.dtype)) / jnp.minimum(shape, 1)
    draw = follows(d * (1 + z * lax.rsqrt(9 * d)) ** 3, _gamma_slope, raised)
    return fast_log(draw) + jnp.where(shape < 1, boost, 0)


def _poisson(u: Array, mean: Array) -> Array:
    """Invert the Poisson law at u, from 8 standard deviations below the paths' one mean."""
    first = jnp.floor(jnp.maximum(mean - 8 * jnp.sqrt(mean), 0))
    last = mean + 8 * jnp.sqrt(mean) + 20
    chance = jnp.exp(jax.scipy.stats.poisson.logpmf(first, mean))

    def climb(state: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        n, chance, below, count = state
        chance = chance * mean / (n + 1)
        return n + 1, chance, below + chance, count + (u > below)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < last) & (u > state[2]).any()

    start = varying_with((first, chance, chance, first + jnp.zeros_like(u)), u)
    return lax.while_loop(unfinished, climb, start)[3]


def _compound_slope(draw: Array, mean: Array) -> tuple[Array]:
    # The count has no derivative, but the sum's quantile is continuous in the mean, with the
    # slope √(x/λ)·I₀/I₁ at 2√(λx). That jumps where x leaves 0, so there is no second derivative.
    x = jnp.where(draw > 0, draw, 1)
    rate = jnp.maximum(mean, 1e-30)
    argument = 2 * jnp.sqrt(rate * x)
    slope = jnp.sqrt(x / rate) * lax.bessel_i0e(argument) / lax.bessel_i1e(argument)
    return (jnp.where(draw > 0, slope, 0),)


def compound_poisson(key: Array, path: Array, step: ArrayLike, stream: int, mean: Array) -> Array:
    """Return the sum of a Poisson number of unit exponentials, for each path."""
    u = uniform(words(key, path, step, stream)[0], mean.dtype)
    count = _poisson(u, lax.stop_gradient(mean))
    size = jnp.exp(log_gamma(key, path, step, stream, jnp.maximum(count, 1)))
    mean = differentiable_to(1, mean, _FIRST_ONLY)
    return follows(jnp.where(count > 0, size, 0), _compound_slope, mean)
