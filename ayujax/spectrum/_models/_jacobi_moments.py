"""Moments of the Jacobi process dL = drift·(1 − L) dt + √(variance·L·(1 − L)) dB."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.polynomial import polypow

from ayujax._math._numerics import exprel
from ayujax._math._ode import Stepping, solve


class Jacobi(NamedTuple):
    """The paper's process of relative length. A moment is NaN if it is too stiff to solve for."""

    start: Array
    drift: Array
    variance: Array

    def gap(self, t: Array) -> Array:
        """Return 1 − E[L], the mean share of length that is still to be grown."""
        return (1 - self.start) * jnp.exp(-self.drift * t)

    def mean(self, t: Array) -> Array:
        return self.start - (1 - self.start) * jnp.expm1(-self.drift * t)

    def _capped_time(self, t: Array) -> Array:
        """Cap time at 40 e-foldings of the slowest rate, after which no moment changes."""
        return jnp.where(self.drift * t < 40, t, 40 / self.drift)

    def _diffusion_scale(self, t: Array) -> Array:
        """Return roughly how far the noise alone can carry a fish that starts from length 0."""
        return self.variance * t * exprel(-(self.drift + self.variance) * t) / 2

    def moments(self, t: Array, order: int, stepping: Stepping) -> Array:
        """Return E[L] to E[Lⁿ] by the paper's (40), with the shape (order, *t.shape).

        Only what the noise adds to each power of the mean is solved for.
        """
        t = self._capped_time(t)
        earliest = jnp.min(t, initial=1 / jnp.finfo(t.dtype).eps, where=t > 0)
        strides = jnp.arange(order, dtype=t.dtype) * self._diffusion_scale(earliest)
        least = jnp.cumprod((self.mean(earliest) + strides) / (1 + strides))
        start = jnp.zeros(order, t.dtype)
        added = solve(_raw_field, start, 0, t, self, scale=100 * least, stepping=stepping)
        return _powers(self.mean(t), order) + added

    def cube(self, t: Array) -> tuple[Array, Array, Array]:
        """Return E[L³], and the second and third central moments of L³/E[L³], at one time.

        With little noise the raw moments cancel, so these come from the central moments of L.
        """
        end = self._capped_time(t)
        reach = lax.stop_gradient(self.mean(end) + self._diffusion_scale(end))
        unit = jnp.where(reach > 0, reach, 1)
        size = jnp.sqrt(self._diffusion_scale(end) / unit) ** np.arange(2, 10, dtype=end.dtype)
        found = solve(_central_field, jnp.zeros(8, end.dtype), 0, end, (self, unit), scale=size)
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


def _powers(value: Array, order: int) -> Array:
    return jnp.cumprod(jnp.broadcast_to(value, (order, *value.shape)), axis=0)


def _raw_field(t: Array, added: Array, process: Jacobi) -> Array:
    """Return the time derivative of E[Lⁿ] − E[L]ⁿ, for n from 1."""
    n = np.arange(1, len(added) + 1, dtype=added.dtype)
    mixing = n * (n - 1) / 2 * process.variance
    lower, powers = jnp.roll(added, 1), jnp.roll(_powers(process.mean(t), len(added)), 1)
    decay = (n * process.drift + mixing) * (jnp.where(n > 1, lower, 0) - added)
    return decay + mixing * powers * process.gap(t)


def _central_field(t: Array, moments: Array, args: tuple[Jacobi, Array]) -> Array:
    """Return the time derivative of the central moments of L/unit, from the second order.

    Each is divided by 1 − E[L], with which it decays.
    """
    process, unit = args
    mean = process.mean(t)
    gap = process.gap(t)
    n = np.arange(2, len(moments) + 2, dtype=moments.dtype)
    one_lower = jnp.concatenate([jnp.zeros(1, moments.dtype), moments[:-1]])
    two_lower = jnp.concatenate([jnp.array([1, 0], moments.dtype), gap * moments[:-2]])
    fed = (mean / unit * two_lower + (gap - mean) * one_lower) / unit
    return n * (n - 1) / 2 * process.variance * (fed - moments) - (n - 1) * process.drift * moments
