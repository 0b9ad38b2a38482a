"""The papers' growth curves, as shares f(t) of the asymptotic weight. Time is usually in days."""

import abc

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.scipy.special import logit
from jax.typing import ArrayLike

from ayujax._base._checks import nan_with, on_host, parameter
from ayujax._jax._methods import array_method
from ayujax._math._numerics import rising_root, safe_sqrt
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth._models._curve import GrowthCurve, Inflection


def cube_root(x: ArrayLike) -> Array:
    """Return ∛x, but with a gradient of 0 at 0."""
    return jnp.where(x == 0, 0, jnp.cbrt(jnp.where(x == 0, 1, x)))


class Share(GrowthCurve):
    """A curve that rises from f0 at time 0 to an asymptote of 1, at a rate r per unit of time."""

    f0: Array
    r: Array

    _positive = ("f0", "r", "r1")

    @property
    @array_method
    def asymptote(self) -> Array:
        return jnp.ones_like(self.f0)

    @array_method
    def rate(self, age: ArrayLike) -> Array:
        """Return df/dt, the growth in the share per unit of age."""
        return jax.jvp(self, (age,), (jnp.ones_like(age),))[1]

    def age_at(self, size: ArrayLike) -> Array:
        return self._age_of(parameter("size", size, at_least=0))

    @abc.abstractmethod
    def _age_of(self, size: Array) -> Array: ...


@saved_as("spectrum.BertalanffyShare")
class BertalanffyShare(Share):
    """Von Bertalanffy's curve of weight as a share: f(t) = (1 − (1 − ∛f0)·exp(−r·t/3))³.

    This r is the harvest paper's. The size-spectrum paper's is a third of it, and its u is ∛f0.

    Args:
        f0: The share of its asymptotic weight that a fish has on day 0, from 0 to below 1.
        r: The rate of growth, per day. It is three times von Bertalanffy's K.
    """

    def __init__(self, f0: ArrayLike, r: ArrayLike) -> None:
        self.f0 = parameter("f0", f0, at_least=0, below=1)
        self.r = parameter("r", r, above=0)

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        u = cube_root(self.f0)
        return jnp.maximum(u - (1 - u) * jnp.expm1(-self.r * age / 3), 0) ** 3

    @array_method
    def _age_of(self, size: Array) -> Array:
        left = jnp.log1p(-cube_root(jnp.where(size < 1, size, 0)))
        return jnp.where(size < 1, 3 * (jnp.log1p(-cube_root(self.f0)) - left) / self.r, jnp.inf)

    @property
    @array_method
    def inflection(self) -> Inflection:
        return Inflection(self.age_at(8 / 27), 8 / 27 * self.asymptote)


@saved_as("spectrum.LogisticShare")
class LogisticShare(Share):
    """The logistic curve as a share: df/dt = (r + r1·t)·f·(1 − f), with f(0) = f0.

    Args:
        f0: The share of its asymptotic weight that a fish has on day 0, between 0 and 1.
        r: The rate of growth on day 0 and before it, per day.
        r1: How much that rate rises each day, per day². With 0 the curve is the plain logistic.
    """

    r1: Array

    def __init__(self, f0: ArrayLike, r: ArrayLike, r1: ArrayLike = 0.0) -> None:
        self.f0 = parameter("f0", f0, above=0, below=1)
        self.r = parameter("r", r, at_least=0)
        self.r1 = parameter("r1", r1, at_least=0)
        rates = parameter("r + r1", on_host(self.r) + on_host(self.r1), above=0)
        self.r = nan_with(rates, self.r)

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        quickening = self.r1 * jnp.where(jnp.greater(age, 0), age, 0) ** 2 / 2
        return sigmoid(logit(self.f0) + self.r * age + quickening)

    @array_method
    def _age_of(self, size: Array) -> Array:
        rise = logit(jnp.where((size > 0) & (size < 1), size, 0.5)) - logit(self.f0)
        rates = self.r + safe_sqrt(self.r**2 + 2 * self.r1 * jnp.where(rise > 0, rise, 0))
        stalled = jnp.where(rise < 0, -jnp.inf, 0)  # with r = 0 there is no growth before time 0
        age = jnp.where(rates == 0, stalled, 2 * rise / jnp.where(rates == 0, 1, rates))
        return jnp.where(size >= 1, jnp.inf, jnp.where(size > 0, age, -jnp.inf))

    @property
    @array_method
    def inflection(self) -> Inflection:
        def slowing(t: Array) -> Array:  # −f″/(f(1 − f)) after time 0
            return (self.r + self.r1 * t) ** 2 * (2 * self(t) - 1) - self.r1

        half = self.age_at(0.5)
        reach = 10 / jnp.sqrt(self.r**2 + self.r1)
        late = rising_root(slowing, 0 * half, jnp.maximum(half, 0) + reach)
        # A share that starts above 1/2 also has a peak of growth before time 0.
        early = (half < 0) & (self.r / 4 >= self.rate(late))
        age = jnp.where(early, half, late)
        return Inflection(age, self(age))
