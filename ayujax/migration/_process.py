"""Square-root diffusions: the CIR bridge, and the classical process that it is built from."""

import abc
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import as_pytree, is_traced, parameter
from ayujax._errors import InputError
from ayujax._numerics import as_float, exprel, safe_sqrt
from ayujax._ode import solve
from ayujax.fitting._saving import saved_as
from ayujax.migration._clocks import PaperClock, Rescaled

REFERENCE_MINUTES = 10.0  # the paper's ΔT: a normalised count is a day's share per ten minutes


class SquareRootDiffusion(eqx.Module):
    """dX = (source − reversion·X) dt + σ·√(activity·X) dB on [0, horizon]."""

    sigma: eqx.AbstractVar[Array]
    horizon: eqx.AbstractVar[Array]

    _positive = ("a", "r", "sigma")
    _given = ("horizon", "x0")

    @abc.abstractmethod
    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        """Source, reversion and activity at one time."""

    @property
    @abc.abstractmethod
    def _start(self) -> Array:
        """X at time 0."""

    @abc.abstractmethod
    def _first_two(self, t: Array) -> tuple[Array, Array]:
        """Mean and variance."""

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)))

    def _time(self, t: ArrayLike, name: str = "t") -> Array:
        limit = None if is_traced(self.horizon) else float(np.max(self.horizon)) * (1 + 1e-6)
        return as_float(parameter(name, t, at_least=0, at_most=limit))

    def mean(self, t: ArrayLike) -> Array:
        return self._first_two(self._time(t))[0]

    def variance(self, t: ArrayLike) -> Array:
        return self._first_two(self._time(t))[1]

    def std(self, t: ArrayLike) -> Array:
        return safe_sqrt(self.variance(t))

    def cumulants(self, t: ArrayLike) -> Array:
        """κ₁ to κ₄ on a new first axis, by diffrax. The skewness is κ₃/κ₂^1.5."""
        return _cumulants(self, self._time(t))

    def moments(self, t: ArrayLike) -> Array:
        """E[X] to E[X⁴] on a new first axis."""
        k1, k2, k3, k4 = self.cumulants(t)
        fourth = k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4
        return jnp.stack([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3, fourth])

    def mgf(
        self, lam: ArrayLike, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None
    ) -> Array:
        """E[exp(lam·X_t) | X_since = x], by default from the start. Infinite where it diverges."""
        t, since = self._time(t), self._time(since, "since")
        parameter("t - since", t - since, at_least=0)
        state = self._start if x is None else parameter("x", x, at_least=0)
        return _mgf(self, as_float(parameter("lam", lam)), t, since, as_float(state))

    def regime(self) -> Literal["high", "low", "mixed"]:
        """ "high" if diffusion outweighs the source throughout, so that paths keep touching 0.

        "low" if it never does, and "mixed" otherwise. A bridge is always high near its horizon,
        so it is never "low" unless σ = 0. Judged on 20,000 times.
        """
        share = np.append((np.arange(20_000) + 0.5) / 20_000, 0)
        source, _, activity = jax.vmap(self._coefficients)(as_float(share * self.horizon))
        high = np.asarray(2 * source < self.sigma**2 * activity)
        return "high" if high.all() else "mixed" if high.any() or self._pinned else "low"

    @property
    def _pinned(self) -> bool:
        return False


def _along(process: SquareRootDiffusion, start: Array, end: Array, u: Array) -> tuple[Array, ...]:
    """The coefficients times dt/du, on a path from start to end that slows towards the horizon."""
    T = process.horizon
    closest = 1e-10 if start.dtype == jnp.float64 else 1e-5
    first, last = (jnp.log(jnp.maximum(1 - t / T, closest)) for t in (start, end))
    left = jnp.exp(first + u * (last - first))
    pace = T * left * jnp.abs(last - first)
    return tuple(pace * value for value in process._coefficients(T * (1 - left)))


