"""A fishery's numbers, as the kernels take them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import is_traced
from ayujax._programs import program
from ayujax.spectrum import Cohort

_KNOTS = 513


class Settings(NamedTuple):
    """A `Fishery` without its spectrum and its sizes, so that one program serves them all."""

    start: Array
    end: Array
    stock: Array
    catch: Array
    max_effort: Array
    d: Array
    k: Array
    gamma: Array
    kappa: Array

    @property
    def span(self) -> Array:
        return self.end - self.start

    @property
    def busiest(self) -> Array:
        """The rate of events at full effort."""
        return self.max_effort + self.d + self.k * self.max_effort**self.gamma

    def known(self) -> "Settings":
        """On the host, with NaN for each setting that is traced."""
        return jax.tree.map(lambda value: np.asarray(np.nan if is_traced(value) else value), self)

    def seen(self) -> "Settings":
        """`known`, and also the values of those that are only being differentiated."""

        def value_of(setting: Any) -> Any:
            value = setting.to_concrete_value() if is_traced(setting) else setting
            return np.nan if value is None else value

        return jax.tree.map(value_of, self).known()


@program
def mean_weights(spectrum: Cohort, start: Array, end: Array) -> Array:
    """At equal steps through the season, for `weight_at`."""
    return spectrum.mean(start + (end - start) * np.linspace(0, 1, _KNOTS))


def weight_at(table: Array, share: Array) -> Array:
    """The mean weight at a share of the season, by a local cubic: a curve may cost an ODE solve."""
    position = share * (_KNOTS - 1)
    i = jnp.clip(jnp.floor(position), 1, _KNOTS - 3)
    u = position - i
    first, second, third, fourth = jnp.unstack(
        jax.lax.dynamic_slice_in_dim(
            table, i.astype(jnp.int32) - 1, 4, allow_negative_indices=False
        )
    )
    outer = (fourth * (u + 1) - first * (u - 2)) * u * (u - 1) / 6
    return outer + (second * (u - 1) - third * u) * (u + 1) * (u - 2) / 2


def look_up(values: Array, indices: Array) -> Array:
    """Along the last axis, at indices that are known to lie on it."""
    return values.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
