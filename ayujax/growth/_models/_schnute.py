"""Schnute's (1981) curve."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._jax._methods import array_method
from ayujax._math._numerics import box_cox, logrel
from ayujax.fitting._parameters._modules import Declared
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth._models._curve import GrowthCurve, Size


@saved_as("growth.Schnute")
class Schnute(GrowthCurve):
    """Lᵇ = L1ᵇ + (L2ᵇ − L1ᵇ)·(1 − exp(−a·(t − t1)))/(1 − exp(−a·(t2 − t1))).

    It is von Bertalanffy's curve at b = 1, and passes smoothly through a = 0 and b = 0.

    Args:
        L1, L2: The sizes at the ages t1 and t2.
        a: The rate at which growth slows, per unit of age.
        b: The shape, which has no unit.
        t1, t2: Two ages. A fit takes the youngest and oldest of its data, unless they are fixed.
    """

    L1: Annotated[Array, Declared("early size", above=0)]
    L2: Size
    a: Annotated[Array, Declared("rate")]
    b: Annotated[Array, Declared()]
    t1: Annotated[Array, Declared("time", given="first")]
    t2: Annotated[Array, Declared("time", given="last")]

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        share = box_cox(age - self.t1, -self.a) / box_cox(self.t2 - self.t1, -self.a)
        rise = share * box_cox(jnp.log(self.L2 / self.L1), self.b)
        outside = self.b * rise <= -1  # before the curve starts, or after it has blown up
        size = self.L1 * jnp.exp(rise * logrel(jnp.where(outside, 0, self.b * rise)))
        return jnp.where(outside, jnp.where(self.b > 0, 0, jnp.inf), size)