def _cumulant_field(u: Array, kappa: Array, args: tuple[SquareRootDiffusion, Array]) -> Array:
    process, t = args
    source, reversion, activity = _along(process, jnp.zeros_like(t), t, u)
    order = jnp.arange(1, 5, dtype=kappa.dtype)
    fed = order * (order - 1) / 2 * activity * jnp.roll(kappa, 1)
    return fed.at[0].set(source) - order * reversion * kappa


@eqx.filter_jit
def _cumulants(process: SquareRootDiffusion, t: Array) -> Array:
    dtype = jnp.result_type(process._dtype, t)
    start = jnp.zeros(4, dtype).at[0].set(process._start)

    def at(t: Array) -> Array:  # solved for κₙ/σ^(2n−2), which does not depend on σ
        kappa, arrived = solve(_cumulant_field, start, (process, t))
        powers = jnp.stack([process.sigma ** (2 * n) for n in range(4)])
        return eqx.error_if(kappa, ~arrived, _TOO_STIFF) * powers

    return jax.vmap(at, out_axes=1)(t.astype(dtype).ravel()).reshape(4, *t.shape)


_TOO_STIFF = "The moment equations could not be solved. Are a(t) and h(t) finite and smooth?"


def _riccati_field(
    u: Array, y: Array, args: tuple[SquareRootDiffusion, Array, Array, Array]
) -> Array:
    """For g = λ/φ, in which the Riccati equation is linear, and ψ/λ; backwards from t."""
    process, lam, t, since = args
    source, reversion, activity = _along(process, t, since, u)
    slope = reversion * y[0] - lam * process.sigma**2 * activity / 2
    return jnp.stack([slope, source / jnp.maximum(y[0], 1e-6)])


@eqx.filter_jit
def _mgf(process: SquareRootDiffusion, *inputs: Array) -> Array:
    dtype = jnp.result_type(process._dtype, *inputs)

    def at(lam: Array, t: Array, since: Array, x: Array) -> Array:
        (g, psi), arrived = solve(
            _riccati_field, jnp.array([1, 0], dtype), (process, lam, t, since)
        )
        finite = arrived & (g > 1e-6)
        exponent = jnp.where(finite, lam * (x / jnp.where(finite, g, 1) + psi), 0)
        return jnp.where(finite, jnp.exp(exponent), jnp.inf)

    return jnp.vectorize(at)(*(value.astype(dtype) for value in inputs))


