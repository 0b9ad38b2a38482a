"""The interface of a square-root diffusion, which the CIR bridge and the CIR process share."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, on_host, parameter
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._methods import on_any_mesh, solved
from ayujax._jax._programs import quick_program
from ayujax._math._numerics import safe_sqrt

UNSOLVED = (
    "The bridge's equations could not be solved. Check that a(t) and h(t) are finite before the "
    "horizon, and that lam is not within rounding of the value at which the mgf diverges."
)
_ROUNDING = 1e-6  # the share of the horizon by which float32 may misplace a time


class Dynamics(Module):
    """The process dX = (source − reversion·X) dt + σ·√(activity·X) dB, up to a horizon.

    This is all that a simulator needs to know of it.
    """

    sigma: eqx.AbstractVar[Array]
    horizon: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        """Return the source, the rate of reversion and the activity at one time."""

    @property
    @abc.abstractmethod
    def _start(self) -> Array:
        """The value of X at time 0."""

    @property
    @abc.abstractmethod
    def _dtype(self) -> np.dtype:
        """The precision of the parameters."""

    @property
    def _origin(self) -> Array | float:
        """The time that a user would call this process's time 0."""
        return 0.0


class _Forecast(NamedTuple):
    """The law of X(t) given X(since) = x. If x is None, it is the process's own start."""

    t: Array
    since: Array
    x: Array | None

    def resolved(self, process: Dynamics) -> tuple[tuple[Array, Array, Array], Array]:
        """Return t, since and x as arrays, and a factor that is NaN where they are out of range.

        Only traced values can be, since others have been refused.
        """
        dtype = jnp.result_type(process._dtype, self.t)
        state = process._start if self.x is None else self.x
        t, since, x = (jnp.asarray(each, dtype) for each in (self.t, self.since, state))
        slack = _ROUNDING * process.horizon
        allowed = (since >= 0) & (since - slack <= t) & (t <= process.horizon + slack) & (x >= 0)
        factor = jnp.where(allowed, 1, jnp.nan).astype(dtype)
        return (jnp.where(t < since, since, t), since, x), factor


