"""The model of one fishing season, and the checks on its settings."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import assemble, is_traced, parameter, whole_number
from ayujax._base._checks import known as is_known
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax.distributions._base import lacks_mean
from ayujax.fitting import Fit
from ayujax.harvest._grid._cells import default_levels
from ayujax.harvest._grid._mesh import LEVELS, Depletion, ShareOfStock
from ayujax.harvest._problem._calendar import Day
from ayujax.harvest._problem._daily import ClosedPeriods, DailySettings, by_step
from ayujax.harvest._problem._functions import as_field, trace_elementwise
from ayujax.harvest._problem._provenance import (
    AYU,
    Provenance,
    extrapolation_warnings,
    provenance_of,
)
from ayujax.harvest._problem._settings import FisherySettings
from ayujax.harvest._problem._stock import Stock
from ayujax.spectrum import Cohort
from ayujax.spectrum._under import forced_curve

MOST_STEPS, MOST_LEVELS, MOST_CELLS = 100_000_000, 1_000_000, 100_000_000_000
_PAPER_STEPS = 12_000
_MOST_DEATHS = 20  # mortality times the length of the season
_CALLER = 4  # frames up, past Equinox's constructor


class Fishery(Module):
    """An angler's visits to a stock that does not reproduce. The defaults are the paper's, in days.

    Visits come at the rate θ, the effort, and each takes `catch` fish or all that are left.
    Catastrophes come at the rate d + k·θ^γ, and each takes the share κ of the stock.

    A fishery built from traced settings cannot see them, and falls back on the paper's 12,000
    steps and 100 levels.

    Args:
        spectrum: A cohort's fit, which brings its season, dates, warnings and uncertainty; or a
            bare model, such as a published one or a worst case.
        start, end: The season, in days on the spectrum's clock, or as dates if its fit has them.
            By default a fit's first and last day, and for a bare model days 61 and 181.
        stock: Fish at the start, or a `Stock` with its errors.
        catch: The fish that a visit takes, or a JAX function h of the stock that gives them.
        max_effort: The most visits per day.
        d, k: The catastrophes per day with no fishing, and those that one visit a day adds. These
            two and `max_effort` may each be a JAX function of the day, for a flood season or a
            closed season. It is read at the middle of each time step.
        gamma: The power γ with which effort raises the rate of catastrophes.
        kappa: The share κ of the stock that one catastrophe takes, up to 1.
        mortality: The rate of ordinary natural deaths, per day.
        dt: The time step. By default a hundredth of the time between visits at full effort.
        levels: How many stocks above 0 the policy shows. By default, those that visits can leave
            if κ = 1, and 1,600 otherwise. With mortality or a catch function, 800. Fewer cost no
            accuracy, and more refine all but the first case.
    """

    spectrum: Cohort
    start: Array
    end: Array
    stock: Array
    catch: Array | Callable[[Array], Array]
    max_effort: Array | Callable[[Array], Array]
    d: Array | Callable[[Array], Array]
    k: Array | Callable[[Array], Array]
    gamma: Array
    kappa: Array
    mortality: Array | None  # None if it is known to be 0, which keeps the stock on a ladder
    steps: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    _provenance: Provenance = eqx.field(static=True)

    def __init__(
        self,
        spectrum: Cohort | Fit[Cohort],
        *,
        start: Day | None = None,
        end: Day | None = None,
        stock: ArrayLike | Stock = AYU["stock"],
        catch: ArrayLike | Callable[[Array], Array] = AYU["catch"],
        max_effort: ArrayLike | Callable[[Array], Array] = AYU["max_effort"],
        d: ArrayLike | Callable[[Array], Array] = AYU["d"],
        k: ArrayLike | Callable[[Array], Array] = AYU["k"],
        gamma: ArrayLike = AYU["gamma"],
        kappa: ArrayLike = AYU["kappa"],
        mortality: ArrayLike = AYU["mortality"],
        dt: float | None = None,
        levels: int | None = None,
    ) -> None:
        self.spectrum, provenance = provenance_of(spectrum, stock)
        if lacks_mean(self.spectrum.asymptote):
            raise InputError("The spectrum has no mean weight, so a catch has no value.")
        start = provenance.calendar.day("start", start, provenance.calendar.start)
        end = provenance.calendar.day("end", end, provenance.calendar.end)
        self.start = parameter("start", start, at_least=0)
        self.end = parameter("end", end)
        self.stock = parameter("stock", getattr(stock, "opening", stock), above=0)
        self.catch = _catch(catch, self.stock)
        self.max_effort = _number_or_function("max_effort", max_effort, above=0)
        self.d = _number_or_function("d", d, at_least=0)
        self.k = _number_or_function("k", k, at_least=0)
        self.gamma = parameter("gamma", gamma, above=1)
        self.kappa = parameter("kappa", kappa, above=0, at_most=1)
        mortality = parameter("mortality", mortality, at_least=0)
        self.mortality = None if is_known(lambda rate: rate == 0, mortality) else mortality
        known = settings_of(self, daily_of(self, _PAPER_STEPS)).known()
        if is_known(lambda rate: np.any(rate * known.span > _MOST_DEATHS), mortality):
            raise InputError(
                "At this mortality no fish would outlive the season. It is a rate per day: divide "
                "a yearly one by 365."
            )
        if np.any(known.end <= known.start):
            raise InputError(
                f"The season's end (day {end}) must come after its start (day {start})."
            )
        if (forced := forced_curve(self.spectrum)) is not None:
            forced._covering(np.append(known.start, known.end), "a day of the fishing season")
        self.steps = _steps(known, dt)
        if levels is None:
            levels = LEVELS if uses_mesh(self) else default_levels(known, self.steps)
        self.levels = whole_number("levels", levels, most=MOST_LEVELS)
        if self.steps * self.levels > MOST_CELLS:
            raise InputError(
                f"{self.steps:,} steps by {self.levels:,} levels is over the limit of "
                f"{MOST_CELLS:,} cells. Use a larger dt or fewer levels."
            )
        beyond = tuple(extrapolation_warnings(self.spectrum, provenance, known))
        for warning in (*provenance.warnings, *beyond):
            warnings.warn(warning, stacklevel=_CALLER)
        if provenance.fit is not None:
            provenance = dataclasses.replace(provenance, warnings=provenance.warnings + beyond)
        self._provenance = provenance

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the fit and the stock, and any about the dates of the season."""
        return self._provenance.warnings

    @property
    def assumptions(self) -> dict[str, float]:
        """The settings that have the paper's values, which are for ayu on the Hii River."""
        now = {name: getattr(self, name) for name in AYU}
        now["mortality"] = 0.0 if self.mortality is None else self.mortality
        if isinstance(self.max_effort, ClosedPeriods):
            now["max_effort"] = self.max_effort.max_effort
        if self._provenance.stock is not None:
            del now["stock"]
        numbers = {name: value for name, value in now.items() if not callable(value)}
        return {n: AYU[n] for n, value in numbers.items() if is_known(np.equal, value, AYU[n])}

    @property
    def busiest(self) -> Array:
        """The events per day at full effort. A time step must be shorter than its inverse."""
        return settings_of(self).max_event_rate


