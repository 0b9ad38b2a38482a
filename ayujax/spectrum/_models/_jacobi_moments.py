"""Moments of the Jacobi process dL = drift·(1 − L) dt + √(variance·L·(1 − L)) dB."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softmax
from jax.scipy.linalg import solve_triangular
from numpy.polynomial.polynomial import polypow

from ayujax._jax._devices import varying_with
from ayujax._math._numerics import dot, exprel, safe_sqrt
from ayujax._math._ode import Stepping, solve

_NODES = 128
_NARROWEST = 1e-6  # of the variance, relative to (E[L]·(1 − E[L]))²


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
        return jnp.where(self.drift * t >= 40, 40 / self.drift, t)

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

    def _central_moments(self, t: Array) -> tuple[Array, Array]:
        """Return the central moments of L/unit of the orders 2 to 9 at one time, and that unit."""
        end = self._capped_time(t)
        reach = lax.stop_gradient(self.mean(end) + self._diffusion_scale(end))
        unit = jnp.where(reach > 0, reach, 1)
        size = jnp.sqrt(self._diffusion_scale(end) / unit) ** np.arange(2, 10, dtype=end.dtype)
        found = solve(_central_field, jnp.zeros(8, end.dtype), 0, end, (self, unit), scale=size)
        return self.gap(t) * found, unit

    def quadrature(self, t: Array) -> tuple[Array, Array]:
        """Return rising values of L at one time, and their chances.

        The chances begin as those of the beta law with the mean and variance of L. They are then
        multiplied by the polynomial that gives them its moments up to the ninth.
        """
        central, unit = self._central_moments(t)
        mean, gap = self.mean(t), self.gap(t)
        variance = central[0] * unit**2
        # The beta law has the shapes mean·size and gap·size. A very narrow one is nearly normal.
        has_shape = variance > _NARROWEST * (mean * gap) ** 2 + 1e-30
        centre, rest = (jnp.where(has_shape, part, 0.5) for part in (mean, gap))
        spread = jnp.where(has_shape, variance, _NARROWEST / 16)
        size = jnp.maximum(centre * rest / spread - 1, 1e-4)
        offsets, chances = _beta_nodes(centre, rest, size)
        reach = jnp.abs(offsets).max()
        orders = np.arange(2, 10, dtype=offsets.dtype)
        wanted = central * (jnp.where(has_shape, unit, 0) / reach) ** orders
        matched = _with_moments(offsets / reach, chances, jnp.append(jnp.array([1, 0]), wanted))
        stretch = jnp.where(has_shape, 1, safe_sqrt(variance / spread))
        return jnp.clip(mean + stretch * offsets, 0, 1), jnp.where(has_shape, matched, chances)

    def cube(self, t: Array) -> tuple[Array, Array, Array]:
        """Return E[L³], and the second and third central moments of L³/E[L³], at one time.

        With little noise the raw moments cancel, so these come from the central moments of L.
        """
        central, unit = self._central_moments(t)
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


def _beta_nodes(mean: Array, gap: Array, size: Array) -> tuple[Array, Array]:
    """Return offsets from a beta law's mean, which are dense at both ends, and their chances.

    Fish that reach L = 1 stay there. So the last node is an atom, in place of any pole at 1.
    """
    reach = 7 * jnp.sqrt(mean * gap / (size + 1)) + 12 / size
    below, above = jnp.minimum(reach, mean), jnp.minimum(reach, gap)
    angle = ((np.arange(_NODES - 1) + 0.5) * np.pi / (2 * _NODES - 2)).astype(mean.dtype)
    rise, fall = (below + above) * np.sin(angle) ** 2, (below + above) * np.cos(angle) ** 2
    offsets = jnp.where(rise < fall, rise - below, above - fall)

    def log_ratio(whole: Array, change: Array, from_end: Array) -> Array:
        """Return ln(1 + change/whole), which is ln(from_end/whole) if the nodes reach that end."""
        touches = reach >= whole
        return jnp.where(touches, jnp.log(from_end / whole), jnp.log1p(~touches * change / whole))

    log_chance = np.log(np.sin(2 * angle)) + (mean * size - 1) * log_ratio(mean, offsets, rise)
    log_chance += jnp.maximum(gap * size - 1, 0) * log_ratio(gap, -offsets, fall)
    # Below a shape of 1/2 the density has a pole at 0, whose cell is integrated exactly.
    power = jnp.minimum(2 * mean * size, 1)
    log_chance = log_chance.at[0].add((power - 1) * math.log(2) - jnp.log(power))
    log_atom = -2 * gap * (size + 1) / mean  # that of a square-root diffusion with these moments
    chances = jnp.append(-jnp.expm1(log_atom) * softmax(log_chance), jnp.exp(log_atom))
    return jnp.append(offsets, above), chances


def _with_moments(x: Array, chances: Array, moments: Array) -> Array:
    """Multiply chances by the polynomial in x that gives them these moments, from the order 0.

    Where that would be negative it is held just above 0, and the step is repeated.
    """
    powers = jnp.vander(x, len(moments), increasing=True)

    def step(chances: Array, _: None) -> tuple[Array, None]:
        root = jnp.sqrt(chances + 1e-30)
        # Any triangle gives the same result. This one makes the basis orthonormal.
        triangle = jnp.linalg.qr(lax.stop_gradient(root[:, None] * powers), mode="r")
        basis = solve_triangular(triangle, root * powers.T, trans="T")
        wanted = solve_triangular(triangle, moments, trans="T")
        found = root * dot(jnp.linalg.solve(dot(basis, basis.T), wanted), basis)
        return jnp.maximum(found, chances / 20), None

    found = lax.scan(step, varying_with(chances, moments), length=8)[0]
    return found / found.sum()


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
