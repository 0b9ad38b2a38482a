"""A stock through one season, and the grid on which it is solved."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import is_traced, parameter, whole_number
from ayujax._errors import InputError
from ayujax.distributions._base import lacks_mean
from ayujax.spectrum import Cohort

MOST_STEPS, MOST_LEVELS, MOST_CELLS = 100_000_000, 1_000_000, 100_000_000_000
_KNOTS = 513


class Fishery(eqx.Module):
    """An angler's visits to a stock that does not reproduce. The defaults are the paper's, in days.

    Visits come at the rate θ, the effort, and each takes `catch` fish or all that are left.
    Catastrophes come at the rate d + k·θ^γ, and each takes the share κ of the stock.

    Args:
        spectrum: The cohort's weights, fitted, published or worst-case.
        start, end: The season, on the spectrum's clock.
        stock: Fish at the start.
        max_effort: The most visits per day.
        dt: The time step. By default a hundredth of the time between visits at full effort.
        levels: Steps in the grid of stocks. By default one per catch where that is exact, and
            finer where the solver has to interpolate. A fishery built from traced settings
            cannot see them, and falls back on the paper's 12,000 steps and 100 levels.
    """

    spectrum: Cohort
    start: Array
    end: Array
    stock: Array
    catch: Array
    max_effort: Array
    d: Array
    k: Array
    gamma: Array
    kappa: Array
    steps: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(
        self,
        spectrum: Cohort,
        *,
        start: ArrayLike = 61.0,
        end: ArrayLike = 181.0,
        stock: ArrayLike = 4000.0,
        catch: ArrayLike = 40.0,
        max_effort: ArrayLike = 1.0,
        d: ArrayLike = 1e-4,
        k: ArrayLike = 2e-3,
        gamma: ArrayLike = 2.0,
        kappa: ArrayLike = 1.0,
        dt: float | None = None,
        levels: int | None = None,
    ) -> None:
        if not isinstance(spectrum, Cohort):
            raise InputError(
                f"spectrum must be a size spectrum, not a {type(spectrum).__name__}. Pass a fit's "
                ".model, or a worst case's .spectrum."
            )
        if lacks_mean(spectrum.asymptote):
            raise InputError("The spectrum has no mean weight, so a catch has no value.")
        self.spectrum = spectrum
        self.start = parameter("start", start, at_least=0)
        self.end = parameter("end", end)
        if not is_traced(start, end) and np.any(self.end <= self.start):
            raise InputError(
                f"The season's end (day {end}) must come after its start (day {start})."
            )
        self.stock = parameter("stock", stock, above=0)
        self.catch = parameter("catch", catch, above=0)
        self.max_effort = parameter("max_effort", max_effort, above=0)
        self.d = parameter("d", d, at_least=0)
        self.k = parameter("k", k, at_least=0)
        self.gamma = parameter("gamma", gamma, above=1)
        self.kappa = parameter("kappa", kappa, above=0, at_most=1)
        self.steps = self._steps(dt)
        self.levels = (
            self._levels() if levels is None else whole_number("levels", levels, most=MOST_LEVELS)
        )
        if self.steps * self.levels > MOST_CELLS:
            raise InputError(
                f"{self.steps:,} steps by {self.levels:,} levels is over the limit of "
                f"{MOST_CELLS:,} cells. Use a larger dt or fewer levels."
            )

    @property
    def busiest(self) -> Array:
        """The rate of events at full effort. A time step must be shorter than its inverse."""
        return self.max_effort + self.d + self.k * self.max_effort**self.gamma

    def _steps(self, dt: float | None) -> int:
        if is_traced(self.start, self.end):
            if dt is not None:
                raise InputError(
                    "dt needs a concrete season. Build the Fishery outside jit or grad."
                )
            return 12_000
        span = float(np.max(self.end - self.start))
        rate = None if is_traced(self.busiest) else float(np.max(self.busiest))
        if dt is None:
            effort = 1.0 if is_traced(self.max_effort) else float(np.max(self.max_effort))
            wanted = span * max(100 * effort, 10 * (rate or 0))
            return whole_number(
                "The number of time steps",
                120 * max(10, math.ceil(min(wanted, 1e15) / 120 - 1e-9)),
                most=MOST_STEPS,
            )
        step = float(parameter("dt", dt, above=0))
        if rate and step * rate >= 1:
            raise InputError(
                f"dt = {step:g} would make the scheme unstable. It must be below "
                f"1/(max_effort + d + k*max_effort^gamma) = {1 / rate:.6g}."
            )
        return whole_number(
            "The number of time steps", math.ceil(min(span / step, 1e15) - 1e-9), most=MOST_STEPS
        )

    def _levels(self) -> int:
        if is_traced(self.stock, self.catch):
            return 100
        catches = float(np.max(self.stock / self.catch))
        if catches > 2000:
            return 2000
        whole = math.ceil(catches - 1e-9)
        exact = abs(catches - whole) < 1e-9 and (is_traced(self.kappa) or np.all(self.kappa == 1))
        return whole if exact else whole * math.ceil(400 / whole)

    def _mean_weights(self) -> Array:
        """At equal steps through the season, for `weight_at`."""
        return _tabulate(self.spectrum, self.start, self.end)


@eqx.filter_jit
def _tabulate(spectrum: Cohort, start: Array, end: Array) -> Array:
    return spectrum.mean(start + (end - start) * jnp.linspace(0, 1, _KNOTS))


def weight_at(table: Array, share: Any) -> Array:
    """The mean weight at a share of the season, by a local cubic: a curve may cost an ODE solve."""
    position = share * (_KNOTS - 1)
    i = jnp.clip(jax.lax.stop_gradient(position).astype(jnp.int32), 1, _KNOTS - 3)
    u = position - i
    outer = (table[i + 2] * (u + 1) - table[i - 1] * (u - 2)) * u * (u - 1) / 6
    return outer + (table[i] * (u - 1) - table[i + 1] * u) * (u + 1) * (u - 2) / 2
