"""Solving the Pütter equation.

With y = ln(m/m0), d = b − a and B(y; d) = (e^(dy) − 1)/d, the equation is

    dy/dt = e^((a−1)y) · (P − Q·B(y; d)),

which is finite and smooth at d = 0 (Gompertz) and at Q = 0 (no asymptote). It is stiff near the
asymptote, so we change to the time s with ds/dt = e^(cy), in which y(s) is a closed form:

    B(y; δ) = P·(1 − e^(−ks))/k,   (c, δ, k) = (b − 1, d, Q)  or  (a − 1, −d, Q + dP).

What is left to integrate, s(t), is monotone and not stiff, and no step size can carry y past the
asymptote. We take the form with the smaller |c|; at c = 0, s = t and the solution is exact.

If r = −cP is positive, s rises at first as ln(1 + rt)/r. So forwards the solver runs on that clock,
τ, in which even a very fast start is a straight line.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ayujax._jax._devices import side_by_side, varying_with
from ayujax._jax._programs import program
from ayujax._jax._promotion import standard_promotion
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._jax._tricks._elementary import fast_log, polynomial
from ayujax._math._numerics import (
    box_cox,
    exprel,
    exprel_series,
    gauss_legendre,
    logrel,
    logrel_series,
)
from ayujax._math._ode import Stepping, rounded, solve

_CURVES_IN_A_BATCH = 512


class OwnTime(NamedTuple):
    """The equation in the time s. `other` is k + δP, formed without cancellation."""

    c: Array
    power: Array
    k: Array
    other: Array
    P: Array

    def log_size(self, s: Array) -> Array:
        """Return y(s). It is ∓∞ where the curve has not started, or has blown up."""
        return _log_size(self, s)

    def log_speed(self, s: Array) -> Array:
        return self.c * jnp.clip(self.log_size(s), -700, 700)


@program
def _closed_form(own: OwnTime, s: Array) -> tuple[Array, tuple[Array, ...]]:
    """Return y(s), and its derivatives in s, δ, k, `other` and P.

    This is the inner loop of every fit, so it spends just one exponential and one logarithm.
    """
    x = jnp.minimum(-own.k * s, 0.9 * math.log(jnp.finfo(s.dtype).max))
    of_exp = exprel_series(x.dtype)
    of_log = logrel_series(x.dtype)
    decay = jnp.exp(x)
    slow = jnp.abs(x) < of_exp.radius
    short = jnp.where(slow, x, 0)
    per_k = 1 / jnp.where(own.k == 0, 1, own.k)
    elapsed = jnp.where(slow, s * polynomial(of_exp.coefficients, short), (1 - decay) * per_k)
    z, base = own.P * elapsed, decay + own.other * elapsed  # the base is 1 + δz
    near, over = jnp.abs(own.power * z) < of_log.radius, base <= 0
    base, small = jnp.where(over, 1, base), jnp.where(near, own.power * z, 0)
    per_power = 1 / jnp.where(own.power == 0, 1, own.power)
    y = jnp.where(near, z * polynomial(of_log.coefficients, small), fast_log(base) * per_power)

    per_base = 1 / base
    series = -s * s * polynomial(of_exp.slope, short)
    by_k = jnp.where(slow, series, (s * decay - elapsed) * per_k)
    slopes = (
        own.P * decay * per_base,
        jnp.where(near, z * z * polynomial(of_log.slope, small), -y * per_power),
        jnp.where(near, own.P * by_k, (own.other * by_k - s * decay) * per_power) * per_base,
        jnp.where(near, 0, elapsed * per_power * per_base),
        jnp.where(near, elapsed * per_base, 0),
    )
    y = jnp.where(over, jnp.where(own.power > 0, -jnp.inf, jnp.inf), y)
    return jnp.where(jnp.isnan(base), jnp.nan, y), tuple(jnp.where(over, 0, v) for v in slopes)


@jax.custom_jvp
def _log_size(own: OwnTime, s: Array) -> Array:
    return _closed_form(own, s)[0]


@_log_size.defjvp
@standard_promotion()
def _log_size_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Written out so that the slopes are formed once, however many tangents there are.
    y, slopes = fusion_barrier(_closed_form(*primals))
    changes = tangents[1], *tangents[0][1:]
    return y, jnp.asarray(sum(s * change for s, change in zip(slopes, changes, strict=True)))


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
        """The value of y at the asymptote."""
        a, b, P, Q = self
        ratio = P / jnp.where(Q > 0, Q, 1)
        bounded = (Q > 0) & ((b - a) * ratio > -1)
        y = ratio * logrel(jnp.where(bounded, (b - a) * ratio, 0))
        return jnp.where(bounded | (P == 0), y, jnp.where(P > 0, jnp.inf, -jnp.inf))

    def end(self, time: Array) -> Array:
        """Return the value that y is heading for, in the direction of `time`."""
        past = jnp.where(self.P > 0, -jnp.inf, jnp.inf)
        return jnp.where((time > 0) | (self.P == 0), self.limit, past)

    def time_to(self, y: Array) -> Array:
        """Return the time at which a scalar y is reached, by quadrature of dy/(dy/dt).

        The nodes are graded towards the pole at the asymptote.
        """
        a, b, P, Q = self
        sign = jnp.where(P < 0, -1, 1)
        anabolism = Q + (b - a) * P
        wasting = (y == -jnp.inf) & (P < 0) & (anabolism <= 8 * jnp.finfo(y.dtype).eps * Q)
        # With no anabolism, to rounding, the curve is the power law of its other term.
        alone = wasting & (anabolism >= -8 * jnp.finfo(y.dtype).eps * Q) & (Q > 0)
        a, Q = jnp.where(alone, b, a), jnp.where(alone, 0, Q)
        on_the_way = (sign * y < sign * self.limit) | wasting
        reached = on_the_way & (P != 0) & (jnp.isfinite(y) | (a < 1))
        never = jnp.where((sign * y < 0) & (P != 0), -jnp.inf, jnp.inf)
        at_start = y == 0
        depth = 37 / jnp.where(a < 1, 1 - a, 1)  # below it the integrand is under rounding
        y = jnp.where(reached, jnp.where(jnp.isinf(y), -depth, y), 0)
        near = jnp.where((sign * y > 0) & ~wasting, y, 0)
        pole = jnp.where(wasting, 1, sign * (self.limit - near))
        gap = jax.lax.stop_gradient(jnp.clip(pole, jnp.finfo(y.dtype).eps, 1))
        stretch = jax.lax.stop_gradient(jnp.log1p(jnp.abs(y) / gap))
        nodes, weights = (part.astype(y.dtype) for part in gauss_legendre(16, 8))
        total = exprel(stretch)
        share = nodes * exprel(stretch * nodes) / total
        u = y * jnp.where(near == 0, share, 1 - share)
        slope = jnp.where(reached, P - Q * box_cox(u, b - a), 1)
        time = y * jnp.sum(weights * jnp.exp(stretch * nodes + (1 - a) * u) / slope) / total
        return jnp.where(reached | at_start, time, never)

    def lifetime(self, time: Array) -> Array:
        """Return how long the size takes to reach 0 or infinity, in the direction of `time`."""
        a, b, P, Q = self
        b = jnp.where(Q > 0, b, a)
        reciprocal = (2 - b, 2 - a, -P, Q + (b - a) * P)  # 1/m solves an equation of the same form
        rising = P * time > 0
        falling = Flow(*(jnp.where(rising, *pair) for pair in zip(reciprocal, self, strict=True)))
        return jnp.abs(falling.time_to(jnp.full_like(time, -jnp.inf)))

    def solve(self, times: Array, stepping: Stepping) -> Array:
        """Return y at any times, from one solve. It is NaN if the solver fails or y blows up."""
        own = self.own_time
        # With no catabolism the time of a blow-up is known, and no steps are wasted on it.
        over = (self.Q == 0) & ((self.a - 1) * self.P * times >= 1)
        times = jnp.where(over, 0, times)
        slowing = rounded(jnp.maximum(-own.c * own.P, 1e-9))
        later = jnp.log1p(slowing * jnp.where(times > 0, times, 0)) / slowing
        clock = jnp.where(times > 0, later, times)
        dt0 = 0.1 / (jnp.abs(own.c * own.P) + jnp.abs(own.k) + 1)
        start = jnp.zeros(1, times.dtype)
        (s,) = solve(_speed, start, 0, clock, (self, slowing), dt0=dt0, stepping=stepping)
        return jnp.where(over, jnp.nan, own.log_size(s))

    def may_end(self, times: Array) -> Array:
        """Tell whether the size could reach 0 or infinity by one of these times."""
        return jnp.any((times < 0) | jnp.isinf(self.limit))

    def is_over(self, times: Array) -> Array:
        """Tell whether the size has reached 0 or infinity by each of a row of times."""
        margin = 1e-9 if times.dtype == jnp.float64 else 2e-5  # the solver's own error
        directions = times if len(times) == 1 else jnp.array([1, -1], times.dtype)
        lifetimes = jax.vmap(self.lifetime)(directions)
        return jnp.abs(times) >= (1 - margin) * jnp.where(times > 0, lifetimes[0], lifetimes[-1])


def log_sizes(flows: Flow, times: Array, stepping: Stepping) -> Array:
    """Return y for many curves, each at its own row of times. It is NaN where the solver fails."""

    def batch(inputs: tuple[Flow, Array]) -> Array:
        flows, times = inputs
        held = jax.lax.stop_gradient(inputs)
        endless = varying_with(jnp.isinf(times), flows)
        may_end = jax.vmap(Flow.may_end)(*held).any()
        over = jax.lax.cond(may_end, lambda: jax.vmap(Flow.is_over)(*held), lambda: endless)
        solved = jax.vmap(Flow.solve, (0, 0, None))(flows, jnp.where(over, 0, times), stepping)
        return jnp.where(over, jax.vmap(Flow.end)(flows, times), solved)

    curves, width = times.shape
    size = side_by_side(curves, _CURVES_IN_A_BATCH, width)
    if size == curves:
        return batch((flows, times))
    # All the curves of a batch step until its slowest is done, so like is put with like.
    order = jnp.argsort(jnp.abs(flows.P) * jnp.abs(times).max(axis=1))
    padding = -curves % size
    rows = jnp.pad(order, (padding, 0), mode="edge").reshape(-1, size)
    y = jax.lax.map(batch, jax.tree.map(lambda part: part[rows], (flows, times)))
    return jnp.zeros_like(times).at[order].set(y.reshape(-1, width)[padding:], unique_indices=True)


def _speed(clock: Array, s: Array, args: tuple[Flow, Array]) -> Array:
    """Return ds/dτ, the speed of the curve's own time against the solver's clock."""
    flow, slowing = args
    return jnp.exp(flow.own_time.log_speed(s) + slowing * jnp.where(clock > 0, clock, 0))
