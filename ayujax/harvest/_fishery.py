"""A stock through one season."""

import math

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import parameter, whole_number
from ayujax._errors import InputError
from ayujax.distributions._base import lacks_mean
from ayujax.harvest._grid import default_levels
from ayujax.harvest._settings import Settings
from ayujax.spectrum import Cohort

MOST_STEPS, MOST_LEVELS, MOST_CELLS = 100_000_000, 1_000_000, 100_000_000_000
_PAPER_STEPS = 12_000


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
        levels: How many stocks above 0 the policy shows. By default, those that visits can leave
            if κ = 1, and 1,600 otherwise. Fewer cost no accuracy, and more refine κ < 1.

    A fishery built from traced settings cannot see them, and falls back on the paper's 12,000
    steps and 100 levels.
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
        self.stock = parameter("stock", stock, above=0)
        self.catch = parameter("catch", catch, above=0)
        self.max_effort = parameter("max_effort", max_effort, above=0)
        self.d = parameter("d", d, at_least=0)
        self.k = parameter("k", k, at_least=0)
        self.gamma = parameter("gamma", gamma, above=1)
        self.kappa = parameter("kappa", kappa, above=0, at_most=1)
        known = settings_of(self).known()
        if np.any(known.end <= known.start):
            raise InputError(
                f"The season's end (day {end}) must come after its start (day {start})."
            )
        self.steps = _steps(known, dt)
        if levels is None:
            levels = default_levels(known, self.steps)
        self.levels = whole_number("levels", levels, most=MOST_LEVELS)
        if self.steps * self.levels > MOST_CELLS:
            raise InputError(
                f"{self.steps:,} steps by {self.levels:,} levels is over the limit of "
                f"{MOST_CELLS:,} cells. Use a larger dt or fewer levels."
            )

    @property
    def busiest(self) -> Array:
        """The rate of events at full effort. A time step must be shorter than its inverse."""
        return settings_of(self).busiest


def settings_of(fishery: Fishery) -> Settings:
    return Settings(*(getattr(fishery, name) for name in Settings._fields))


def _steps(known: Settings, dt: float | None) -> int:
    span = float(np.max(known.span))
    rate = float(np.max(known.busiest))
    if math.isnan(span):
        if dt is not None:
            raise InputError("dt needs a concrete season. Build the Fishery outside jit or grad.")
        return _PAPER_STEPS
    if dt is None:
        effort = float(np.nan_to_num(np.max(known.max_effort), nan=1))
        wanted = span * np.fmax(100 * effort, 10 * rate)
        steps = 120 * max(10, math.ceil(min(wanted, 1e15) / 120 - 1e-9))
    else:
        step = float(parameter("dt", dt, above=0))
        if step * rate >= 1:
            raise InputError(
                f"dt = {step:g} would make the scheme unstable. It must be below "
                f"1/(max_effort + d + k*max_effort^gamma) = {1 / rate:.6g}."
            )
        steps = math.ceil(min(span / step, 1e15) - 1e-9)
    return whole_number("The number of time steps", steps, most=MOST_STEPS)
