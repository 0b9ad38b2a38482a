"""Somers' (1988) seasonal curve."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._jax._methods import array_method
from ayujax.fitting._parameters._modules import Declared
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth._models._curve import Age, GrowthCurve, Rate, Size


@saved_as("growth.Somers")
class Somers(GrowthCurve):
    """L = L∞·(1 − exp(−K·(t − t0) − S(t) + S(t0))), with S(t) = C·K·sin(2π·(t − ts))/(2π).

    Ages are in years. Growth is fastest at the time of year ts. It stops half a year later if the
    amplitude C is 1, and above 1 fish shrink then. The formula is negative before t0.

    Args:
        Linf, K, t0: The asymptotic length, the rate of approach per year, and the age at length 0.
        C, ts: The amplitude, which has no unit, and the time of fastest growth in years.
    """

    Linf: Size
    K: Rate
    t0: Age
    C: Annotated[Array, Declared(at_least=0)]
    ts: Annotated[Array, Declared("time", period=1)]

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        def seasonal_age(t: ArrayLike) -> Array:
            return self.C * jnp.sin(2 * jnp.pi * (t - self.ts)) / (2 * jnp.pi) + t

        return -self.Linf * jnp.expm1(-self.K * (seasonal_age(age) - seasonal_age(self.t0)))
