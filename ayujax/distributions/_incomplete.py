"""The gamma law's tails and quantile, in terms of u = ln(X/α) for a unit scale.

JAX has no gamma quantile, and its incomplete gamma function has no second derivative in the shape.
Here a tail is the density times a fixed quadrature, which has derivatives of every order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ayujax._jax._programs import program
from ayujax._jax._promotion import as_float, standard_promotion
from ayujax._math._numerics import exprel2, gamma_normaliser, gauss_legendre, normal_tail


def log_density_of_log(alpha: Array, u: Array) -> Array:
    """Return the log density of u = ln(X/α), where X is gamma with shape α and scale 1."""
    return gamma_normaliser(alpha) - alpha * u * (u * exprel2(u))


def _tail_over_density(alpha: Array, u: Array, upper: Array) -> Array:
    """Return the tail's probability on the side away from the mode, over the density of u."""
    depth, order = (40, 40) if u.dtype == jnp.float64 else (20, 20)
    x = alpha * jnp.exp(u)
    side = jnp.where(upper, 1, -1).astype(u.dtype)
    slope = side * alpha * jnp.expm1(u)

    # At a distance w the density has fallen by the exponent slope·w + x·(e^(±w) − 1 ∓ w).
    budget = depth / x
    by_curvature = budget + jnp.sqrt(2 * budget)
    reach = jnp.minimum(
        depth / jnp.abs(slope), jnp.where(upper, jnp.log1p(by_curvature), by_curvature)
    )
    stretch = lax.stop_gradient(jnp.log1p(reach))

    def add(total: Array, node: Array) -> tuple[Array, None]:
        w = jnp.expm1(stretch * node[0])
        fall = slope * w + x * w * w * exprel2(side * w)
        return total + node[1] * (1 + w) * jnp.exp(-fall), None

    rule = jnp.asarray(np.stack(gauss_legendre(1, order), axis=1), u.dtype)
    return stretch * lax.scan(add, jnp.zeros_like(x), rule)[0]


@program
def _log_tail(alpha: Array, u: Array, upper: Array) -> tuple[Array, Array]:
    """Return ln of the upper or lower tail's probability, and that tail over the density of u."""
    u = jnp.minimum(u, np.log(jnp.finfo(u.dtype).max) / 2)
    log_density = log_density_of_log(alpha, u)
    ratio = _tail_over_density(alpha, u, u > 0)
    log_outer = log_density + jnp.log(ratio)
    outer = upper == (u > 0)
    rest = -jnp.expm1(log_outer)
    inner_ratio = rest * jnp.exp(-jnp.where(outer, 0, log_density))
    return jnp.where(outer, log_outer, jnp.log(rest)), jnp.where(outer, ratio, inner_ratio)


def _broadcast_floats(*values: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(*map(as_float, values))
    return [value.astype(dtype) for value in jnp.broadcast_arrays(*values)]


@program
def tails(alpha: Array, u: Array) -> tuple[Array, Array]:
    """Return the probabilities below and above u."""
    alpha, u = _broadcast_floats(alpha, u)
    log_outer, _ = _log_tail(alpha, jnp.maximum(u, -1e4), u > 0)
    outer = jnp.exp(log_outer)
    inner = -jnp.expm1(log_outer)
    return jnp.where(u > 0, inner, outer), jnp.where(u > 0, outer, inner)


@jax.custom_jvp
def _root(alpha: Array, target: Array, upper: Array, start: Array) -> Array:
    """Find the u at which ln of a tail is `target`, by Newton's method on that concave function."""
    precision = jnp.finfo(start.dtype).eps ** 0.6

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, u, _ = state
        log_tail, ratio = _log_tail(alpha, u, upper)
        step = jnp.clip(jnp.where(upper, ratio, -ratio) * (log_tail - target), -2, 2)
        scale = jnp.maximum(jnp.abs(u), lax.rsqrt(alpha))
        return count + 1, u + step, jnp.abs(step) > precision * scale

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < 60) & state[2].any()

    first = jnp.zeros_like(start, np.int32, ()), start, jnp.ones_like(start, bool)
    _, u, moving = lax.while_loop(unfinished, improve, first)
    return jnp.where(moving, jnp.nan, u)


@_root.defjvp
@standard_promotion()
def _root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    alpha, _, upper, _ = primals
    u = _root(*primals)
    ones = jnp.ones_like(alpha)
    (_, ratio), (by_alpha, _) = jax.jvp(lambda a: _log_tail(a, u, upper), (alpha,), (ones,))
    return u, jnp.where(upper, ratio, -ratio) * (by_alpha * tangents[0] - tangents[1])


@program
def log_quantile(alpha: Array, z: Array) -> Array:
    """Return the quantile of u at a normal score z."""
    alpha, z = _broadcast_floats(alpha, z)
    upper = z > 0
    tail = normal_tail(z)
    log_below = jnp.where(upper, jnp.log1p(-tail), jnp.log(tail))
    # The first is exact as X → 0, and never too large. The second is Wilson and Hilferty's.
    small = (log_below + gammaln(alpha + 1)) / alpha - jnp.log(alpha)
    cube = z / (3 * jnp.sqrt(alpha)) - 1 / (9 * alpha)
    start = lax.stop_gradient(jnp.maximum(small, 3 * jnp.log1p(jnp.maximum(cube, -1))))
    return _root(alpha, jnp.log(tail), upper, start)
