"""Square-root diffusions: the CIR bridge, and the classical process that it is built from."""

import abc
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import as_pytree, is_traced, on_host, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._jax._methods import on_any_mesh, solved
from ayujax._jax._programs import quick_program
from ayujax._jax._promotion import as_float
from ayujax._math._numerics import exprel, logrel, safe_sqrt
from ayujax.fitting._result._model_file import saved_as
from ayujax.migration._process import _integrals
from ayujax.migration._process._clocks import PaperClock, Rescaled

_UNSOLVED = (
    "The bridge's equations could not be solved. Check that a(t) and h(t) are finite before the "
    "horizon, and that lam is not within rounding of the value at which the mgf diverges."
)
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
    def _cumulants(self, t: Array) -> Array:
        """κ₁ to κ₄ on a new first axis."""

    @abc.abstractmethod
    def _log_mgf(self, lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        """Its value, which is a finite stand-in where it diverges, and whether it does."""

    def _first_two(self, t: Array) -> tuple[Array, Array]:
        """Mean and variance."""
        mean, variance, _, _ = self._cumulants(t)
        return mean, variance

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(*jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)))

    def _time(self, t: ArrayLike, name: str = "t") -> Array:
        horizon = on_host(self.horizon)
        limit = None if is_traced(horizon) else float(horizon.max()) * (1 + 1e-6)
        return parameter(name, t, at_least=0, at_most=limit)

    def mean(self, t: ArrayLike) -> Array:
        return solved(_summary(self, self._time(t))[0], _UNSOLVED)

    def variance(self, t: ArrayLike) -> Array:
        return solved(_summary(self, self._time(t))[1], _UNSOLVED)

    def std(self, t: ArrayLike) -> Array:
        return solved(_summary(self, self._time(t))[2], _UNSOLVED)

    def cumulants(self, t: ArrayLike) -> Array:
        """κ₁ to κ₄ on a new first axis. The skewness is κ₃/κ₂^1.5."""
        return solved(_first_four(self, self._time(t))[0], _UNSOLVED)

    def moments(self, t: ArrayLike) -> Array:
        """E[X] to E[X⁴] on a new first axis."""
        return solved(_first_four(self, self._time(t))[1], _UNSOLVED)

    def mgf(
        self, lam: ArrayLike, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None
    ) -> Array:
        """E[exp(lam·X_t) | X_since = x], by default from the start. Infinite where it diverges."""
        t, since = self._time(t), self._time(since, "since")
        if not is_traced(t, since):
            parameter("t - since", on_host(t) - on_host(since), at_least=0)
        state = None if x is None else parameter("x", x, at_least=0)
        return solved(_mgf(self, parameter("lam", lam), t, since, state), _UNSOLVED)

    def regime(self) -> Literal["high", "low", "mixed"]:
        """ "high" if diffusion outweighs the source throughout, so that paths keep touching 0.

        "low" if it never does, and "mixed" otherwise. A bridge is always high near its horizon,
        so it is never "low" unless σ = 0. Judged on 20,000 times.
        """
        if is_traced(self):
            raise InputError("regime gives a word, so call it outside jit, vmap and grad.")
        with jax.core.eval_context():
            high = np.asarray(_volatile(self))
        if high.all():
            return "high"
        return "mixed" if high.any() or self._pinned else "low"

    @property
    def _pinned(self) -> bool:
        return False


@quick_program
def _summary(process: SquareRootDiffusion, t: Array) -> tuple[Array, Array, Array]:
    mean, variance = process._first_two(t)
    return mean, variance, safe_sqrt(variance)


@quick_program
def _first_four(process: SquareRootDiffusion, t: Array) -> tuple[Array, Array]:
    k1, k2, k3, k4 = cumulants = process._cumulants(t)
    fourth = k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4
    return cumulants, jnp.stack([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3, fourth])


@quick_program
@on_any_mesh
def _mgf(
    process: SquareRootDiffusion, lam: Array, t: Array, since: Array, x: Array | None
) -> Array:
    exponent, diverges = process._log_mgf(lam, t, since, process._start if x is None else x)
    return jnp.where(diverges, jnp.inf, jnp.exp(exponent))


@quick_program
def _volatile(process: SquareRootDiffusion) -> Array:
    share = jnp.append((jnp.arange(20_000) + 0.5) / 20_000, 0)
    source, _, activity = jax.vmap(process._coefficients)(share * process.horizon)
    return 2 * source < process.sigma**2 * activity


