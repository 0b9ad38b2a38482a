"""The clocks, the estimate and the least squares that the methods of fitting a bridge share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ayujax._base._checks import namespace_of
from ayujax._math._differences import with_slopes
from ayujax._math._expansion import Expansion, Point
from ayujax._math._linear import solve_free, times
from ayujax.fitting._result._concern import Concern
from ayujax.migration._process._cir_bridge import CIRBridge
from ayujax.migration._process._clocks import OneSidedClock, PaperClock, TwoSidedClock


@dataclass(frozen=True)
class ClockFamily:
    """One of the paper's two clocks, with the name and the search limits of its parameter."""

    name: str
    parameter: str
    lower: float
    upper: float

    def __call__(self, value: ArrayLike) -> PaperClock:
        return OneSidedClock(value) if self.parameter == "c" else TwoSidedClock(value)

    @property
    def names(self) -> tuple[str, str, str]:
        return "a", self.parameter, "sigma"

    def at_limit(self, value: Array) -> Array:
        return (value <= self.lower * 1.001) | (value >= self.upper / 1.001)

    def bridge(self, a: ArrayLike, value: ArrayLike, sigma: ArrayLike) -> CIRBridge:
        return CIRBridge(a=a, sigma=sigma, clock=self(value))


CLOCKS = {
    "one-sided": ClockFamily("one-sided", "c", 0.01, 100.0),
    "two-sided": ClockFamily("two-sided", "eps", 1e-3, 100.0),
}


class BridgeEstimate(NamedTuple):
    """The estimates of a, the clock's parameter and σ, with the covariance of their logarithms.

    The first four fields may be traced.
    """

    values: Float[Any, "3"]
    log_covariance: Float[Any, "3 3"]
    converged: Bool[Any, ""]
    sigma_at_limit: Bool[Any, ""] = False
    statistics: dict[str, float] = {}  # noqa: RUF012
    concerns: tuple[Concern, ...] = ()
    history: np.ndarray = np.empty(0)

    def uncertainty(self, clock: ClockFamily) -> tuple[Float[Any, "3"], Float[Any, "3 3"]]:
        """Return the standard errors and covariance, which are NaN for a parameter on a limit."""
        xp = namespace_of(self.values)
        held = xp.array([False, clock.at_limit(self.values[1]), self.sigma_at_limit])
        covariance = self.log_covariance * self.values * self.values[:, None]
        exists = ~held & (covariance.diagonal() > 0)
        errors = xp.where(exists, xp.sqrt(xp.where(exists, covariance.diagonal(), 1)), xp.nan)
        return errors, xp.where(held | held[:, None], xp.nan, covariance)


Residuals = Callable[[Array], Array]  # their squares add up to twice the loss


def gauss_newton(residual: Array, slopes: Array) -> Expansion:
    """Expand half the sum of squared residuals. `slopes` has the coordinates on its last axis."""
    curvature = times(slopes.T[:, None], slopes.T[None])
    return Expansion(jnp.sum(residual**2) / 2, times(slopes.T, residual), curvature)


def expansion_of(residuals: Residuals, point: Point) -> Expansion:
    """Return the Gauss-Newton expansion of a function of residuals at a point."""
    return gauss_newton(*with_slopes(residuals, point))


def implicit_minimum(residuals: Residuals, minimum: Point) -> Array:
    """Return the minimum, with derivatives in the data by the implicit function theorem."""
    found, free = lax.stop_gradient(minimum.x), minimum.interior

    def gradient(x: Array) -> Array:
        return jax.grad(lambda x: jnp.sum(residuals(x) ** 2) / 2)(x)

    def solve_linear(linear: Residuals, change: Array) -> Array:
        return solve_free(jax.jacfwd(linear)(jnp.zeros_like(found)), change, free)

    return lax.custom_root(gradient, found, lambda _, x: x, solve_linear)
