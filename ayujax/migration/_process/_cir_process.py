"""The Cox-Ingersoll-Ross process, whose moments and mgf are all closed forms."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._math._numerics import exprel, logrel
from ayujax.migration._process._diffusion import SquareRootDiffusion


class CIRProcess(SquareRootDiffusion):
    """The classical process dX = (a − r·X) dt + σ·√X dB, which starts from x0 at time 0.

    Args:
        a: The source, in units of X per unit of time.
        r: The rate of reversion, per unit of time. The mean tends to a/r.
        sigma: The volatility.
        x0: The value of X at time 0.
        horizon: The time at which simulated paths end.
    """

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
    def _dtype(self) -> np.dtype:
        return jnp.result_type(self.a, self.r, self.sigma)

    @property
    def _start(self) -> Array:
        return jnp.asarray(self.x0, self._dtype)

    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        return jnp.asarray(self.a), jnp.asarray(self.r), jnp.ones_like(t)

    def _transition(self, elapsed: Array, x: Array) -> tuple[Array, Array, Array]:
        """Return the three numbers that set the noncentral χ² law of X, some time after it was x.

        They are the part of x that remains, x·exp(−r·elapsed); the mean that the source has added;
        and the scale, σ²·(1 − exp(−r·elapsed))/(2r).
        """
        span = elapsed * exprel(-self.r * elapsed)
        return x * jnp.exp(-self.r * elapsed), self.a * span, self.sigma**2 * span / 2

    def _cumulants(self, t: Array, since: Array, x: Array) -> Array:
        remaining, added, scale = self._transition(t - since, x)
        terms = [math.factorial(n) * scale**n * (added + (n + 1) * remaining) for n in range(4)]
        return jnp.stack(terms)

    def _log_mgf(self, lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        remaining, added, scale = self._transition(t - since, x)
        beyond = lam * scale >= 1
        lam = jnp.where(beyond, 0, lam)
        exponent = lam * (remaining / (1 - lam * scale) + added * logrel(-lam * scale))
        return exponent, beyond & ((self.a > 0) | (x > 0))
