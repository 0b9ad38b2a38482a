"""Length-at-age curves in the field's own parameters.

All four are one equation, ((L/L∞)^δ − 1)/δ = −exp(−K·(t − t*)), with δ = 1 (von Bertalanffy),
0 (Gompertz), −1 (logistic) or −d (Richards).
"""

import abc
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, on_host, parameter
from ayujax._base._errors import InputError
from ayujax._jax._methods import array_method
from ayujax._math._numerics import box_cox, logrel
from ayujax.fitting._parameters._modules import Declared
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth._models._curve import Age, GrowthCurve, Inflection, Rate, Size


def elapsed_until(log_share: Array, power: Any) -> Array:
    """Return K·(t − t*) at the time when the curve is at this share of its asymptote."""
    return -jnp.log(-box_cox(log_share, power))


def share_after(elapsed: Array, power: Any) -> Array:
    """Return L/L∞, the share of the asymptote that is reached at K·(t − t*)."""
    decay = jnp.exp(jnp.minimum(-elapsed, np.log(jnp.finfo(elapsed.dtype).max) / 3))
    unborn = power * decay >= 1
    return jnp.where(unborn, 0, jnp.exp(-decay * logrel(jnp.where(unborn, 0, -power * decay))))


class Saturating(GrowthCurve):
    Linf: Size
    K: Rate

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[Any, Array]:
        """The exponent δ and the origin of time t*, which set this curve's shape."""

    @property
    @array_method
    def asymptote(self) -> Array:
        return jnp.asarray(self.Linf)

    @property
    @array_method
    def inflection(self) -> Inflection:
        power, origin = self._shape
        return Inflection(
            jnp.asarray(origin), self.Linf * share_after(jnp.zeros_like(origin), power)
        )

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        power, origin = self._shape
        return self.Linf * share_after(self.K * (age - origin), power)

    @array_method
    def _age_of(self, size: Array) -> Array:
        (power, origin) = self._shape
        share = size / self.Linf
        elapsed = elapsed_until(jnp.log(jnp.where((share <= 0) | (share >= 1), 0.5, share)), power)
        born = jnp.log(jnp.where(power > 0, power, 1))
        age = origin + jnp.where(share <= 0, born, elapsed) / self.K
        return jnp.select([share >= 1, (share <= 0) & (power <= 0)], [jnp.inf, -jnp.inf], age)

    def _origin_for(self, L0: Array) -> Array:
        """Return the origin t* that gives this length at age 0."""
        return -elapsed_until(jnp.log(L0 / self.Linf), self._shape[0]) / self.K


@saved_as("growth.VonBertalanffy")
class VonBertalanffy(Saturating):
    """Von Bertalanffy's curve, L = L∞·(1 − exp(−K·(t − t0))), which is 0 before the age t0.

    L∞ is the asymptotic length, and K is the rate of approach to it, per unit of age.

    Args:
        Linf: The asymptotic length.
        K: The Brody growth coefficient, per unit of age.
        t0: The age at length 0.
        L0: The length at age 0, in place of t0.
    """

    t0: Age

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
            share = parameter(
                "L0 / Linf", on_host(parameter("L0", L0)) / on_host(self.Linf), below=1
            )
            t0 = (jnp if is_traced(share) else np).log1p(-share) / on_host(self.K)
        self.t0 = parameter("t0", t0)

    @property
    def _shape(self) -> tuple[Any, Array]:
        return 1.0, self.t0

    @property
    @array_method
    def L0(self) -> Array:
        """The formula's length at age 0, which is negative when t0 is positive."""
        return self._formula(jnp.zeros_like(self.t0))

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        return self._formula(jnp.where(age < self.t0, self.t0, age))

    def _formula(self, age: Array) -> Array:
        return -self.Linf * jnp.expm1(-self.K * (age - self.t0))

    def _origin_for(self, L0: Array) -> Array:
        return jnp.log1p(-L0 / self.Linf) / self.K


@saved_as("growth.Gompertz")
class Gompertz(Saturating):
    """Gompertz's curve, L = L∞·exp(−exp(−K·(t − ti))), which grows fastest at age ti.

    Args:
        Linf: The asymptotic length.
        K: The rate of approach to it, per unit of age.
        ti: The age of fastest growth.
    """

    ti: Age

    @property
    def _shape(self) -> tuple[Any, Array]:
        return 0.0, self.ti


@saved_as("growth.Logistic")
class Logistic(Saturating):
    """The logistic curve, L = L∞/(1 + exp(−K·(t − ti))), which grows fastest at age ti.

    Args:
        Linf: The asymptotic length.
        K: The rate of approach to it, per unit of age.
        ti: The age of fastest growth.
    """

    ti: Age

    @property
    def _shape(self) -> tuple[Any, Array]:
        return -1.0, self.ti


@saved_as("growth.Richards")
class Richards(Saturating):
    """Richards' curve, L = L∞·(1 + d·exp(−K·(t − ti)))^(−1/d).

    It is von Bertalanffy's curve at d = −1, Gompertz's at d = 0, and the logistic at d = 1.

    Args:
        Linf: The asymptotic length.
        K: The rate of approach to it, per unit of age.
        ti: The age of fastest growth.
        d: The shape, which has no unit and is at least −1.
    """

    ti: Age
    d: Annotated[Array, Declared(at_least=-1)]

    @property
    def _shape(self) -> tuple[Any, Array]:
        return -self.d, self.ti
