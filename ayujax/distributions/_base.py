"""The interface of a distribution of sizes, and its power transformations."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from ayujax._checks import is_traced, parameter, whole_number
from ayujax._numerics import as_float, safe_sqrt
from ayujax._random_keys import Key, key_words
from ayujax.montecarlo._random import normal, words
from ayujax.montecarlo._stream import check_stored


class Distribution(eqx.Module):
    """A law on the positive numbers. A moment that does not exist is infinite, never NaN."""

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array:
        """For x > 0."""

    @abc.abstractmethod
    def _tails(self, x: Array) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x) for x > 0."""

    @abc.abstractmethod
    def _at_score(self, z: Array) -> Array:
        """The quantile at a standard normal's z, which keeps both tails accurate."""

    @abc.abstractmethod
    def _moment(self, order: Any) -> Array:
        """For an order below `tail_index`."""

    @property
    def tail_index(self) -> Array:
        """Moments exist for orders below this."""
        return jnp.asarray(jnp.inf)

    def _inside(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        x = as_float(x)
        low, high = x <= 0, x == jnp.inf
        return jnp.where(low | high, 1, x), low, high

    def log_density(self, x: ArrayLike) -> Array:
        x, low, high = self._inside(x)
        return jnp.where(low | high, -jnp.inf, self._log_density(x))

    def density(self, x: ArrayLike) -> Array:
        return jnp.exp(self.log_density(x))

    def cdf(self, x: ArrayLike) -> Array:
        x, low, high = self._inside(x)
        return jnp.where(low | high, high, self._tails(x)[0])

    def share_above(self, x: ArrayLike) -> Array:
        x, low, high = self._inside(x)
        return jnp.where(low | high, low, self._tails(x)[1])

    def quantile(self, p: ArrayLike) -> Array:
        p = as_float(parameter("p", p, at_least=0, at_most=1))
        inner = self._at_score(ndtri(jnp.where((p == 0) | (p == 1), 0.5, p)))
        return jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, inner))

    def sample(self, *, key: Key, paths: int) -> Array:
        """Draws along a new first axis, differentiable in the parameters."""
        check_stored(whole_number("paths", paths), "quantiles")
        return _sample(self, key_words(key), int(paths))

    def moment(self, order: ArrayLike) -> Array:
        """E[Xⁿ], for any real n ≥ 0."""
        exists = order < self.tail_index
        return jnp.where(exists, self._moment(jnp.where(exists, as_float(order), 0)), jnp.inf)

    def _standardised(self) -> tuple[Array, Array]:
        """CV and skewness, wherever they exist."""
        first, second, third = (
            self._moment(jnp.where(n < self.tail_index, n, 0.0)) for n in (1, 2, 3)
        )
        return shape_from_moments(first, second, third)

    @property
    def mean(self) -> Array:
        return self.moment(1.0)

    @property
    def cv(self) -> Array:
        return jnp.where(self.tail_index > 2, self._standardised()[0], jnp.inf)

    @property
    def std(self) -> Array:
        exists = self.tail_index > 2
        spread = self._moment(jnp.where(exists, 1.0, 0.0)) * self._standardised()[0]
        return jnp.where(exists, spread, jnp.inf)

    @property
    def skewness(self) -> Array:
        return jnp.where(self.tail_index > 3, self._standardised()[1], jnp.inf)


def lacks_mean(law: Distribution) -> bool:
    """False for a law that is being traced, which cannot be checked."""
    with jax.ensure_compile_time_eval():
        return not is_traced(law) and bool((law.tail_index <= 1).any())


def shape_from_moments(first: Array, second: Array, third: Array) -> tuple[Array, Array]:
    first = jnp.where(first > 0, first, 1)
    cv = safe_sqrt(second / first**2 - 1)
    skewed = third / first**3 - 3 * cv**2 - 1
    return cv, jnp.where(cv > 0, skewed / jnp.where(cv > 0, cv, 1) ** 3, 0)


def scores(key: Array, path: Array, dtype: Any, step: Any = 0, stream: int = 0) -> Array:
    return normal(words(key, path, step, stream)[0], dtype)


@eqx.filter_jit
def _sample(law: Distribution, key: Array, paths: int) -> Array:
    like = jax.eval_shape(law._at_score, 0.0)
    z = scores(key, jnp.arange(paths, dtype=jnp.uint32), like.dtype)
    return law._at_score(z.reshape(-1, *[1] * like.ndim))


class Transformed(Distribution):
    """The law of scale·X^power. With a scale of 0, all of its mass is at 0."""

    base: Distribution
    scale: Array
    power: Any = None

    def _undo(self, x: Array) -> Array:
        ratio = x / jnp.where(self.scale > 0, self.scale, 1)
        return ratio if self.power is None else ratio ** (1 / self.power)

    @property
    def _power(self) -> Any:
        return 1.0 if self.power is None else self.power

    def _log_density(self, x: Array) -> Array:
        inner = self._undo(x)
        value = self.base._log_density(inner) + jnp.log(inner / x / self._power)
        return jnp.where(self.scale > 0, value, -jnp.inf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self.base._tails(self._undo(x))
        return jnp.where(self.scale > 0, below, 1), jnp.where(self.scale > 0, above, 0)

    def _at_score(self, z: Array) -> Array:
        return self.scale * self.base._at_score(z) ** self._power

    def _moment(self, order: Any) -> Array:
        size = jnp.where(
            self.scale > 0, jnp.where(self.scale > 0, self.scale, 1) ** order, order == 0
        )
        return size * self.base._moment(order * self._power)

    @property
    def tail_index(self) -> Array:
        return jnp.broadcast_to(
            jax.lax.stop_gradient(self.base.tail_index / self._power), jnp.shape(self.scale)
        )

    def _standardised(self) -> tuple[Array, Array]:
        return self.base._standardised() if self.power is None else super()._standardised()
