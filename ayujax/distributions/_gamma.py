"""The gamma and inverse gamma laws, and the gamma quantile that JAX lacks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc, gammaincc, gammaln, log_ndtr
from jax.typing import ArrayLike

from ayujax._checks import parameter
from ayujax._numerics import gamma_normaliser
from ayujax.distributions._base import Distribution
from ayujax.fitting._saving import saved_as


def _log_density_of_log(alpha: Array, log_x: Array) -> Array:
    """Of ln X, for a unit scale."""
    u = log_x - jnp.log(alpha)
    return gamma_normaliser(alpha) - alpha * (jnp.expm1(u) - u)


def _nearer_tail(alpha: Array, log_x: Array, upper: Array) -> Array:
    x = jnp.exp(log_x)
    return jnp.where(upper, gammaincc(alpha, x), gammainc(alpha, x))


@jax.custom_jvp
def _log_quantile(alpha: Array, z: Array) -> Array:
    """Newton's method on the logarithm of the nearer tail, which is concave in ln x."""
    upper, target = z > 0, log_ndtr(-jnp.abs(z))
    small = (log_ndtr(z) + gammaln(alpha + 1)) / alpha  # exact as x → 0, and never too large
    cube = 1 - 1 / (9 * alpha) + z / (3 * jnp.sqrt(alpha))  # Wilson and Hilferty
    start = jnp.maximum(small, jnp.log(alpha) + 3 * jnp.log(jnp.maximum(cube, 0)))
    precision = jnp.finfo(z.dtype).eps

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, log_x, _ = state
        tail = jnp.log(_nearer_tail(alpha, log_x, upper))
        step = (tail - target) * jnp.exp(tail - _log_density_of_log(alpha, log_x))
        step = jnp.clip(jnp.nan_to_num(jnp.where(upper, step, -step)), -1, 1)
        return count + 1, log_x + step, jnp.abs(step).max()

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < 40) & (state[2] > precision**0.6)

    solved = jax.lax.while_loop(unfinished, improve, (jnp.array(0), start, jnp.ones((), z.dtype)))[
        1
    ]
    return jnp.where(small < jnp.log(precision), small, solved)


@_log_quantile.defjvp
def _log_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    alpha, z = primals
    log_x = _log_quantile(alpha, z)
    tiny = log_x < jnp.log(jnp.finfo(z.dtype).eps)
    density = _log_density_of_log(alpha, log_x)
    by_z = jnp.exp(jax.scipy.stats.norm.logpdf(z) - density)
    x = jnp.exp(jnp.where(tiny, 0, log_x))
    in_limit = (jax.scipy.special.digamma(alpha + 1) - log_x) / alpha
    by_alpha = jnp.where(tiny, in_limit, jax.lax.random_gamma_grad(alpha, x) / x)
    return log_x, by_alpha * tangents[0] + by_z * tangents[1]


@jax.jit
def log_gamma_quantile(alpha: Array, z: Array) -> Array:
    dtype = jnp.result_type(alpha, z)
    return _log_quantile(*(v.astype(dtype) for v in jnp.broadcast_arrays(alpha, z)))


class _ShapeAndScale(Distribution):
    alpha: Array
    beta: Array

    _positive = ("alpha", "beta")

    def __init__(self, alpha: ArrayLike, beta: ArrayLike) -> None:
        self.alpha = parameter("alpha", alpha, above=0)
        self.beta = parameter("beta", beta, above=0)


@saved_as("distributions.Gamma")
class Gamma(_ShapeAndScale):
    """Density ∝ x^(α−1)·exp(−x/β), with mean αβ."""

    __init__ = _ShapeAndScale.__init__  # or type checkers infer one from the fields

    def _log_density(self, x: Array) -> Array:
        return _log_density_of_log(jnp.asarray(self.alpha), jnp.log(x / self.beta)) - jnp.log(x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return gammainc(self.alpha, x / self.beta), gammaincc(self.alpha, x / self.beta)

    def _at_score(self, z: Array) -> Array:
        return self.beta * jnp.exp(log_gamma_quantile(self.alpha, z))

    def _moment(self, order: Any) -> Array:
        return jnp.exp(order * jnp.log(self.beta) + _log_rising(self.alpha, order))

    def _standardised(self) -> tuple[Array, Array]:
        cv = jax.lax.rsqrt(self.alpha)
        return cv, 2 * cv


@saved_as("distributions.InverseGamma")
class InverseGamma(_ShapeAndScale):
    """Density ∝ x^(−α−1)·exp(−β/x), with mean β/(α − 1). Moments exist below order α."""

    __init__ = _ShapeAndScale.__init__  # or type checkers infer one from the fields

    @property
    def tail_index(self) -> Array:
        return jnp.asarray(self.alpha)

    def _log_density(self, x: Array) -> Array:
        return _log_density_of_log(jnp.asarray(self.alpha), jnp.log(self.beta / x)) - jnp.log(x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return gammaincc(self.alpha, self.beta / x), gammainc(self.alpha, self.beta / x)

    def _at_score(self, z: Array) -> Array:
        return self.beta * jnp.exp(-log_gamma_quantile(self.alpha, -z))

    def _moment(self, order: Any) -> Array:
        return jnp.exp(order * jnp.log(self.beta) + _log_rising(self.alpha, -order))

    def _standardised(self) -> tuple[Array, Array]:
        cv = jax.lax.rsqrt(jnp.where(self.alpha > 2, self.alpha - 2, 1))
        return cv, 4 / cv / jnp.where(self.alpha > 3, self.alpha - 3, 1)


@jax.jit
def _log_rising(alpha: Array, order: Array) -> Array:
    """ln(Γ(α + n)/Γ(α)), without the cancellation of two large logarithms."""
    end = alpha + order
    leading = end * jnp.log1p(order / alpha) + order * (jnp.log(alpha) - 1)
    return leading + gamma_normaliser(alpha) - gamma_normaliser(end)
