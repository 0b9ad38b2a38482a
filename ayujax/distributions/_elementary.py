"""Laws whose quantiles are closed forms."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError
from ayujax._jax._programs import program
from ayujax._math._numerics import gauss_legendre, normal_tail
from ayujax.distributions._base import BuiltIn
from ayujax.distributions._gamma import _ShapeAndScale
from ayujax.fitting._result._model_file import saved_as


def _exponential(z: Array) -> Array:
    """Return the unit exponential's quantile −ln Φ(−z), which is accurate in both tails."""
    tail = normal_tail(z)
    return -jnp.where(z > 0, jnp.log(tail), jnp.log1p(-tail))


@saved_as("distributions.Constant")
class Constant(BuiltIn):
    """The law under which every fish has the same size, `value`. It has no density."""

    value: Array

    _positive = ("value",)

    def __init__(self, value: ArrayLike) -> None:
        self.value = parameter("value", value, above=0)

    def _log_density(self, x: Array) -> Array:
        raise InputError("A constant has no density.")

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below = jnp.heaviside(x - self.value, 1.0)
        return below, 1 - below

    def _at_score(self, z: Array) -> Array:
        return self.value * jnp.ones_like(z)

    def _moment(self, order: Array) -> Array:
        return jnp.power(self.value, order)

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.value), jnp.zeros_like(self.value)


@saved_as("distributions.LogNormal")
class LogNormal(BuiltIn):
    """The lognormal law, under which ln X is normal.

    Args:
        median: The median, in units of size.
        sigma: The standard deviation of ln X. If it is small, it is about the CV.
    """

    median: Array
    sigma: Array

    _positive = ("median", "sigma")

    def __init__(self, median: ArrayLike, sigma: ArrayLike) -> None:
        self.median = parameter("median", median, above=0)
        self.sigma = parameter("sigma", sigma, above=0)

    def _log_density(self, x: Array) -> Array:
        return norm.logpdf(jnp.log(x / self.median) / self.sigma) - jnp.log(x * self.sigma)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = jnp.log(x / self.median) / self.sigma
        return ndtr(z), ndtr(-z)

    def _at_score(self, z: Array) -> Array:
        return self.median * jnp.exp(self.sigma * z)

    def _moment(self, order: Array) -> Array:
        return jnp.exp(order * jnp.log(self.median) + (order * self.sigma) ** 2 / 2)

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        cv = jnp.sqrt(jnp.expm1(self.sigma**2))
        return cv, cv * (3 + cv**2)


@saved_as("distributions.Weibull")
class Weibull(_ShapeAndScale):
    """The Weibull law P(X > x) = exp(−(x/β)^α).

    Args:
        alpha: The shape α, which has no unit.
        beta: The scale β, in units of size.
    """

    __init__ = _ShapeAndScale.__init__  # or type checkers infer one from the fields

    @property
    def _decay_rate(self) -> Array:
        return jnp.select([self.alpha < 1, self.alpha > 1], [0, jnp.inf], self.alpha / self.beta)

    def _log_density(self, x: Array) -> Array:
        power = self.alpha * jnp.log(x / self.beta)
        return jnp.log(self.alpha / x) + power - jnp.exp(power)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        hazard = (x / self.beta) ** self.alpha
        return -jnp.expm1(-hazard), jnp.exp(-hazard)

    def _at_score(self, z: Array) -> Array:
        return self.beta * _exponential(z) ** (1 / self.alpha)

    def _moment(self, order: Array) -> Array:
        return jnp.exp(order * jnp.log(self.beta) + gammaln(1 + order / self.alpha))


@saved_as("distributions.Frechet")
class Frechet(_ShapeAndScale):
    """The Fréchet law P(X ≤ x) = exp(−(x/β)^(−α)), whose moments exist below the order α.

    Args:
        alpha: The shape α, which has no unit.
        beta: The scale β, in units of size.
    """

    __init__ = _ShapeAndScale.__init__  # or type checkers infer one from the fields

    @property
    def tail_index(self) -> Array:
        return self.alpha

    def _log_density(self, x: Array) -> Array:
        power = self.alpha * jnp.log(self.beta / x)
        return jnp.log(self.alpha / x) + power - jnp.exp(power)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        hazard = (self.beta / x) ** self.alpha
        return jnp.exp(-hazard), -jnp.expm1(-hazard)

    def _at_score(self, z: Array) -> Array:
        return self.beta * _exponential(-z) ** (-1 / self.alpha)

    def _moment(self, order: Array) -> Array:
        return jnp.exp(order * jnp.log(self.beta) + gammaln(1 - order / self.alpha))


@saved_as("distributions.TruncatedGumbel")
class TruncatedGumbel(BuiltIn):
    """The Gumbel law P(X ≤ x) = exp(−exp(−(x − location)/scale)), conditional on X > 0.

    Args:
        location, scale: The mode and the scale before the truncation, in units of size.
    """

    location: Array
    scale: Array

    _positive = ("location", "scale")

    def __init__(self, location: ArrayLike, scale: ArrayLike) -> None:
        self.location = parameter("location", location, at_least=0)
        self.scale = parameter("scale", scale, above=0)

    def _minus_log_cdf(self, x: ArrayLike) -> Array:
        return jnp.exp(jnp.minimum((self.location - x) / self.scale, 50))

    @property
    def _decay_rate(self) -> Array:
        return 1 / self.scale

    @property
    def _positive_chance(self) -> Array:
        return -jnp.expm1(-self._minus_log_cdf(0))

    def _log_density(self, x: Array) -> Array:
        return (
            (self.location - x) / self.scale
            - self._minus_log_cdf(x)
            - jnp.log(self.scale * self._positive_chance)
        )

    def _tails(self, x: Array) -> tuple[Array, Array]:
        hazard = self._minus_log_cdf(x)
        below = jnp.exp(-hazard) - jnp.exp(-self._minus_log_cdf(0))
        return below / self._positive_chance, -jnp.expm1(-hazard) / self._positive_chance

    def _at_score(self, z: Array) -> Array:
        tail = self._positive_chance * normal_tail(z)
        hazard = -jnp.where(
            z > 0, jnp.log1p(-tail), jnp.log(jnp.exp(-self._minus_log_cdf(0)) + tail)
        )
        size = self.location - self.scale * jnp.log(hazard)
        return jnp.maximum(size, jnp.finfo(size.dtype).eps * self.scale)

    @program
    def _moment(self, order: Array) -> Array:
        nodes, weights = gauss_legendre(24, 8)
        ndim = max(map(jnp.ndim, (order, self.location, self.scale)))
        z, weights = (np.reshape(v, (-1, *[1] * ndim)) for v in (20 * nodes - 8, 20 * weights))
        score = jnp.asarray(z, jnp.result_type(self.scale))
        terms = weights * norm.pdf(score) * self._at_score(score) ** order
        return jnp.sum(terms, axis=0).astype(score.dtype)
