"""Yoshioka's CIR bridge, for the fish that pass a counter between sunrise and sunset."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import as_pytree, is_traced, on_host, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._jax._methods import on_any_mesh, solved
from ayujax._jax._promotion import as_float
from ayujax.fitting._result._model_file import saved_as
from ayujax.migration._process import _integrals
from ayujax.migration._process._clocks import PaperClock, Rescaled
from ayujax.migration._process._diffusion import UNSOLVED, SquareRootDiffusion

REFERENCE_MINUTES = 10.0  # the paper's ΔT: a normalised count is a day's share per ten minutes


@saved_as("migration.CIRBridge")
class CIRBridge(SquareRootDiffusion):
    """The rate X at which fish pass, from sunrise (t = 0) to sunset (t = T). It follows

        dX = (a(t) − h(t)·X) dt + σ·√(h(t)·X) dB,   X(0) = X(T) = 0.

    In the normalised form that fits return, T = 1 and X is the share of a day's fish that pass
    in ten minutes. The mean and variance are closed forms for a constant source with one of the
    paper's clocks, and come from an adaptive solver otherwise. To forecast the rest of a day,
    give any moment or simulator a time `since` and the value `x` of X at that time.

    Args:
        a: The source, in units of X per unit of time. It is a number, or a function or module
            that gives a(t) for a scalar t.
        sigma: The volatility, in the square root of the unit of X.
        clock: The rate of reversion h(t) > 0, per unit of time. It is a `OneSidedClock`, a
            `TwoSidedClock`, or your own function or module.
        horizon: The length T of the day, in the unit of t.
    """

    a: Array | Callable[[Array], Array]
    sigma: Array
    clock: Callable[[Array], Array]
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
    def _dtype(self) -> np.dtype:  # the default horizon should not widen a float32 bridge
        parts = eqx.filter((self.a, self.sigma, self.clock), eqx.is_inexact_array)
        return jnp.result_type(*jax.tree.leaves(parts))

    @property
    def _start(self) -> Array:
        return jnp.zeros((), self._dtype)

    @property
    def _pinned(self) -> bool:
        return bool(on_host(self.sigma) > 0)

    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        clock = self.clock
        rate = clock(t, self.horizon) if isinstance(clock, PaperClock) else clock(t)
        h = as_float(rate).reshape(())
        return as_float(self.a(t) if callable(self.a) else self.a).reshape(()), h, h

    def _mean_and_variance(self, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        """Use the closed forms, since the rest of a day is itself a bridge with a shorter horizon.

        With H = ∫h dt, the state x adds x·e⁻ᴴ to the mean and σ²·x·e⁻ᴴ·(1 − e⁻ᴴ) to the variance.
        """
        if callable(self.a) or not isinstance(self.clock, PaperClock):
            return super()._mean_and_variance(t, since, x)
        horizon = jnp.asarray(self.horizon, t.dtype)
        rest = jnp.where(since < horizon, horizon - since, 1)
        at_pin = (since < t) & ((t >= horizon) | (t - since >= rest))
        s, x = jnp.where(at_pin, 0, (t - since) / rest), jnp.where(at_pin, 0, x)
        clock = self.clock._starting_at(since)
        (mean, variance), H = clock._moments(s, rest), clock._integral(s, rest)
        remaining, inflow = x * jnp.exp(-H), self.a * rest
        spread = inflow * variance - remaining * jnp.expm1(-H)
        return inflow * mean + remaining, self.sigma**2 * spread

    @on_any_mesh
    def _cumulants(self, t: Array, since: Array, x: Array) -> Array:
        return _integrals.cumulants(self, t, since, x)

    def _log_mgf(self, lam: Array, t: Array, since: Array, x: Array) -> tuple[Array, Array]:
        return _integrals.log_mgf(self, lam, t, since, x)

    def _rescaled(self, time: Array, size: Array) -> "CIRBridge":
        """Return the bridge that size·X(t/time) follows."""
        a, clock = self.a, self.clock
        return CIRBridge(
            a=Rescaled(a, time, size / time) if callable(a) else on_host(a) * size / time,
            sigma=on_host(self.sigma) * size**0.5,
            clock=clock._stretched(time)
            if isinstance(clock, PaperClock)
            else Rescaled(clock, time, 1 / time),
            horizon=on_host(self.horizon) * time,
        )

    def for_day(
        self,
        total: ArrayLike,
        daylight: ArrayLike,
        *,
        scaling: Literal["paper", "total"] = "paper",
    ) -> "CIRBridge":
        """Return the bridge in fish per minute, for a day of `total` fish and `daylight` minutes.

        Args:
            total, daylight: The fish that pass in the day, and the minutes from sunrise to sunset.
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
        passed = on_host(solved(_integrals.expected_total(self), UNSOLVED))
        parameter("The integral of the bridge's mean", passed, above=0)
        return self._rescaled(time, fish / (passed * time))

    def normalised(self, total: ArrayLike) -> "CIRBridge":
        """Return the normalised bridge, from one in fish per minute on a day of `total` fish.

        This is the inverse of `for_day` with the paper's scaling.
        """
        fish = on_host(parameter("total", total, above=0))
        return self._rescaled(1 / on_host(self.horizon), REFERENCE_MINUTES / fish)
