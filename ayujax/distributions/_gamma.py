"""The gamma and inverse gamma laws."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._jax._programs import program
from ayujax._math._numerics import gamma_normaliser
from ayujax.distributions._base import BuiltIn
from ayujax.distributions._incomplete import log_density_of_log, log_quantile, tails
from ayujax.fitting._result._model_file import saved_as


class _ShapeAndScale(BuiltIn):
    alpha: Array
    beta: Array

    _positive = ("alpha", "beta")

    def __init__(self, alpha: ArrayLike, beta: ArrayLike) -> None:
        self.alpha = parameter("alpha", alpha, above=0)
        self.beta = parameter("beta", beta, above=0)


@saved_as("distributions.Gamma")
class Gamma(_ShapeAndScale):
    """The gamma law, whose density is proportional to x^(α−1)·exp(−x/β), and whose mean is αβ.

    Args:
        alpha: The shape α, which is 1/CV².
        beta: The scale β, in units of size.
    """

    __init__ = _ShapeAndScale.__init__  # or type checkers infer one from the fields

    def _log_ratio(self, x: Array) -> Array:
        return jnp.log(x / (self.alpha * self.beta))

    def _log_density(self, x: Array) -> Array:
        return log_density_of_log(jnp.asarray(self.alpha), self._log_ratio(x)) - jnp.log(x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return tails(self.alpha, self._log_ratio(x))

    def _at_score(self, z: Array) -> Array:
        return self.alpha * self.beta * jnp.exp(log_quantile(self.alpha, z))

    def _moment(self, order: Array) -> Array:
        return jnp.exp(order * jnp.log(self.beta) + _log_rising(self.alpha, order))

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        cv = jax.lax.rsqrt(self.alpha)
        return cv, 2 * cv


@saved_as("distributions.InverseGamma")
class InverseGamma(_ShapeAndScale):
    """The inverse gamma law, whose density is proportional to x^(−α−1)·exp(−β/x).

    The mean is β/(α − 1), and moments exist below the order α.

    Args:
        alpha: The shape α, which has no unit.
        beta: The scale β, in units of size.
    """

    __init__ = _ShapeAndScale.__init__  # or type checkers infer one from the fields

    @property
    def tail_index(self) -> Array:
        return self.alpha

    def _log_ratio(self, x: Array) -> Array:
        return jnp.log(self.beta / self.alpha / x)

    def _log_density(self, x: Array) -> Array:
        return log_density_of_log(jnp.asarray(self.alpha), self._log_ratio(x)) - jnp.log(x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = tails(self.alpha, self._log_ratio(x))
        return above, below

    def _at_score(self, z: Array) -> Array:
        return self.beta / self.alpha * jnp.exp(-log_quantile(self.alpha, -z))

    def _moment(self, order: Array) -> Array:
        return jnp.exp(order * jnp.log(self.beta) + _log_rising(self.alpha, -order))

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        cv = jax.lax.rsqrt(jnp.where(self.alpha > 2, self.alpha - 2, 1))
        return cv, 4 / cv / jnp.where(self.alpha > 3, self.alpha - 3, 1)


@program
def _log_rising(alpha: Array, order: Array) -> Array:
    """Return ln(Γ(α + n)/Γ(α)), without the cancellation of two large logarithms."""
    end = alpha + order
    leading = end * jnp.log1p(order / alpha) + order * (jnp.log(alpha) - 1)
    return leading + gamma_normaliser(alpha) - gamma_normaliser(end)