@saved_as("migration.CIRBridge")
class CIRBridge(SquareRootDiffusion):
    """Fish passing per unit time, from sunrise (t = 0) to sunset (t = T):

        dX = (a(t) − h(t)·X) dt + σ·√(h(t)·X) dB,   X(0) = X(T) = 0.

    In the normalised form that fits return, T = 1 and X is the share of a day's fish that pass
    in ten minutes. The mean and variance are closed forms for a constant source with one of the
    paper's clocks, and come from diffrax otherwise.

    Args:
        a: The source: a number, or a function or module giving a(t) for a scalar t.
        sigma: The volatility.
        clock: `OneSidedClock`, `TwoSidedClock`, or a function or module giving h(t) > 0.
        horizon: T.
    """

    a: Any
    sigma: Array
    clock: Any
    horizon: Array

    def __init__(
        self,
        *,
        a: ArrayLike | Callable[[Array], Array],
        sigma: ArrayLike,
        clock: Callable[[Array], Array],
        horizon: ArrayLike = 1.0,
    ) -> None:
        self.a = as_pytree(a) if callable(a) else parameter("a", a, at_least=0)
        self.sigma = parameter("sigma", sigma, at_least=0)
        if not callable(clock) or isinstance(clock, type):
            raise InputError(
                "clock must be OneSidedClock(c), TwoSidedClock(eps) or a function h(t)."
            )
        self.clock = as_pytree(clock)
        self.horizon = parameter("horizon", horizon, above=0)
        if not self._closed_form and not is_traced(self):
            times = as_float((np.arange(256) + 0.5) / 256 * self.horizon)
            source, reversion, _ = jax.vmap(self._coefficients)(times)
            parameter("a(t)", source, at_least=0)
            parameter("h(t)", reversion, at_least=0)

    @property
    def _closed_form(self) -> bool:
        return isinstance(self.clock, PaperClock) and not callable(self.a)

    @property
    def _dtype(self) -> Any:  # the default horizon should not widen a float32 bridge
        parts = eqx.filter((self.a, self.sigma, self.clock), eqx.is_inexact_array)
        return jnp.result_type(*jax.tree.leaves(parts))

    @property
    def _start(self) -> Array:
        return jnp.zeros((), self._dtype)

    @property
    def _pinned(self) -> bool:
        return bool(self.sigma > 0)

    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        paper = isinstance(self.clock, PaperClock)
        h = as_float(self.clock(t, self.horizon) if paper else self.clock(t)).reshape(())
        return as_float(self.a(t) if callable(self.a) else self.a).reshape(()), h, h

    def _first_two(self, t: Array) -> tuple[Array, Array]:
        if self._closed_form:
            return _closed_moments(self, t)
        mean, variance, _, _ = self.cumulants(t)
        return mean, variance

    def cumulants(self, t: ArrayLike) -> Array:
        pinned = isinstance(self.clock, PaperClock) & (self._time(t) >= self.horizon)
        return jnp.where(pinned[None], 0, super().cumulants(t))

    def _rescaled(self, time: Any, size: Any) -> "CIRBridge":
        """The law of size·X(t/time)."""
        a, clock = self.a, self.clock
        paper = isinstance(clock, PaperClock)
        return CIRBridge(
            a=Rescaled(a, time, size / time) if callable(a) else a * size / time,
            sigma=self.sigma * size**0.5,
            clock=clock._stretched(time) if paper else Rescaled(clock, time, 1 / time),
            horizon=self.horizon * time,
        )

    def for_day(self, total: ArrayLike, daylight: ArrayLike) -> "CIRBridge":
        """The bridge in fish per minute, on a day of `total` fish and `daylight` minutes."""
        return self._rescaled(
            parameter("daylight", daylight, above=0) / self.horizon,
            parameter("total", total, above=0) / REFERENCE_MINUTES,
        )

    def normalised(self, total: ArrayLike) -> "CIRBridge":
        """The inverse of `for_day`: from fish per minute on a day of `total` fish."""
        return self._rescaled(
            1 / self.horizon, REFERENCE_MINUTES / parameter("total", total, above=0)
        )


@jax.jit
def _closed_moments(bridge: CIRBridge, t: Array) -> tuple[Array, Array]:
    horizon = bridge.horizon.astype(jnp.result_type(bridge._dtype, t))
    over = t >= horizon
    mean, variance = bridge.clock._moments(jnp.where(over, 0, t / horizon), horizon)
    return bridge.a * horizon * mean, bridge.a * horizon * bridge.sigma**2 * variance


class CIRProcess(SquareRootDiffusion):
    """The classical process dX = (a − r·X) dt + σ·√X dB, from x0 over [0, horizon]."""

    a: Array
    r: Array
    sigma: Array
    x0: Array
    horizon: Array

    def __init__(
        self,
        *,
        a: ArrayLike,
        r: ArrayLike,
        sigma: ArrayLike,
        x0: ArrayLike = 0.0,
        horizon: ArrayLike = 1.0,
    ) -> None:
        self.a = parameter("a", a, at_least=0)
        self.r = parameter("r", r, at_least=0)
        self.sigma = parameter("sigma", sigma, at_least=0)
        self.x0 = parameter("x0", x0, at_least=0)
        self.horizon = parameter("horizon", horizon, above=0)

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(self.a, self.r, self.sigma)

    @property
    def _start(self) -> Array:
        return jnp.asarray(self.x0, self._dtype)

    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        return jnp.asarray(self.a), jnp.asarray(self.r), jnp.ones_like(t)

    def _first_two(self, t: Array) -> tuple[Array, Array]:
        left, span = self._start * jnp.exp(-self.r * t), t * exprel(-self.r * t)
        return left + self.a * span, self.sigma**2 * span * (left + self.a * span / 2)