@saved_as("migration.CIRBridge")
class CIRBridge(SquareRootDiffusion):
    """Fish passing per unit time, from sunrise (t = 0) to sunset (t = T):

        dX = (a(t) − h(t)·X) dt + σ·√(h(t)·X) dB,   X(0) = X(T) = 0.

    In the normalised form that fits return, T = 1 and X is the share of a day's fish that pass
    in ten minutes. The mean and variance are closed forms for a constant source with one of the
    paper's clocks, and come from an adaptive solver otherwise.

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
            times = as_float((np.arange(256) + 0.5) / 256 * on_host(self.horizon))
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
        return bool(on_host(self.sigma) > 0)

    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        paper = isinstance(self.clock, PaperClock)
        h = as_float(self.clock(t, self.horizon) if paper else self.clock(t)).reshape(())
        return as_float(self.a(t) if callable(self.a) else self.a).reshape(()), h, h

    def _first_two(self, t: Array) -> tuple[Array, Array]:
        if not self._closed_form:
            return super()._first_two(t)
        horizon = jnp.asarray(self.horizon, jnp.result_type(self._dtype, t))
        mean, variance = self.clock._moments(jnp.where(t >= horizon, 0, t / horizon), horizon)
        return self.a * horizon * mean, self.a * horizon * self.sigma**2 * variance

    @on_any_mesh
    def _cumulants(self, t: Array) -> Array:
        return _integrals.cumulants(self, t)

    def _log_mgf(self, lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        return _integrals.log_mgf(self, lam, t, since, x)

    def _rescaled(self, time: Any, size: Any) -> "CIRBridge":
        """The law of size·X(t/time)."""
        a, clock = self.a, self.clock
        paper = isinstance(clock, PaperClock)
        return CIRBridge(
            a=Rescaled(a, time, size / time) if callable(a) else on_host(a) * size / time,
            sigma=on_host(self.sigma) * size**0.5,
            clock=clock._stretched(time) if paper else Rescaled(clock, time, 1 / time),
            horizon=on_host(self.horizon) * time,
        )

    def for_day(
        self,
        total: ArrayLike,
        daylight: ArrayLike,
        *,
        scaling: Literal["paper", "total"] = "paper",
    ) -> "CIRBridge":
        """The bridge in fish per minute, on a day of `total` fish and `daylight` minutes.

        Args:
            scaling: "paper" multiplies X by total/10, which undoes the paper's normalisation. The
                expected number of fish is then `total` only on a day of the length that the fit
                implies: 830 of 1,000 for nagara-2023 and 720 minutes. "total" scales X so that
                its mean integrates to `total` on any day.
        """
        check_choice("scaling", scaling, ("paper", "total"))
        time = on_host(parameter("daylight", daylight, above=0)) / on_host(self.horizon)
        fish = on_host(parameter("total", total, above=0))
        if scaling == "paper":
            return self._rescaled(time, fish / REFERENCE_MINUTES)
        passed = on_host(solved(_integrals.expected_total(self), _UNSOLVED))
        parameter("The integral of the bridge's mean", passed, above=0)
        return self._rescaled(time, fish / (passed * time))

    def normalised(self, total: ArrayLike) -> "CIRBridge":
        """From fish per minute on a day of `total` fish: the inverse of the paper's `for_day`."""
        fish = on_host(parameter("total", total, above=0))
        return self._rescaled(1 / on_host(self.horizon), REFERENCE_MINUTES / fish)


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

    def _parts(self, elapsed: Array, x: Array) -> tuple[Array, Array, Array]:
        """What is left of x, what the source has added, and the scale of the noncentral χ²."""
        span = elapsed * exprel(-self.r * elapsed)
        return x * jnp.exp(-self.r * elapsed), self.a * span, self.sigma**2 * span / 2

    def _cumulants(self, t: Array) -> Array:
        left, added, scale = self._parts(t, self._start)
        terms = [math.factorial(n) * scale**n * (added + (n + 1) * left) for n in range(4)]
        return jnp.stack(terms)

    def _log_mgf(self, lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        left, added, scale = self._parts(t - since, x)
        beyond = lam * scale >= 1
        lam = jnp.where(beyond, 0, lam)
        exponent = lam * (left / (1 - lam * scale) + added * logrel(-lam * scale))
        return exponent, beyond & ((self.a > 0) | (x > 0))
