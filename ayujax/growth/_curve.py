"""The interface that every growth curve shares."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._numerics import as_float


class Inflection(NamedTuple):
    """Where growth is fastest: at size 0 if it only slows, at infinity if it never does."""

    age: Array
    size: Array


class GrowthCurve(eqx.Module):
    """Size as a function of age, in the units of the parameters."""

    @abc.abstractmethod
    def __call__(self, age: ArrayLike) -> Array:
        """Size at each age. It is 0 before the age at which the curve starts from nothing."""

    @abc.abstractmethod
    def age_at(self, size: ArrayLike) -> Array:
        """The age at which each size is reached. Infinite for a size that never is."""

    @property
    @abc.abstractmethod
    def asymptote(self) -> Array:
        """The size approached in old age. Infinite for unbounded growth."""

    @property
    @abc.abstractmethod
    def inflection(self) -> Inflection:
        """The age and size of fastest growth."""

    def rate(self, age: ArrayLike) -> Array:
        """Growth in size per unit of age."""
        age = as_float(age)
        return jax.jvp(self, (age,), (jnp.ones_like(age),))[1]
