"""Length-at-age curves in the field's own parameters.

All four are one equation, ((L/L∞)^δ − 1)/δ = −exp(−K·(t − t*)), with δ = 1 (von Bertalanffy),
0 (Gompertz), −1 (logistic) or −d (Richards).
"""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import is_traced, parameter
from ayujax._errors import InputError
from ayujax._numerics import as_float, box_cox, logrel
from ayujax.fitting._saving import saved_as
from ayujax.growth._curve import GrowthCurve, Inflection


def sigmoid_fraction(x: Array, d: Any) -> Array:
    """L/L∞ = (1 + d·e⁻ˣ)^(−1/d), for d ≥ 0."""
    decay = jnp.exp(jnp.minimum(-x, np.log(jnp.finfo(x.dtype).max) / 3))
    return jnp.exp(-decay * logrel(d * decay))


class _Saturating(GrowthCurve):
    Linf: Array
    K: Array

    _positive = ("Linf", "K", "d")

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[Any, Array]:
        """δ and t*."""

    @property
    def asymptote(self) -> Array:
        return jnp.asarray(self.Linf)

    def age_at(self, size: ArrayLike) -> Array:
        power, origin = self._shape
        share = as_float(parameter("size", size, at_least=0)) / self.Linf
        outside = (share <= 0) | (share >= 1)
        shortfall = -box_cox(jnp.log(jnp.where(outside, 0.5, share)), power)
        limit = jnp.where(share >= 1, jnp.inf, jnp.where(power > 0, origin, -jnp.inf))
        return jnp.where(outside, limit, origin - jnp.log(shortfall) / self.K)


@saved_as("growth.VonBertalanffy")
class VonBertalanffy(_Saturating):
    """L = L∞·(1 − exp(−K·(t − t0))), and 0 before t0.

    Args:
        Linf: The asymptotic length.
        K: The Brody growth coefficient, per unit of age.
        t0: The age at length 0.
        L0: The length at age 0, in place of t0.
    """

    t0: Array

    def __init__(
        self,
        *,
        Linf: ArrayLike,
        K: ArrayLike,
        t0: ArrayLike | None = None,
        L0: ArrayLike | None = None,
    ) -> None:
        self.Linf = parameter("Linf", Linf, above=0)
        self.K = parameter("K", K, above=0)
        if (t0 is None) == (L0 is None):
            raise InputError("Give VonBertalanffy either t0 or L0.")
        if t0 is None:
            share = parameter("L0 / Linf", parameter("L0", L0) / self.Linf, below=1)
            t0 = (jnp if is_traced(share) else np).log1p(-share) / self.K
        self.t0 = parameter("t0", t0)

    @property
    def _shape(self) -> tuple[Any, Array]:
        return 1.0, self.t0

    @property
    def L0(self) -> Array:
        """The formula's length at age 0, which is negative when t0 is positive."""
        return -self.Linf * jnp.expm1(self.K * self.t0)

    @property
    def inflection(self) -> Inflection:
        return Inflection(jnp.asarray(self.t0), jnp.zeros_like(self.t0))

    def __call__(self, age: ArrayLike) -> Array:
        elapsed = as_float(age) - self.t0
        return -self.Linf * jnp.expm1(-self.K * jnp.where(elapsed < 0, 0, elapsed))


class _Sigmoid(_Saturating):
    ti: Array

    def __init__(self, *, Linf: ArrayLike, K: ArrayLike, ti: ArrayLike) -> None:
        self.Linf = parameter("Linf", Linf, above=0)
        self.K = parameter("K", K, above=0)
        self.ti = parameter("ti", ti)

    @property
    def inflection(self) -> Inflection:
        return Inflection(jnp.asarray(self.ti), self(self.ti))

    def __call__(self, age: ArrayLike) -> Array:
        return self.Linf * sigmoid_fraction(self.K * (as_float(age) - self.ti), -self._shape[0])


@saved_as("growth.Gompertz")
class Gompertz(_Sigmoid):
    """L = L∞·exp(−exp(−K·(t − ti))), which grows fastest at age ti."""

    __init__ = _Sigmoid.__init__  # or type checkers infer one from the fields

    @property
    def _shape(self) -> tuple[Any, Array]:
        return 0.0, self.ti


@saved_as("growth.Logistic")
class Logistic(_Sigmoid):
    """L = L∞/(1 + exp(−K·(t − ti))), which grows fastest at age ti."""

    __init__ = _Sigmoid.__init__  # or type checkers infer one from the fields

    @property
    def _shape(self) -> tuple[Any, Array]:
        return -1.0, self.ti


@saved_as("growth.Richards")
class Richards(_Sigmoid):
    """L = L∞·(1 + d·exp(−K·(t − ti)))^(−1/d): Gompertz at d = 0, logistic at d = 1."""

    d: Array

    def __init__(self, *, Linf: ArrayLike, K: ArrayLike, ti: ArrayLike, d: ArrayLike) -> None:
        super().__init__(Linf=Linf, K=K, ti=ti)
        self.d = parameter("d", d, at_least=0)

    @property
    def _shape(self) -> tuple[Any, Array]:
        return -self.d, self.ti
