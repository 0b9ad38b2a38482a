"""A fishery's numbers, as the kernels take them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ayujax._jax._programs import compiled
from ayujax.spectrum import Cohort

_KNOTS = 513


class FisherySettings(NamedTuple):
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

    def known(self) -> "FisherySettings":
        """On the host, with NaN for each setting that is traced."""
        return FisherySettings._make(
            np.asarray(np.nan if isinstance(x, Tracer) else x) for x in self
        )

    def seen(self) -> "FisherySettings":
        """`known`, and also the values of those that are only being differentiated."""
        values = (x.to_concrete_value() if isinstance(x, Tracer) else x for x in self)
        return FisherySettings._make(np.asarray(np.nan if x is None else x) for x in values)


class _Tabulate:
    rare = True  # it takes far longer to compile than to run

    def __call__(self, spectrum: Cohort, start: Array, end: Array) -> Array:
        return spectrum.mean(start + (end - start) * np.linspace(0, 1, _KNOTS))


_tabulate = _Tabulate()


def mean_weights(spectrum: Cohort, start: Array, end: Array) -> Array:
    """At equal steps through the season, for `weight_at`."""
    return compiled(_tabulate, spectrum, start, end)(spectrum, start, end)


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
