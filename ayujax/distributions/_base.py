"""What every law of sizes offers, and how it follows from a log density and a quantile."""

import abc
from typing import TYPE_CHECKING, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike, DTypeLike

from ayujax._base._checks import is_traced, known, parameter, whole_number
from ayujax._base._module import Module
from ayujax._jax._methods import array_method, on_any_mesh
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_words
from ayujax._math._numerics import rising_root, safe_sqrt
from ayujax.distributions._quadrature import LEAST_LOG, FarTail, Panels, Rule
from ayujax.montecarlo._random._variates import normal, words
from ayujax.montecarlo._stream import check_stored

if TYPE_CHECKING:
    from numpyro.distributions import Distribution as NumPyroDistribution


class Distribution(Module):
    """A law on the positive numbers. A moment that does not exist is infinite.

    A law of your own holds its parameters as fields, and defines `log_density` and `quantile` as
    JAX functions of an array. Everything else is then found numerically, with its derivatives.
    """

    @abc.abstractmethod
    def log_density(self, x: ArrayLike) -> Array:
        """Return the logarithm of the probability density at each size `x`."""

    @abc.abstractmethod
    def quantile(self, p: ArrayLike) -> Array:
        """Return the size below which each share p of the fish lies."""

    # The package reads a law through these private members. A `BuiltIn` has formulas for them.

    @property
    def _constant(self) -> Self:
        """The same law, through which no derivative passes."""
        return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, self)

    def _range(self) -> tuple[Array, Array, Array]:
        """Return the least, median and greatest size. An end where `quantile` fails is open."""
        low, median, high = jax.vmap(self._constant.quantile)(jnp.array([0, 0.5, 1]))
        return jnp.where(low > 0, low, 0), median, jnp.where(high > 0, high, jnp.inf)

    @property
    def _support(self) -> tuple[Array, Array]:
        return self._range()[::2]

    def _log_density(self, x: Array) -> Array:
        """Return the log density at sizes x > 0.

        Wherever a user's formula does not apply or overflows, this is −∞ with a gradient of 0.
        """
        low, median, high = self._range()
        is_finite = self._constant.log_density(lax.stop_gradient(x)) > LEAST_LOG
        applies = (x >= low) & (x <= high) & is_finite
        found = self.log_density(jnp.where(applies, x, median))
        return jnp.where(applies | jnp.isnan(found), found, -jnp.inf) + 0 * x

    def _at_score(self, z: Array) -> Array:
        """Return the quantile F⁻¹(Φ(z)) at a normal score z."""
        eps = jnp.finfo(jnp.result_type(z)).eps
        return jnp.asarray(self.quantile(jnp.clip(ndtr(z), eps, 1 - eps)))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """Return P(X ≤ x) and P(X > x) at sizes x > 0."""
        z = rising_root(lambda z: self._at_score(z) - x, jnp.full_like(x, -9), 9.0)
        z = z + 0 * self._at_score(jnp.zeros_like(z))  # a search would hide a NaN
        return ndtr(z), ndtr(-z)

    def _moment(self, order: Array) -> Array:
        """Return E[Xⁿ] for an order n below `tail_index`."""
        return self._rule().moment(order)

    @program
    def _cv_and_skewness(self) -> tuple[Array, Array]:
        """Return the coefficient of variation and the skewness, valid where they exist."""
        return cv_and_skewness(*self._rule().relative_moments())

    def _layout(self) -> tuple[Panels, FarTail]:
        """Return panels over the whole law, and how its upper tail falls."""
        ends = self._support
        panels = Panels.of(self._at_score, ends)
        return panels, FarTail.of(self._constant.log_density, panels, jnp.isfinite(ends[1]))

    def _rule(self) -> Rule:
        return Rule.of(self._log_density, *self._layout())

    @property
    def _panels(self) -> Panels:
        panels, tail = self._layout()
        return tail.cut(panels)

    @property
    def _decay_rate(self) -> Array:
        """The λ below which E[exp(λ·X)] is finite, per unit of size."""
        return self._constant._layout()[1].decay_rate

    @property
    @array_method
    def tail_index(self) -> Array:
        """The order from which moments are infinite. It is infinite if they all exist."""
        # Rounding makes the moment of that very order infinite, as it should be.
        return jnp.round(1024 * self._constant._layout()[1].power) / 1024

    @array_method
    def density(self, x: ArrayLike) -> Array:
        """Return the probability density at each size `x`, per unit of size."""
        return jnp.exp(self._log_density_anywhere(x))

    @array_method
    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X ≤ x), the share of fish that are no larger than each size."""
        x, low, high = _within_support(x)
        return jnp.where(low | high, high, self._tails(x)[0])

    @array_method
    def share_above(self, x: ArrayLike) -> Array:
        """Return P(X > x), the share of fish that are larger than each size."""
        x, low, high = _within_support(x)
        return jnp.where(low | high, low, self._tails(x)[1])

    def sample(self, *, key: Key, paths: int) -> Array:
        """Return `paths` sizes along a new first axis, drawn with a JAX `key` or a seed.

        They are differentiable in the parameters.
        """
        check_stored(whole_number("paths", paths), "quantiles")
        return _sample(self, key_words(key), int(paths))

    def _from_normals(self, z: Array, spare: Array) -> Array:
        """Turn standard normals into sizes. A mixture uses `spare` ones too."""
        return self._at_score(z)

    def _log_density_anywhere(self, x: ArrayLike) -> Array:
        """Return the log density at any number, which is −∞ where there are no fish."""
        x, low, high = _within_support(x)
        return jnp.where(low | high, -jnp.inf, self._log_density(x))

    def to_numpyro(self) -> "NumPyroDistribution":
        """Return this law as a NumPyro distribution, for `numpyro.sample`."""
        from ayujax.distributions._numpyro import NumPyroLaw

        return NumPyroLaw(self)

    @array_method
    def moment(self, order: ArrayLike) -> Array:
        """Return the moment E[Xⁿ] of any real `order` n ≥ 0."""
        exists = order < self.tail_index
        return jnp.where(exists, self._moment(jnp.where(exists, order, 0)), jnp.inf)

    @property
    def mean(self) -> Array:
        """The mean size."""
        return self.moment(1.0)

    @property
    @array_method
    def cv(self) -> Array:
        """The coefficient of variation, which is the standard deviation over the mean."""
        return jnp.where(self.tail_index > 2, self._cv_and_skewness()[0], jnp.inf)

    @property
    @array_method
    def std(self) -> Array:
        """The standard deviation of size."""
        exists = self.tail_index > 2
        spread = self._moment(jnp.where(exists, 1.0, 0.0)) * self._cv_and_skewness()[0]
        return jnp.where(exists, spread, jnp.inf)

    @property
    @array_method
    def skewness(self) -> Array:
        """The third central moment over the cube of the standard deviation."""
        return jnp.where(self.tail_index > 3, self._cv_and_skewness()[1], jnp.inf)


class BuiltIn(Distribution):
    """A law of this package, which has its own formulas for the private members."""

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _at_score(self, z: Array) -> Array: ...

    @property
    def _support(self) -> tuple[Array, Array]:
        zero = jnp.zeros((), jax.eval_shape(self._at_score, 0.0).dtype)
        return zero, zero + jnp.inf

    @property
    def tail_index(self) -> Array:
        """The order from which moments are infinite. It is infinite if they all exist."""
        return cast(Array, np.asarray(np.inf))

    @array_method
    def log_density(self, x: ArrayLike) -> Array:
        """Return the log density at each size, which is −∞ at 0 and below."""
        return self._log_density_anywhere(x)

    def quantile(self, p: ArrayLike) -> Array:
        """Return the size below which each share p of the fish lies."""
        return self._quantile(parameter("p", p, at_least=0, at_most=1))

    @array_method
    @on_any_mesh
    def _quantile(self, p: Array) -> Array:
        inner = self._at_score(ndtri(jnp.where((p == 0) | (p == 1), 0.5, p)))
        return jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, inner))

    @property
    def _panels(self) -> Panels:
        return Panels.of(self._at_score, self._support)

    @program
    def _cv_and_skewness(self) -> tuple[Array, Array]:
        """Use raw moments, or for a narrow law, where those cancel, a sum over normal scores."""
        index = self.tail_index
        first, second, third = (self._moment(jnp.where(n < index, n, 0.0)) for n in (1, 2, 3))
        first = jnp.where(first == 0, 1, first)
        variance = second / first**2 - 1
        skewed = third / first**3 - 3 * variance - 1
        narrow = (variance < 0.1) & (index > 5)
        z = jnp.linspace(-12, 12, 49, dtype=first.dtype).reshape(-1, *[1] * narrow.ndim)
        sizes = self._at_score(jnp.where(narrow, z, 0))
        summed = relative_moments(sizes, jax.nn.softmax(-z * z / 2, axis=0), sizes[len(z) // 2])
        return cv_and_skewness(
            jnp.where(narrow, summed[0], variance), jnp.where(narrow, summed[1], skewed)
        )


def _within_support(x: ArrayLike) -> tuple[Array, Array, Array]:
    """Return x with 1 in the place of any size that is not positive or is infinite, and those."""
    x = jnp.asarray(x)
    low, high = x <= 0, x == jnp.inf
    return jnp.where(low | high, 1, x), low, high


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


def normal_draws(key: Array, paths: int, dtype: DTypeLike, word: int = 0) -> Array:
    """Draw a standard normal for each path, from one of its two independent random words."""
    return normal(words(key, jnp.arange(paths, dtype=jnp.uint32), 0, 0)[word], dtype)


@program
def _sample(law: Distribution, key: Array, paths: int) -> Array:
    like = jax.eval_shape(law._at_score, 0.0)
    draws = (normal_draws(key, paths, like.dtype, word) for word in range(2))
    return law._from_normals(*(z.reshape(-1, *[1] * like.ndim) for z in draws))
