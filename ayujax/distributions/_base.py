"""The interface of a distribution of sizes, and its power transformations."""

import abc
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike

from ayujax._base._checks import known, parameter, whole_number
from ayujax._jax._methods import array_method, on_any_mesh
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_words
from ayujax._math._numerics import safe_sqrt
from ayujax.montecarlo._random._variates import normal, words
from ayujax.montecarlo._stream import check_stored


class Distribution(eqx.Module):
    """A law on the positive numbers. A moment that does not exist is infinite, never NaN."""

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array:
        """Return the log density at sizes x > 0."""

    @abc.abstractmethod
    def _tails(self, x: Array) -> tuple[Array, Array]:
        """Return P(X ≤ x) and P(X > x) at sizes x > 0."""

    @abc.abstractmethod
    def _at_score(self, z: Array) -> Array:
        """Return the quantile F⁻¹(Φ(z)) at a normal score z, which keeps both tails accurate."""

    @abc.abstractmethod
    def _moment(self, order: Array) -> Array:
        """Return E[Xⁿ] for an order n below `tail_index`."""

    @property
    def tail_index(self) -> Array:
        """The order from which moments are infinite. It is infinite if they all exist."""
        return cast(Array, np.asarray(np.inf))

    def _within_support(self, x: ArrayLike) -> tuple[Array, Array, Array]:
        x = jnp.asarray(x)
        low, high = x <= 0, x == jnp.inf
        return jnp.where(low | high, 1, x), low, high

    @array_method
    def log_density(self, x: ArrayLike) -> Array:
        """Return the log density at each size, which is −∞ at 0 and below."""
        x, low, high = self._within_support(x)
        return jnp.where(low | high, -jnp.inf, self._log_density(x))

    @array_method
    def density(self, x: ArrayLike) -> Array:
        """Return the probability density at each size, per unit of size."""
        return jnp.exp(self.log_density(x))

    @array_method
    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X ≤ x), the share of fish that are no larger than each size."""
        x, low, high = self._within_support(x)
        return jnp.where(low | high, high, self._tails(x)[0])

    @array_method
    def share_above(self, x: ArrayLike) -> Array:
        """Return P(X > x), the share of fish that are larger than each size."""
        x, low, high = self._within_support(x)
        return jnp.where(low | high, low, self._tails(x)[1])

    def quantile(self, p: ArrayLike) -> Array:
        """Return the size below which each share p of the fish lies."""
        return self._quantile(parameter("p", p, at_least=0, at_most=1))

    @array_method
    @on_any_mesh
    def _quantile(self, p: Array) -> Array:
        inner = self._at_score(ndtri(jnp.where((p == 0) | (p == 1), 0.5, p)))
        return jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, inner))

    def sample(self, *, key: Key, paths: int) -> Array:
        """Draw `paths` sizes along a new first axis. They are differentiable in the parameters."""
        check_stored(whole_number("paths", paths), "quantiles")
        return _sample(self, key_words(key), int(paths))

    @array_method
    def moment(self, order: ArrayLike) -> Array:
        """Return the moment E[Xⁿ] of any real order n ≥ 0."""
        exists = order < self.tail_index
        return jnp.where(exists, self._moment(jnp.where(exists, order, 0)), jnp.inf)

    @program
    def _cv_and_skewness(self) -> tuple[Array, Array]:
        """Return the coefficient of variation and the skewness, which are valid where they exist.

        The raw moments of a narrow law cancel, so its deviations are summed over normal scores.
        """
        first, second, third = (
            self._moment(jnp.where(n < self.tail_index, n, 0.0)) for n in (1, 2, 3)
        )
        first = jnp.where(first > 0, first, 1)
        variance = second / first**2 - 1
        skewed = third / first**3 - 3 * variance - 1
        narrow = (variance < 0.1) & (self.tail_index > 5)
        z = jnp.linspace(-12, 12, 49, dtype=first.dtype).reshape(-1, *[1] * narrow.ndim)
        sizes = self._at_score(jnp.where(narrow, z, 0))
        summed = relative_moments(sizes, jax.nn.softmax(-z * z / 2, axis=0), sizes[len(z) // 2])
        return cv_and_skewness(
            jnp.where(narrow, summed[0], variance), jnp.where(narrow, summed[1], skewed)
        )

    @property
    def mean(self) -> Array:
        return self.moment(1.0)

    @property
    @array_method
    def cv(self) -> Array:
        """The coefficient of variation, which is the standard deviation over the mean."""
        return jnp.where(self.tail_index > 2, self._cv_and_skewness()[0], jnp.inf)

    @property
    @array_method
    def std(self) -> Array:
        exists = self.tail_index > 2
        spread = self._moment(jnp.where(exists, 1.0, 0.0)) * self._cv_and_skewness()[0]
        return jnp.where(exists, spread, jnp.inf)

    @property
    @array_method
    def skewness(self) -> Array:
        return jnp.where(self.tail_index > 3, self._cv_and_skewness()[1], jnp.inf)


def lacks_mean(law: Distribution) -> bool:
    """Say whether the mean is known to be infinite. A tail that is traced cannot be checked."""
    return known(lambda index: (index <= 1).any(), law.tail_index)


def relative_moments(sizes: Array, chances: Array, typical: Array) -> tuple[Array, Array]:
    """Return the second and third central moments of size/mean, summed over the first axis.

    Deviations are taken from a `typical` size first, so that those of a narrow law do not cancel.
    """
    offset = (sizes - typical) / jnp.where(typical > 0, typical, 1)
    shift = jnp.sum(chances * offset, axis=0)
    deviation = (offset - shift) / (1 + shift)
    squares = chances * deviation * deviation
    return jnp.sum(squares, axis=0), jnp.sum(squares * deviation, axis=0)


def cv_and_skewness(second: Array, third: Array) -> tuple[Array, Array]:
    """Return the CV and skewness, given the second and third central moments of size/mean."""
    varies = second > 0
    safe = jnp.where(varies, second, 1)
    return safe_sqrt(second), jnp.where(varies, third / safe / jnp.sqrt(safe), 0 * second)


def normal_draws(key: Array, path: Array, dtype: DTypeLike) -> Array:
    """Draw one standard normal for each path, which depends only on the key and the path."""
    return normal(words(key, path, 0, 0)[0], dtype)


@program
def _sample(law: Distribution, key: Array, paths: int) -> Array:
    like = jax.eval_shape(law._at_score, 0.0)
    z = normal_draws(key, jnp.arange(paths, dtype=jnp.uint32), like.dtype)
    return law._at_score(z.reshape(-1, *[1] * like.ndim))


class Transformed(Distribution):
    """The law of scale·X^power. With a scale of 0, all of its mass is at 0."""

    base: Distribution
    scale: Array
    power: Array | None = None

    def _inverse(self, x: Array) -> Array:
        ratio = x / jnp.where(self.scale > 0, self.scale, 1)
        return ratio if self.power is None else ratio ** (1 / self.power)

    @property
    def _power(self) -> Array | float:
        return 1.0 if self.power is None else self.power

    def _log_density(self, x: Array) -> Array:
        inner = self._inverse(x)
        value = self.base._log_density(inner) + jnp.log(inner / x / self._power)
        return jnp.where(self.scale > 0, value, -jnp.inf)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self.base._tails(self._inverse(x))
        return jnp.where(self.scale > 0, below, 1), jnp.where(self.scale > 0, above, 0)

    def _at_score(self, z: Array) -> Array:
        return self.scale * self.base._at_score(z) ** self._power

    def _moment(self, order: Array) -> Array:
        size = jnp.where(
            self.scale > 0, jnp.where(self.scale > 0, self.scale, 1) ** order, order == 0
        )
        return size * self.base._moment(order * self._power)

    @property
    @array_method
    def tail_index(self) -> Array:
        return jnp.broadcast_to(
            jax.lax.stop_gradient(self.base.tail_index / self._power), jnp.shape(self.scale)
        )

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        return self.base._cv_and_skewness() if self.power is None else super()._cv_and_skewness()