class SquareRootDiffusion(Dynamics):
    """A square-root diffusion whose law is known from any time and state.

    Each moment is that of X(t) given X(since) = x. By default `since` is 0 and `x` is the process's
    own starting value, so give the two together. They broadcast with t, which cannot be earlier.
    """

    _positive = ("a", "r", "sigma")
    _given = ("horizon", "x0")

    @abc.abstractmethod
    def _cumulants(self, t: Array, since: Array, x: Array) -> Array:
        """Return the cumulants κ₁ to κ₄ of X(t) given X(since) = x, on a new first axis."""

    @abc.abstractmethod
    def _log_mgf(self, lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        """Return ln E[exp(lam·X(t)) | X(since) = x], or 0 if that diverges, and whether it does."""

    def _mean_and_variance(self, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        """Return the first two cumulants, for which a subclass may have a faster formula."""
        mean, variance, _, _ = self._cumulants(t, since, x)
        return mean, variance

    def _checked(self, t: ArrayLike, since: ArrayLike, x: ArrayLike | None) -> _Forecast:
        """Refuse times that are not in order from 0 to the horizon, and a negative state."""
        horizon = on_host(self.horizon)
        limit = None if is_traced(horizon) else float(horizon.max()) * (1 + _ROUNDING)
        later = parameter("t", t, at_least=0, at_most=limit)
        earlier = parameter("since", since, at_least=0, at_most=limit)
        if not is_traced(later, earlier):
            elapsed = on_host(later) - on_host(earlier)
            rounding = np.abs(elapsed) <= _ROUNDING * on_host(earlier)
            parameter("t - since", np.where(rounding, 0, elapsed), at_least=0)
        return _Forecast(later, earlier, None if x is None else parameter("x", x, at_least=0))

    def mean(self, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None) -> Array:
        """Return E[X(t) | X(since) = x], in the unit of X."""
        return solved(_mean_variance_and_std(self, self._checked(t, since, x))[0], UNSOLVED)

    def variance(
        self, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None
    ) -> Array:
        """Return the variance of X(t) given X(since) = x, in the square of the unit of X."""
        return solved(_mean_variance_and_std(self, self._checked(t, since, x))[1], UNSOLVED)

    def std(self, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None) -> Array:
        """Return the standard deviation of X(t) given X(since) = x, in the unit of X."""
        return solved(_mean_variance_and_std(self, self._checked(t, since, x))[2], UNSOLVED)

    def cumulants(
        self, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None
    ) -> Array:
        """Return the cumulants κ₁ to κ₄ of X(t) given X(since) = x, on a new first axis.

        The skewness is κ₃/κ₂^1.5, and the excess kurtosis κ₄/κ₂².
        """
        return solved(_cumulants_and_moments(self, self._checked(t, since, x))[0], UNSOLVED)

    def moments(self, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None) -> Array:
        """Return the raw moments E[X(t)] to E[X(t)⁴] given X(since) = x, on a new first axis."""
        return solved(_cumulants_and_moments(self, self._checked(t, since, x))[1], UNSOLVED)

    def mgf(
        self, lam: ArrayLike, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None
    ) -> Array:
        """Return the moment-generating function, E[exp(lam·X(t)) | X(since) = x].

        The result is infinite where the expectation diverges.
        """
        return solved(_mgf(self, parameter("lam", lam), self._checked(t, since, x)), UNSOLVED)

    def regime(self) -> Literal["high", "low", "mixed"]:
        """Say whether the volatility is "high", "low" or "mixed", by the Feller condition.

        It is "high" if σ²·activity > 2·source throughout, so that paths keep touching 0, and "low"
        if that never holds. A bridge is always high near its horizon, so it is never "low" unless
        σ = 0. The condition is checked at 20,000 times.
        """
        if is_traced(self):
            raise InputError("regime gives a word, so call it outside jit, vmap and grad.")
        with jax.core.eval_context():
            high = np.asarray(_is_past_feller_bound(self))
        if high.all():
            return "high"
        return "mixed" if high.any() or self._pinned else "low"

    @property
    def _closed_form(self) -> bool:
        """Whether the coefficients are the package's own, and so are known to be smooth."""
        return True

    @property
    def _pinned(self) -> bool:
        """Whether the activity grows without limit at the horizon, while σ is above 0."""
        return False


@quick_program
def _mean_variance_and_std(
    process: SquareRootDiffusion, forecast: _Forecast
) -> tuple[Array, Array, Array]:
    inputs, factor = forecast.resolved(process)
    mean, variance = process._mean_and_variance(*inputs)
    return factor * mean, factor * variance, factor * safe_sqrt(variance)


@quick_program
def _cumulants_and_moments(
    process: SquareRootDiffusion, forecast: _Forecast
) -> tuple[Array, Array]:
    inputs, factor = forecast.resolved(process)
    k1, k2, k3, k4 = cumulants = jnp.stack([factor * k for k in process._cumulants(*inputs)])
    fourth = k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4
    return cumulants, jnp.stack([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3, fourth])


@quick_program
@on_any_mesh
def _mgf(process: SquareRootDiffusion, lam: Array, forecast: _Forecast) -> Array:
    inputs, factor = forecast.resolved(process)
    exponent, diverges = process._log_mgf(lam, *inputs)
    return factor * jnp.where(diverges, jnp.inf, jnp.exp(exponent))


@quick_program
def _is_past_feller_bound(process: SquareRootDiffusion) -> Array:
    share = jnp.append((jnp.arange(20_000) + 0.5) / 20_000, 0)
    source, _, activity = jax.vmap(process._coefficients)(share * process.horizon)
    return 2 * source < process.sigma**2 * activity
