"""The law of a size that is a multiple or a power of another, such as W = K·f."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.scipy.special import ndtr

from ayujax._jax._methods import array_method
from ayujax._jax._programs import program
from ayujax._math._numerics import normal_tail, rising_root
from ayujax.distributions._base import BuiltIn, Distribution, cv_and_skewness, relative_moments

T = TypeVar("T")


class Transformed(BuiltIn):
    """The law of scale·X^power. With a scale of 0, all of its mass is at 0."""

    base: Distribution
    scale: Array
    power: Array | None = None

    def _inverse(self, x: Array) -> Array:
        ratio = x / jnp.where(self.scale <= 0, 1, self.scale)
        return ratio if self.power is None else ratio ** (1 / self.power)

    @property
    def _power(self) -> Array | float:
        return 1.0 if self.power is None else self.power

    def _log_density(self, x: Array) -> Array:
        inner = self._inverse(x)
        value = self.base._log_density(inner) + jnp.log(inner / x / self._power)
        return jnp.where(self.scale <= 0, -jnp.inf, value)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self.base._tails(self._inverse(x))
        return jnp.where(self.scale <= 0, 1, below), jnp.where(self.scale <= 0, 0, above)

    def _at_score(self, z: Array) -> Array:
        return self.scale * self.base._at_score(z) ** self._power

    def _from_normals(self, z: Array, spare: Array) -> Array:
        return self.scale * self.base._from_normals(z, spare) ** self._power

    def _moment(self, order: Array) -> Array:
        empty = self.scale <= 0
        size = jnp.where(empty, order == 0, jnp.where(empty, 1, self.scale) ** order)
        return size * self.base._moment(order * self._power)

    @property
    def _support(self) -> tuple[Array, Array]:
        scale, power = lax.stop_gradient((self.scale, self._power))
        low, high = (scale * end**power for end in self.base._support)
        return low, high

    @property
    @array_method
    def tail_index(self) -> Array:
        return lax.stop_gradient(self.base.tail_index / self._power + 0 * self.scale)

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        return self.base._cv_and_skewness() if self.power is None else super()._cv_and_skewness()


def moments_of_product(law: Distribution, second: Array, third: Array) -> tuple[Array, Array]:
    """Return the CV and skewness of K·S, for independent factors.

    K has this law, and S/E[S] has these second and third central moments.
    """
    cv, skewness = law._cv_and_skewness()
    own_second, own_third = cv**2, skewness * cv**3
    mixed = 2 * own_second * second + own_second * third + own_third * second
    return cv_and_skewness(
        own_second + second + own_second * second,
        own_third + third + own_third * third + 3 * mixed,
    )


class ScaleMixture(BuiltIn):
    """The law of K·S, where S is independent of K and is given by a quadrature.

    Attributes:
        base: The law of K.
        scales: The values of S, which rise along the first axis.
        chances: Their probabilities.
    """

    base: Distribution
    scales: Array
    chances: Array

    def _by_node(self, function: Callable[[Transformed, Array], T]) -> T:
        """Stack a function of each node's law and chance."""
        return jax.vmap(lambda scale, chance: function(Transformed(self.base, scale), chance))(
            self.scales, self.chances
        )

    def _log_density(self, x: Array) -> Array:
        def term(law: Transformed, chance: Array) -> Array:
            return jnp.maximum(law._log_density(x), -1e30) + jnp.log(jnp.maximum(chance, 1e-35))

        total = logsumexp(self._by_node(term), axis=0)
        return jnp.where(total < -1e29, -jnp.inf, total)

    @program
    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._by_node(lambda law, chance: [chance * p for p in law._tails(x)])
        return below.sum(axis=0), above.sum(axis=0)

    @program
    def _at_score(self, z: Array) -> Array:
        def excess(log_size: Array) -> Array:
            below, above = self._tails(jnp.exp(log_size))
            return jnp.where(z > 0, normal_tail(z) - above, below - normal_tail(z))

        size = self.base._at_score(z)
        low, high = (jnp.log(jnp.maximum(size * self.scales[i], 1e-30)) for i in (0, -1))
        found = jnp.exp(rising_root(excess, low - 1e-3, high + 1e-3))
        return jnp.where(self.scales[-1] <= 0, 0, found)

    def _from_normals(self, z: Array, spare: Array) -> Array:
        # The distribution function of S is taken as linear between its nodes.
        levels = jnp.cumsum(self.chances, axis=0) - self.chances / 2
        at = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")
        scale = at(ndtr(spare), jnp.moveaxis(levels, 0, -1), jnp.moveaxis(self.scales, 0, -1))
        return scale * self.base._at_score(z)

    def _moment(self, order: Array) -> Array:
        return self._by_node(lambda law, chance: chance * law._moment(order)).sum(axis=0)

    @property
    @array_method
    def tail_index(self) -> Array:
        return Transformed(self.base, self.scales[0]).tail_index

    @program
    def _cv_and_skewness(self) -> tuple[Array, Array]:
        mean = jnp.sum(self.scales * self.chances, axis=0)
        return moments_of_product(self.base, *relative_moments(self.scales, self.chances, mean))
