"""Solving the Pütter equation.

With y = ln(m/m0), d = b − a and B(y; d) = (e^(dy) − 1)/d, the equation is

    dy/dt = e^((a−1)y) · (P − Q·B(y; d)),

which is finite and smooth at d = 0 (Gompertz) and at Q = 0 (no asymptote). It is stiff near the
asymptote, so we change to the time s with ds/dt = e^(cy), in which y(s) is a closed form:

    B(y; δ) = P·(1 − e^(−ks))/k,   (c, δ, k) = (b − 1, d, Q)  or  (a − 1, −d, Q + dP).

What is left to integrate, s(t), is monotone and not stiff, and no step size can carry y past the
asymptote. We take the form with the smaller |c|; at c = 0, s = t and the solution is exact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ayujax._numerics import box_cox, exprel, gauss_legendre, logrel, polynomial
from ayujax._ode import solve


_EXPREL = [1 / math.factorial(n + 1) for n in range(8)]
_LOGREL = [(-1) ** n / (n + 1) for n in range(8)]


class OwnTime(NamedTuple):
    """The equation in the time s. `other` is k + δP, formed without cancellation."""

    c: Array
    power: Array
    k: Array
    other: Array
    P: Array

    @jax.jit
    def log_size(self, s: Array) -> Array:
        """y(s). It is ∓∞ where the curve has not started, or has blown up.

        This is the inner loop of every fit, so it spends just one exponential and one logarithm.
        """
        exponent = jnp.minimum(-self.k * s, 0.9 * math.log(jnp.finfo(s.dtype).max))
        decay = jnp.exp(exponent)
        slow = jnp.abs(exponent) < 0.04
        elapsed = jnp.where(
            slow,
            s * polynomial(_EXPREL, jnp.where(slow, exponent, 0)),
            (1 - decay) / jnp.where(slow, 1, self.k),
        )
        z = self.P * elapsed
        near = jnp.abs(self.power * z) < 0.01
        base = decay + self.other * elapsed  # 1 + δz
        y = jnp.where(
            near,
            z * polynomial(_LOGREL, jnp.where(near, self.power * z, 0)),
            jnp.log(jnp.where(base <= 0, 1, base)) / jnp.where(near, 1, self.power),
        )
        return jnp.where(~near & (base <= 0), jnp.where(self.power > 0, -jnp.inf, jnp.inf), y)

    def speed(self, s: Array) -> Array:
        """ds/dt."""
        return jnp.exp(self.c * jnp.clip(self.log_size(s), -700, 700))


class Flow(NamedTuple):
    a: Array
    b: Array
    P: Array
    Q: Array

    @property
    def own_time(self) -> OwnTime:
        a, b, P, Q = self
        d = b - a
        by_b = jnp.abs(b - 1) <= jnp.abs(a - 1)
        pairs = ((b - 1, a - 1), (d, -d), (Q, Q + d * P), (Q + d * P, Q), (P, P))
        return OwnTime(*(jnp.where(by_b, one, two) for one, two in pairs))

    @property
    def limit(self) -> Array:
        """y at the asymptote."""
        a, b, P, Q = self
        ratio = P / jnp.where(Q > 0, Q, 1)
        bounded = (Q > 0) & ((b - a) * ratio > -1)
        y = ratio * logrel(jnp.where(bounded, (b - a) * ratio, 0))
        return jnp.where(bounded | (P == 0), y, jnp.where(P > 0, jnp.inf, -jnp.inf))

    def time_to(self, y: Array) -> Array:
        """The time at which a scalar y is reached: ∫ dy/(dy/dt), graded towards the pole."""
        a, b, P, Q = self
        sign = jnp.where(P < 0, -1, 1)
        reached = (sign * y < sign * self.limit) & (P != 0) & (jnp.isfinite(y) | (a < 1))
        never = jnp.where((sign * y < 0) & (P != 0), -jnp.inf, jnp.inf)
        at_start = y == 0
        depth = 37 / jnp.where(a < 1, 1 - a, 1)  # below it the integrand is under rounding
        y = jnp.where(reached, jnp.where(jnp.isinf(y), -depth, y), 0)
        near = jnp.where(sign * y > 0, y, 0)
        gap = jnp.clip(sign * (self.limit - near), jnp.finfo(y.dtype).eps, 1)
        stretch = jnp.log1p(jnp.abs(y) / gap)
        nodes, weights = (part.astype(y.dtype) for part in gauss_legendre(16, 8))
        total = exprel(stretch)
        u = near - sign * jnp.abs(y) * nodes * exprel(stretch * nodes) / total
        slope = jnp.where(reached, P - Q * box_cox(u, b - a), 1)
        time = y * jnp.sum(weights * jnp.exp(stretch * nodes + (1 - a) * u) / slope) / total
        return jnp.where(reached | at_start, time, never)


def runge_kutta(flow: Flow, times: Array, steps: int) -> Array:
    """y at times in [0, 1] by RK4 on a graded mesh, at a cost that hardly depends on their number."""
    own = flow.own_time
    stretch = jnp.log1p((jnp.abs(own.c * own.P) + jnp.abs(own.k)) / 4 + 0.01)
    stretch = jax.lax.stop_gradient(stretch)
    mesh = jnp.expm1(stretch * (jnp.arange(steps + 2) / steps)) / jnp.expm1(stretch)

    def step(s: Array, width: Array) -> tuple[Array, tuple[Array, Array]]:
        k1 = own.speed(s)
        k2 = own.speed(s + width / 2 * k1)
        k3 = own.speed(s + width / 2 * k2)
        k4 = own.speed(s + width * k3)
        return s + width / 6 * (k1 + 2 * (k2 + k3) + k4), (s, k1)

    _, (s, speed) = jax.lax.scan(step, jnp.zeros_like(own.c), jnp.diff(mesh))
    position = jnp.log1p(times * jnp.expm1(stretch)) / stretch * steps
    i = jnp.clip(position.astype(jnp.int32), 0, steps - 1)
    width = mesh[i + 1] - mesh[i]
    u = (times - mesh[i]) / width
    rise = s[i + 1] - s[i]
    bend = (1 - u) * (width * speed[i] - rise) - u * (width * speed[i + 1] - rise)
    return own.log_size(s[i] + u * rise + u * (1 - u) * bend)  # cubic Hermite


def _mean_speed(_: Array, mean_speed: Array, args: tuple[OwnTime, Array]) -> Array:
    own, time = args
    return own.speed(mean_speed * time)


def integrate(flow: Flow, time: Array) -> Array:
    """y at one time, forwards or backwards, by diffrax."""
    own = flow.own_time
    mean_speed, arrived = solve(_mean_speed, jnp.zeros_like(time), (own, time))
    # The steps run out only at a singularity: the curve reaches 0, or infinity, in finite time.
    singular = jnp.where(flow.P * time < 0, -jnp.inf, jnp.inf)
    y = jnp.where(arrived, own.log_size(mean_speed * time), singular)
    return jnp.where(jnp.isnan(time + sum(flow)), jnp.nan, y)
