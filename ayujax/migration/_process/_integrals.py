"""A bridge's cumulants and moment-generating function, for any source and clock.

With H(s) the integral of h from s to t, they are integrals of the source:

    κₙ = n!·(σ²/2)ⁿ⁻¹·∫ a·e⁻ᴴ·(1 − e⁻ᴴ)ⁿ⁻¹ ds,
    ln E[exp(λX)] = x·φ(since) + ∫ a·φ ds,   φ = λ·e⁻ᴴ/(1 − (λσ²/2)·(1 − e⁻ᴴ)).

Solved backwards from t, together with H, these are never stiff and cannot overflow.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._jax._programs import program
from ayujax._math._ode import Field, Stepping, solve

if TYPE_CHECKING:
    from ayujax.migration._process._diffusions import CIRBridge


class _StretchedTime(NamedTuple):
    """A bridge in the time v = −ln(1 − t/pole), in which its clock stays bounded."""

    bridge: "CIRBridge"
    pole: Array  # the horizon, or beyond it for a clock that is finite there
    last: Array  # the latest time at which the clock can be read
    pinned: Array  # whether the clock grows as 1/(T − t), which holds X(T) at 0
    source: Array  # a typical a

    @staticmethod
    def of(bridge: "CIRBridge", dtype: Any) -> "_StretchedTime":
        horizon = jnp.asarray(bridge.horizon, dtype)
        closest = 1e-12 if dtype == jnp.float64 else 2.0**-20
        shares = np.append(np.arange(0.5, 16) / 16, [1 - 64 * closest, 1 - closest]).astype(dtype)
        source, clock, _ = lax.stop_gradient(jax.vmap(bridge._coefficients)(horizon * shares))
        finite = clock[-1] <= 1.01 * clock[-2]
        typical = source.mean().astype(dtype)
        return _StretchedTime(
            bridge,
            pole=lax.stop_gradient(jnp.where(finite, 2 * horizon, horizon)),
            last=jnp.where(finite, jnp.inf, horizon * (1 - closest)),
            pinned=clock[-1] > 48 * clock[-2],
            source=jnp.where(typical > 0, typical, 1),
        )

    def over(self, t: Array) -> Array:
        return self.pinned & (t >= self.bridge.horizon)

    def rates(self, v: Array) -> tuple[Array, Array, Array]:
        """The source, the clock and time itself, per unit of v."""
        t = -self.pole * jnp.expm1(-v)
        source, clock, _ = self.bridge._coefficients(t)
        pace = self.pole * jnp.exp(-v)
        # Near the pole t is coarsely rounded. In this product its rounding cancels.
        return source * pace, clock * (self.pole - t), pace

    def solve(self, field: Field, span: tuple[Array, Array], size: Array, *args: Array) -> Array:
        """From 0 at the first of two times. The field receives this day, and `args`."""
        begin, end = (-jnp.log1p(-jnp.minimum(t, self.last) / self.pole) for t in span)
        stepping = Stepping(min_steps=4 if self.bridge._closed_form else 256)
        start = jnp.zeros(len(size), self.pole.dtype)
        return solve(field, start, begin, end, (self, *args), scale=size, stepping=stepping)

    def inflow(self, t: Array, since: Array) -> Array:
        """Roughly what the source has added that is still there at t."""
        clock = self.bridge._coefficients(jnp.minimum(t, self.last))[1]
        return lax.stop_gradient(self.source * (t - since) / (1 + (t - since) * clock))


def _cumulant_field(v: Array, y: Array, args: tuple[_StretchedTime]) -> Array:
    source, clock, _ = args[0].rates(v)
    kept = jnp.exp(-y[0])
    lost = -jnp.expm1(-y[0])
    return -jnp.stack([clock, *(source * kept * lost**n for n in range(4))])


def cumulants(bridge: "CIRBridge", t: Array) -> Array:
    dtype = jnp.result_type(bridge._dtype, t)
    day = _StretchedTime.of(bridge, dtype)
    factors = jnp.stack([math.factorial(n + 1) * (bridge.sigma**2 / 2) ** n for n in range(4)])

    def at(t: Array) -> Array:
        t, dawn = jnp.where(day.over(t), 0, t), jnp.zeros_like(t)
        size = jnp.append(1e-4, day.inflow(t, dawn) * np.array([1, 1e-2, 1e-4, 1e-4], dtype))
        return factors * day.solve(_cumulant_field, (t, dawn), size)[1:]

    return jax.vmap(at, out_axes=1)(t.astype(dtype).ravel()).reshape(4, *t.shape)


def _denominator(pull: Array, clock: Array) -> Array:
    """1 − pull·(1 − e⁻ᴴ), in the form that does not cancel."""
    return jnp.where(
        (pull > 0) & (pull <= 1), 1 - pull + pull * jnp.exp(-clock), 1 + pull * jnp.expm1(-clock)
    )


def _weight(pull: Array, clock: Array) -> Array:
    """φ/λ, or 0 beyond its pole."""
    clock = jnp.minimum(clock, -0.9 * np.log(jnp.finfo(clock.dtype).tiny))
    denominator = _denominator(pull, clock)
    before = denominator > 0
    return jnp.where(before, jnp.exp(-clock) / jnp.where(before, denominator, 1), 0)


def _beyond_field(v: Array, y: Array, args: tuple[_StretchedTime, Array]) -> Array:
    """For H, and a measure of the fish that enter beyond the pole of φ."""
    day, pull = args
    source, clock, _ = day.rates(v)
    return -jnp.stack([clock, source * jnp.maximum(-_denominator(pull, y[0]), 0)])


def _mgf_field(v: Array, y: Array, args: tuple[_StretchedTime, Array]) -> Array:
    day, pull = args
    source, clock, _ = day.rates(v)
    return -jnp.stack([clock, source * _weight(pull, y[0])])


def log_mgf(bridge: "CIRBridge", *inputs: Array) -> tuple[Array, Array]:
    """For λ, t, since and x: the logarithm, or 0 where it diverges, and whether it does."""
    dtype = jnp.result_type(bridge._dtype, *inputs)
    day = _StretchedTime.of(bridge, dtype)

    def diverges(day: _StretchedTime, pull: Array, t: Array, since: Array, x: Array) -> Array:
        """Decided first, so that the second solve never has to pass the pole."""
        t = jnp.where(pull > 1, t, since)
        size = jnp.stack([1, day.inflow(t, since) * 1e4])
        clock, beyond = day.solve(_beyond_field, (t, since), size, pull)
        return (beyond > 0) | ((x > 0) & (_denominator(pull, clock) <= 0))

    def at(lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        over = day.over(t) & (since < t)
        lam, t = jnp.where(over, 0, lam), jnp.where(over, since, t)
        pull = (lam * bridge.sigma**2 / 2).astype(dtype)
        infinite = diverges(*_held((day, pull, t, since, x)))
        lam, pull = jnp.where(infinite, 0, lam), jnp.where(infinite, 0, pull)
        size = jnp.stack([1, day.inflow(t, since)]) / (1 + jnp.abs(pull))
        clock, integral = day.solve(_mgf_field, (t, since), size, pull)
        return lam * (x * _weight(pull, clock) + integral), infinite

    return jnp.vectorize(at)(*(value.astype(dtype) for value in inputs))


def _held(tree: Any) -> Any:
    """With no derivative. A user's module may have leaves that are not arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def _total_field(v: Array, y: Array, args: tuple[_StretchedTime]) -> Array:
    source, clock, pace = args[0].rates(v)
    return jnp.stack([source - clock * y[0], pace * y[0]])


@program
def expected_total(bridge: "CIRBridge") -> Array:
    """The integral of the mean over the horizon."""
    day = _StretchedTime.of(bridge, bridge._dtype)
    horizon = jnp.asarray(bridge.horizon, bridge._dtype)
    level = day.inflow(horizon / 2, 0 * horizon)
    # The last sliver is added by hand: so near the pole, rounding swamps a slope in the horizon.
    sliver = horizon * (1e-6 if horizon.dtype == jnp.float64 else 2.0**-12)
    size = jnp.stack([level, level * horizon])
    mean, total = day.solve(_total_field, (0 * horizon, horizon - sliver), size)
    return total + mean * sliver
