"""The interface of a square-root diffusion, which the CIR bridge and the CIR process share."""

import abc
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, on_host, parameter
from ayujax._base._errors import InputError
from ayujax._jax._methods import on_any_mesh, solved
from ayujax._jax._programs import quick_program
from ayujax._math._numerics import safe_sqrt

UNSOLVED = (
    "The bridge's equations could not be solved. Check that a(t) and h(t) are finite before the "
    "horizon, and that lam is not within rounding of the value at which the mgf diverges."
)


class SquareRootDiffusion(eqx.Module):
    """The process dX = (source − reversion·X) dt + σ·√(activity·X) dB, up to a horizon."""

    sigma: eqx.AbstractVar[Array]
    horizon: eqx.AbstractVar[Array]

    _positive = ("a", "r", "sigma")
    _given = ("horizon", "x0")

    @abc.abstractmethod
    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        """Return the source, the rate of reversion and the activity at one time."""

    @property
    @abc.abstractmethod
    def _start(self) -> Array:
        """The value of X at time 0."""

    @abc.abstractmethod
    def _cumulants(self, t: Array) -> Array:
        """Return the cumulants κ₁ to κ₄ of X(t), on a new first axis."""

    @abc.abstractmethod
    def _log_mgf(self, lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        """Return ln E[exp(lam·X(t)) | X(since) = x], or 0 if that diverges, and whether it does."""

    def _mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        """Return the first two cumulants, for which a subclass may have a faster formula."""
        mean, variance, _, _ = self._cumulants(t)
        return mean, variance

    @property
    def _dtype(self) -> np.dtype:
        return jnp.result_type(*jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)))

    def _time(self, t: ArrayLike, name: str = "t") -> Array:
        """Check that a time lies between 0 and the horizon, and return it as an array."""
        horizon = on_host(self.horizon)
        limit = None if is_traced(horizon) else float(horizon.max()) * (1 + 1e-6)
        return parameter(name, t, at_least=0, at_most=limit)

    def mean(self, t: ArrayLike) -> Array:
        """Return E[X(t)], in the unit of X."""
        return solved(_mean_variance_and_std(self, self._time(t))[0], UNSOLVED)

    def variance(self, t: ArrayLike) -> Array:
        """Return the variance of X(t), in the square of the unit of X."""
        return solved(_mean_variance_and_std(self, self._time(t))[1], UNSOLVED)

    def std(self, t: ArrayLike) -> Array:
        """Return the standard deviation of X(t), in the unit of X."""
        return solved(_mean_variance_and_std(self, self._time(t))[2], UNSOLVED)

    def cumulants(self, t: ArrayLike) -> Array:
        """Return the cumulants κ₁ to κ₄ of X(t), on a new first axis. The skewness is κ₃/κ₂^1.5."""
        return solved(_cumulants_and_moments(self, self._time(t))[0], UNSOLVED)

    def moments(self, t: ArrayLike) -> Array:
        """Return the raw moments E[X(t)] to E[X(t)⁴], on a new first axis."""
        return solved(_cumulants_and_moments(self, self._time(t))[1], UNSOLVED)

    def mgf(
        self, lam: ArrayLike, t: ArrayLike, *, since: ArrayLike = 0.0, x: ArrayLike | None = None
    ) -> Array:
        """Return the moment-generating function, E[exp(lam·X(t)) | X(since) = x].

        By default the process runs from its own start. The result is infinite where the expectation
        diverges.
        """
        t, since = self._time(t), self._time(since, "since")
        if not is_traced(t, since):
            parameter("t - since", on_host(t) - on_host(since), at_least=0)
        state = None if x is None else parameter("x", x, at_least=0)
        return solved(_mgf(self, parameter("lam", lam), t, since, state), UNSOLVED)

    def regime(self) -> Literal["high", "low", "mixed"]:
        """Say whether the volatility is "high", "low" or "mixed", by the Feller condition.

        It is "high" if σ²·activity > 2·source throughout, so that paths keep touching 0, and "low"
        if that never holds. A bridge is always high near its horizon, so it is never "low" unless σ
        = 0. The condition is checked at 20,000 times.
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
def _mean_variance_and_std(process: SquareRootDiffusion, t: Array) -> tuple[Array, Array, Array]:
    mean, variance = process._mean_and_variance(t)
    return mean, variance, safe_sqrt(variance)


@quick_program
def _cumulants_and_moments(process: SquareRootDiffusion, t: Array) -> tuple[Array, Array]:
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
def _is_past_feller_bound(process: SquareRootDiffusion) -> Array:
    share = jnp.append((jnp.arange(20_000) + 0.5) / 20_000, 0)
    source, _, activity = jax.vmap(process._coefficients)(share * process.horizon)
    return 2 * source < process.sigma**2 * activity