def _number_or_function(
    name: str, setting: ArrayLike | Callable[[Array], Array], **limits: float
) -> Array | Callable[[Array], Array]:
    return as_field(name, setting) if callable(setting) else parameter(name, setting, **limits)


def _catch(
    catch: ArrayLike | Callable[[Array], Array], stock: Array
) -> Array | Callable[[Array], Array]:
    if not callable(catch):
        return parameter("catch", catch, above=0)
    function = as_field("catch", catch)
    if not is_traced(function, stock):
        stocks = np.linspace(0, np.max(stock), 65)[1:]
        taken = trace_elementwise("catch", function)(jnp.asarray(stocks))
        if np.shape(taken) != stocks.shape or is_known(lambda h: not (h >= 0).all(), taken):
            raise InputError("catch must give one number, 0 or more, for each stock above 0.")
    return function


def daily_of(fishery: Fishery, steps: int | None = None) -> DailySettings | None:
    """Return the settings that depend on the day, in each time step, or None if none does."""

    def table(name: str) -> Array | None:
        if not callable(setting := getattr(fishery, name)):
            return None
        return by_step(name, setting, fishery.start, fishery.end, steps or fishery.steps)

    daily = DailySettings._make(map(table, DailySettings._fields))
    return daily if jax.tree.leaves(daily) else None


