"""A fishery's numbers and its table of mean weights, in the form that compiled code takes."""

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
    """The numbers of a `Fishery`. They are inputs of a program, so one program serves them all."""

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
        """The length of the season, in days."""
        return self.end - self.start

    @property
    def max_event_rate(self) -> Array:
        """The visits and catastrophes per day at full effort U, which is U + d + k·U^γ."""
        return self.max_effort + self.d + self.k * self.max_effort**self.gamma

    def known(self) -> "FisherySettings":
        """Return the settings as NumPy arrays, with NaN for each one that is traced."""
        return FisherySettings._make(
            np.asarray(np.nan if isinstance(x, Tracer) else x) for x in self
        )

    def primal(self) -> "FisherySettings":
        """Return what `known` does, but with the values of those that are only differentiated."""
        values = (x.to_concrete_value() if isinstance(x, Tracer) else x for x in self)
        return FisherySettings._make(np.asarray(np.nan if x is None else x) for x in values)


class _Tabulate:
    rare = True  # it takes far longer to compile than to run

    def __call__(self, spectrum: Cohort, start: Array, end: Array) -> Array:
        return spectrum.mean(start + (end - start) * np.linspace(0, 1, _KNOTS))


_tabulate = _Tabulate()


def mean_weights(spectrum: Cohort, start: Array, end: Array) -> Array:
    """Return the cohort's mean weight at equal steps through the season, for `weight_at`."""
    return compiled(_tabulate, spectrum, start, end)(spectrum, start, end)


def weight_at(table: Array, share: Array) -> Array:
    """Return the mean weight once this share of the season has passed, by a local cubic.

    A table stands in for the growth curve, since that may cost an ODE solve at each call.
    """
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
    """Index the last axis without checking bounds. The indices must be known to lie on it."""
    return values.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
