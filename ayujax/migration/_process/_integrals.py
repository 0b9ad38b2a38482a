"""The cumulants and moment-generating function of a bridge with any source and clock.

With H(s) the integral of h from s to t, and given X(since) = x, they are integrals of the source:

    κₙ = n!·(σ²/2)ⁿ⁻¹·(x·wₙ(since) + ∫ a·wₙ ds),   wₙ = e⁻ᴴ·(1 − e⁻ᴴ)ⁿ⁻¹,
    ln E[exp(λX)] = x·φ(since) + ∫ a·φ ds,   φ = λ·e⁻ᴴ/(1 − (λσ²/2)·(1 − e⁻ᴴ)).

Solved backwards from t, together with H, these are never stiff and cannot overflow.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ayujax._jax._programs import program
from ayujax._math._ode import Field, Stepping, solve
from ayujax.migration._process._diffusion import SquareRootDiffusion


class _TimeChange(NamedTuple):
    """A bridge in the changed time v = −ln(1 − t/pole), in which its clock stays bounded."""

    bridge: SquareRootDiffusion
    pole: Array  # the horizon, or beyond it for a clock that is finite there
    last: Array  # the latest time at which the clock can be read
    pinned: Array  # whether the clock grows as 1/(T − t), which holds X(T) at 0
    source: Array  # a typical value of a(t), which sets the solver's tolerance

    @staticmethod
    def of(bridge: SquareRootDiffusion, dtype: np.dtype) -> "_TimeChange":
        """Read the clock near the horizon, to learn whether it has a pole there."""
        horizon = jnp.asarray(bridge.horizon, dtype)
        closest = 1e-12 if dtype == jnp.float64 else 2.0**-20
        shares = np.append(np.arange(0.5, 16) / 16, [1 - 64 * closest, 1 - closest]).astype(dtype)
        source, clock, _ = lax.stop_gradient(jax.vmap(bridge._coefficients)(horizon * shares))
        finite = clock[-1] <= 1.01 * clock[-2]
        typical = source.mean().astype(dtype)
        return _TimeChange(
            bridge,
            pole=lax.stop_gradient(jnp.where(finite, 2 * horizon, horizon)),
            last=jnp.where(finite, jnp.inf, horizon * (1 - closest)),
            pinned=clock[-1] > 48 * clock[-2],
            source=jnp.where(typical > 0, typical, 1),
        )

    def is_at_pin(self, t: Array) -> Array:
        """Say whether t is the horizon of a bridge that is held at 0 there."""
        return self.pinned & (t >= self.bridge.horizon)

    def rates(self, v: Array) -> tuple[Array, Array, Array]:
        """Return the source, the clock and time itself, each per unit of v."""
        t = -self.pole * jnp.expm1(-v)
        source, clock, _ = self.bridge._coefficients(t)
        dt_dv = self.pole * jnp.exp(-v)
        # Near the pole t is coarsely rounded. In this product its rounding cancels.
        return source * dt_dv, clock * (self.pole - t), dt_dv

    def solve(self, field: Field, span: tuple[Array, Array], size: Array, *args: Array) -> Array:
        """Integrate a field from 0, from the first time of `span` to the second.

        The field receives this time change, followed by `args`. `size` is the typical size of each
        component, against which its error is judged.
        """
        begin, end = (-jnp.log1p(-jnp.minimum(t, self.last) / self.pole) for t in span)
        stepping = Stepping(min_steps=4 if self.bridge._closed_form else 256)
        start = jnp.zeros(len(size), self.pole.dtype)
        return solve(field, start, begin, end, (self, *args), scale=size, stepping=stepping)

    def typical_level(self, t: Array, since: Array) -> Array:
        """Return a rough value of the mean that the source adds between `since` and t."""
        clock = self.bridge._coefficients(jnp.minimum(t, self.last))[1]
        return lax.stop_gradient(self.source * (t - since) / (1 + (t - since) * clock))


def _cumulant_weights(H: Array) -> Array:
    """Return w₁ to w₄."""
    kept, lost = jnp.exp(-H), -jnp.expm1(-H)
    return jnp.stack([kept * lost**n for n in range(4)])


def _cumulant_field(v: Array, y: Array, args: tuple[_TimeChange]) -> Array:
    """Return the slopes in v of H and of the four integrals behind the cumulants."""
    source, clock, _ = args[0].rates(v)
    return -jnp.append(clock, source * _cumulant_weights(y[0]))


def cumulants(bridge: SquareRootDiffusion, t: Array, since: Array, x: Array) -> Array:
    """Return κ₁ to κ₄ of X(t) given X(since) = x, on a new first axis."""
    day = _TimeChange.of(bridge, t.dtype)
    factors = jnp.stack([math.factorial(n + 1) * (bridge.sigma**2 / 2) ** n for n in range(4)])

    def at(t: Array, since: Array, x: Array) -> Array:
        at_pin = day.is_at_pin(t) & (since < t)
        t, x = jnp.where(at_pin, since, t), jnp.where(at_pin, 0, x)
        sizes = day.typical_level(t, since) * np.array([1, 1e-2, 1e-4, 1e-4], t.dtype)
        found = day.solve(_cumulant_field, (t, since), jnp.append(1e-4, sizes))
        return factors * (x * _cumulant_weights(found[0]) + found[1:])

    return jnp.moveaxis(jnp.vectorize(at, signature="(),(),()->(4)")(t, since, x), -1, 0)


def _denominator(scaled_lam: Array, H: Array) -> Array:
    """Return 1 − (λσ²/2)·(1 − e⁻ᴴ), in a form that does not cancel. `scaled_lam` is λσ²/2."""
    return jnp.where(
        (scaled_lam > 0) & (scaled_lam <= 1),
        1 - scaled_lam + scaled_lam * jnp.exp(-H),
        1 + scaled_lam * jnp.expm1(-H),
    )


def _riccati_solution(scaled_lam: Array, H: Array) -> Array:
    """Return φ/λ, where φ solves the bridge's Riccati equation, or 0 beyond the pole of φ."""
    H = jnp.minimum(H, -0.9 * np.log(jnp.finfo(H.dtype).tiny))
    denominator = _denominator(scaled_lam, H)
    before = denominator > 0
    return jnp.where(before, jnp.exp(-H) / jnp.where(before, denominator, 1), 0)