def settings_of(fishery: Fishery, daily: DailySettings | None = None) -> FisherySettings:
    """Return the fishery's numbers. Pass the result of `daily_of`, if it is at hand.

    A setting that depends on the day gives its highest value, which only sizes the steps and the
    grid, and so has no derivative. Where the catch is a function, its number is a factor of 1.
    """
    numbers = {name: getattr(fishery, name) for name in FisherySettings._fields}
    if callable(fishery.catch):
        numbers["catch"] = np.ones(())
    if daily := daily or daily_of(fishery):
        for name, table in daily._asdict().items():
            if table is not None:
                peak = table.max()
                numbers[name] = jax.lax.stop_gradient(peak) if is_traced(peak) else np.asarray(peak)
    return FisherySettings(**numbers)


def uses_mesh(fishery: Fishery) -> bool:
    """Say whether the stock leaves the ladder of whole catches, and so must be interpolated."""
    return fishery.mortality is not None or callable(fishery.catch)


def depletion_of(fishery: Fishery) -> Depletion | None:
    """Return the natural mortality and the catch function, or None if the fishery has neither."""
    if not uses_mesh(fishery):
        return None
    h = fishery.catch if callable(fishery.catch) else None
    if h is not None and not isinstance(h, ShareOfStock):
        h = trace_elementwise("catch", h)
    return Depletion(np.zeros(()) if fishery.mortality is None else fishery.mortality, h)  # type: ignore[arg-type]


def fit_of(fishery: Fishery) -> Fit | None:
    """Return the fit that the cohort came from, unless the cohort has since been replaced."""
    fit = fishery._provenance.fit
    return fit if fit is not None and eqx.tree_equal(fit.model, fishery.spectrum) else None


def stock_of(fishery: Fishery) -> Stock:
    """Return the opening stock with its errors, or with none if it has since been replaced."""
    given = fishery._provenance.stock
    opening = float(fishery.stock)
    return given if given is not None and given.opening == opening else Stock(opening)


def with_fields(fishery: Fishery, **fields: object) -> Fishery:
    """Return a copy with these fields replaced, without the checks of the constructor."""
    return assemble(Fishery, **vars(fishery) | fields)


def with_settings(fishery: Fishery, **settings: object) -> Fishery:
    """Return a copy with other settings, and the time steps that the constructor would give it.

    A `dt` that the user chose is kept, unless it would now be unstable.
    """
    changed = with_fields(fishery, **settings)
    before, after = settings_of(fishery).known(), settings_of(changed).known()
    if fishery.steps == _steps(before, None):
        return with_fields(changed, steps=_steps(after, None))
    dt = min(before.span / fishery.steps, 0.999 / after.max_event_rate)
    return with_fields(changed, steps=_steps(after, float(dt)))


def coarsened(fishery: Fishery) -> Fishery:
    """Return a copy with about ten steps for each event at full effort, enough to compare cases."""
    known = settings_of(fishery).known()
    steps = 120 * max(5, round(float(known.span * known.max_event_rate) / 12))
    return with_fields(fishery, steps=min(fishery.steps, steps))


def _steps(known: FisherySettings, dt: float | None) -> int:
    """Return the number of time steps, and refuse a `dt` that breaks the paper's limit (41)."""
    span = float(np.max(known.span))
    rate = float(np.max(known.max_event_rate))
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
