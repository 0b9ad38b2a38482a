"""How a fish of unknown age grows while it is at liberty."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import on_host, parameter
from ayujax._base._module import Module
from ayujax._jax._methods import array_method
from ayujax._math._numerics import exprel, logrel
from ayujax.fitting._result._model_file import saved_as


@saved_as("tags.Fabens")
class Fabens(Module):
    """Von Bertalanffy's curve without ages: a fish grows by (Linf − L)·(1 − exp(−K·liberty)).

    Args:
        Linf: The asymptotic length.
        K: The rate of approach to it, per unit of the time at liberty.
    """

    Linf: Array
    K: Array

    _positive = ("Linf", "K")

    def __init__(self, Linf: ArrayLike, K: ArrayLike) -> None:
        self.Linf = parameter("Linf", Linf, above=0)
        self.K = parameter("K", K, above=0)

    @array_method
    def increment(self, length: ArrayLike, liberty: ArrayLike) -> Array:
        """Return the growth from each length in each time at liberty. The two arrays broadcast."""
        return (length - self.Linf) * jnp.expm1(-self.K * liberty)


@saved_as("tags.RandomAsymptote")
class RandomAsymptote(Fabens):
    """Growth in which each fish has its own asymptote, and is measured with a normal error.

    A fish's length is L = (its asymptote)·(1 − exp(−K·(age − t0))).

    The asymptotes are normal, and the time from t0 to release is lognormal. `increment` is that of
    a fish whose asymptote is the mean.

    Args:
        Linf, Linf_sd: The mean and standard deviation of the asymptotes.
        K: The rate of approach to them, per unit of time.
        measurement: The standard deviation of a recorded length about the true one.
        age_median, age_spread: The median time from t0 to release, and the standard deviation of
            its logarithm.
        t0: The age at length 0, which only fish of known age can tell.
    """

    Linf_sd: Array
    measurement: Array
    age_median: Array
    age_spread: Array
    t0: Array

    _positive = ("Linf", "K", "Linf_sd", "measurement", "age_median", "age_spread")  # type: ignore[assignment]

    def __init__(
        self,
        Linf: ArrayLike,
        K: ArrayLike,
        *,
        Linf_sd: ArrayLike,
        measurement: ArrayLike,
        age_median: ArrayLike,
        age_spread: ArrayLike,
        t0: ArrayLike = 0.0,
    ) -> None:
        super().__init__(Linf, K)
        self.Linf_sd = parameter("Linf_sd", Linf_sd, at_least=0)
        self.measurement = parameter("measurement", measurement, above=0)
        self.age_median = parameter("age_median", age_median, above=0)
        self.age_spread = parameter("age_spread", age_spread, above=0)
        self.t0 = parameter("t0", t0)

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        """Return the mean length at each age. The formula is negative before t0."""
        return -self.Linf * jnp.expm1(-self.K * (age - self.t0))


@saved_as("tags.Francis")
class Francis(Module):
    """Francis' (1988) model: von Bertalanffy's curve, set by a year's growth at two lengths.

    It needs no asymptote, since g_beta may be as large as g_alpha. A recorded increment is normal,
    with mean μ + m and variance (nu·μ)² + s², where μ is `increment`.

    Args:
        g_alpha, g_beta: A year's growth from the lengths `alpha` and `beta`.
        alpha, beta: The two reference lengths, the smaller first.
        s, m: The standard deviation and the mean of the error in a recorded increment.
        nu: How much fish differ in growth, as a share of its mean.
        p: The share of records that are outliers.
        u, w: The season's strength, from 0 to 1, and the time of year of the fastest growth.
    """

    g_alpha: Array
    g_beta: Array
    alpha: Array
    beta: Array
    s: Array
    nu: Array
    m: Array
    p: Array
    u: Array
    w: Array

    _given = ("alpha", "beta")

    def __init__(
        self,
        g_alpha: ArrayLike,
        g_beta: ArrayLike,
        *,
        alpha: ArrayLike,
        beta: ArrayLike,
        s: ArrayLike = 0.0,
        nu: ArrayLike = 0.0,
        m: ArrayLike = 0.0,
        p: ArrayLike = 0.0,
        u: ArrayLike = 0.0,
        w: ArrayLike = 0.0,
    ) -> None:
        self.g_alpha = parameter("g_alpha", g_alpha)
        self.g_beta = parameter("g_beta", g_beta)
        self.alpha = parameter("alpha", alpha, at_least=0)
        self.beta = parameter("beta", beta, above=0)
        gap = parameter("beta − alpha", on_host(self.beta) - on_host(self.alpha), above=0)
        fall = on_host(self.g_alpha) - on_host(self.g_beta)
        parameter("(g_alpha − g_beta)/(beta − alpha)", fall / on_host(gap), below=1)
        self.s = parameter("s", s, at_least=0)
        self.nu = parameter("nu", nu, at_least=0)
        self.m = parameter("m", m)
        self.p = parameter("p", p, at_least=0, below=1)
        self.u = parameter("u", u, at_least=0, at_most=1)
        self.w = parameter("w", w)

    @property
    def _slope(self) -> Array:
        """The slope of a year's growth against length."""
        return (self.g_beta - self.g_alpha) / (self.beta - self.alpha)

    @property
    @array_method
    def K(self) -> Array:
        """The von Bertalanffy rate. It is not above 0 if growth does not slow with length."""
        return -jnp.log1p(self._slope)

    @property
    @array_method
    def Linf(self) -> Array:
        """The asymptotic length. It is infinite if growth does not slow with length."""
        slows = self._slope < 0
        finite = self.alpha - self.g_alpha / jnp.where(slows, self._slope, -1)
        return jnp.where(slows, finite, jnp.inf)

    def increment(
        self, length: ArrayLike, liberty: ArrayLike, start: ArrayLike | None = None
    ) -> Array:
        """Return the mean growth of a fish of this length in this time at liberty.

        Args:
            length, liberty: Lengths at release and times at liberty, which broadcast together.
            start: The time of release, in years. Without it the season is left out.
        """
        if start is None:
            return self._steady(length, liberty)
        return self._seasonal(length, liberty, start)

    @array_method
    def _steady(self, length: Any, liberty: Any) -> Array:
        in_a_year = self.g_alpha + self._slope * (length - self.alpha)
        years = liberty * logrel(self._slope)
        return in_a_year * years * exprel(self._slope * years)

    @array_method
    def _seasonal(self, length: Any, liberty: Any, start: Any) -> Array:
        middle = jnp.cos(2 * jnp.pi * (start + liberty / 2 - self.w))
        return self._steady(length, liberty + self.u * middle * jnp.sin(jnp.pi * liberty) / jnp.pi)