def _divergence_field(v: Array, y: Array, args: tuple[_TimeChange, Array]) -> Array:
    """Return the slopes of H, and of an integral that is positive if the mgf diverges.

    It does so when the source adds fish at a time that lies beyond the pole of φ.
    """
    day, scaled_lam = args
    source, clock, _ = day.rates(v)
    return -jnp.stack([clock, source * jnp.maximum(-_denominator(scaled_lam, y[0]), 0)])


def _mgf_field(v: Array, y: Array, args: tuple[_TimeChange, Array]) -> Array:
    """Return the slopes in v of H and of ∫ a·φ/λ ds."""
    day, scaled_lam = args
    source, clock, _ = day.rates(v)
    return -jnp.stack([clock, source * _riccati_solution(scaled_lam, y[0])])


def log_mgf(bridge: SquareRootDiffusion, *inputs: Array) -> tuple[Array, Array]:
    """Return the logarithm of the mgf, or 0 where it diverges, and whether it does.

    The inputs are λ, t, since and x, which are broadcast together.
    """
    dtype = jnp.result_type(bridge._dtype, *inputs)
    day = _TimeChange.of(bridge, dtype)

    def diverges(day: _TimeChange, scaled_lam: Array, t: Array, since: Array, x: Array) -> Array:
        """Decide on divergence first, so that the second solve never has to pass the pole."""
        t = jnp.where(scaled_lam > 1, t, since)
        size = jnp.stack([1, day.typical_level(t, since) * 1e4])
        H, beyond = day.solve(_divergence_field, (t, since), size, scaled_lam)
        return (beyond > 0) | ((x > 0) & (_denominator(scaled_lam, H) <= 0))

    def at(lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        is_at_pin = day.is_at_pin(t) & (since < t)
        lam, t = jnp.where(is_at_pin, 0, lam), jnp.where(is_at_pin, since, t)
        scaled_lam = (lam * bridge.sigma**2 / 2).astype(dtype)
        infinite = diverges(*_without_derivatives((day, scaled_lam, t, since, x)))
        lam, scaled_lam = jnp.where(infinite, 0, lam), jnp.where(infinite, 0, scaled_lam)
        size = jnp.stack([1, day.typical_level(t, since)]) / (1 + jnp.abs(scaled_lam))
        H, integral = day.solve(_mgf_field, (t, since), size, scaled_lam)
        return lam * (x * _riccati_solution(scaled_lam, H) + integral), infinite

    return jnp.vectorize(at)(*(value.astype(dtype) for value in inputs))


def _without_derivatives(tree: PyTree) -> PyTree:
    """Stop the derivative of each array. A user's module may have leaves that are not arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def _total_field(v: Array, y: Array, args: tuple[_TimeChange]) -> Array:
    """Return the slopes in v of the mean and of its integral over time."""
    source, clock, dt_dv = args[0].rates(v)
    return jnp.stack([source - clock * y[0], dt_dv * y[0]])


@program
def expected_total(bridge: SquareRootDiffusion) -> Array:
    """Return ∫ E[X(t)] dt from 0 to the horizon, which is the expected passage in a day."""
    day = _TimeChange.of(bridge, bridge._dtype)
    horizon = jnp.asarray(bridge.horizon, bridge._dtype)
    level = day.typical_level(horizon / 2, 0 * horizon)
    # The last sliver is added by hand: so near the pole, rounding swamps a slope in the horizon.
    sliver = horizon * (1e-6 if horizon.dtype == jnp.float64 else 2.0**-12)
    size = jnp.stack([level, level * horizon])
    mean, total = day.solve(_total_field, (0 * horizon, horizon - sliver), size)
    return total + mean * sliver
