"""Moments of the Jacobi process dL = drift·(1 − L) dt + √(variance·L·(1 − L)) dB."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.polynomial import polypow

from ayujax._numerics import exprel
from ayujax._ode import solve


class Jacobi(NamedTuple):
    """Its methods take one time, and give NaN if the equations are too stiff to solve."""

    start: Array
    drift: Array
    variance: Array

    def gap(self, t: Array) -> Array:
        """1 − E[L]."""
        return (1 - self.start) * jnp.exp(-self.drift * t)

    def mean(self, t: Array) -> Array:
        return self.start - (1 - self.start) * jnp.expm1(-self.drift * t)

    def _settled(self, t: Array) -> Array:
        """After 40 e-foldings of the slowest rate, nothing that is solved for changes."""
        return jnp.where(self.drift * t < 40, t, 40 / self.drift)

    def _stride(self, t: Array) -> Array:
        """Roughly how far the noise can carry a fish that starts from nothing."""
        return self.variance * t * exprel(-(self.drift + self.variance) * t) / 2

    def moments(self, t: Array, order: int) -> Array:
        """E[L] to E[Lⁿ], by the paper's (40)."""
        t = self._settled(t)
        steps = jnp.arange(order, dtype=t.dtype) * self._stride(t)
        size = jnp.cumprod((self.mean(t) + steps) / (1 + steps))
        start = jnp.cumprod(jnp.full(order, self.start, t.dtype))
        return solve(_raw_field, start, (0, t), (self.drift, self.variance), size=size)

    def cube(self, t: Array) -> tuple[Array, Array, Array]:
        """E[L³], and the second and third central moments of L³/E[L³].

        With little noise the raw moments cancel, so these come from the central moments of L.
        """
        end = self._settled(t)
        reach = lax.stop_gradient(self.mean(end) + self._stride(end))
        unit = jnp.where(reach > 0, reach, 1)
        size = jnp.sqrt(self._stride(end) / unit) ** np.arange(2, 10, dtype=end.dtype)
        found = solve(_central_field, jnp.zeros(8, end.dtype), (0, end), (self, unit), size=size)
        central = self.gap(t) * found
        centre = self.mean(t) / unit

        def excess(power: int) -> Array:  # E[(L³ − E[L]³)^power]
            weights = polypow([0, 3, 3, 1], power).tolist()
            orders = range(max(power, 2), 3 * power + 1)
            return jnp.asarray(
                sum(weights[n] * centre ** (3 * power - n) * central[n - 2] for n in orders)
            )

        first, second, third = map(excess, (1, 2, 3))
        mean = centre**3 + first
        scale = jnp.where(mean > 0, mean, 1)
        variance = second - first**2
        skewed = third - 3 * first * variance - first**3
        return mean * unit**3, variance / scale / scale, skewed / scale / scale / scale


def _raw_field(_: Array, moments: Array, args: tuple[Array, Array]) -> Array:
    drift, variance = args
    n = np.arange(1, len(moments) + 1, dtype=moments.dtype)
    lower = jnp.concatenate([jnp.ones(1, moments.dtype), moments[:-1]])
    return (n * drift + n * (n - 1) / 2 * variance) * (lower - moments)


def _central_field(t: Array, moments: Array, args: tuple[Jacobi, Array]) -> Array:
    """For the central moments of L/unit from order 2, divided by the gap that they decay with."""
    process, unit = args
    mean = process.mean(t)
    gap = process.gap(t)
    n = np.arange(2, len(moments) + 2, dtype=moments.dtype)
    one_lower = jnp.concatenate([jnp.zeros(1, moments.dtype), moments[:-1]])
    two_lower = jnp.concatenate([jnp.array([1, 0], moments.dtype), gap * moments[:-2]])
    fed = (mean / unit * two_lower + (gap - mean) * one_lower) / unit
    return n * (n - 1) / 2 * process.variance * (fed - moments) - (n - 1) * process.drift * moments
