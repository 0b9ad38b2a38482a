"""Forecasts of one fish from its own past."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from ayujax._base._checks import observations, parameter
from ayujax._base._errors import InputError
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import program
from ayujax._math._numerics import dot, rising_root
from ayujax.stochastic._likelihood._filter import GaussianState, Prediction, predict, smooth_cells
from ayujax.stochastic._likelihood._weighings import FishRecords, age_mixture
from ayujax.stochastic._models._environments import NoiseCells, Steady
from ayujax.stochastic._models._growth import IndividualGrowth
from ayujax.tables._cells._years import years

_CELLS = 96


class Forecast(NamedTuple):
    """The median of a fish's recorded weight at each age, and the ends of its interval."""

    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@program
def _forecast(
    model: IndividualGrowth, fish: FishRecords, at: ArrayLike, levels: ArrayLike
) -> Array:
    def noise(span: Array) -> NoiseCells:
        cells = 1 if isinstance(model.environment, Steady) else _CELLS
        return smooth_cells(model.environment, span, cells)

    past = age_mixture(model, fish, _CELLS)

    def quantiles(time: Array) -> Array:
        def from_age(state: GaussianState, age: Array) -> Prediction:
            later = age + time - fish.ages[-1]
            return predict(model, noise, state, model._elapsed(age), model._elapsed(later))

        ahead = jax.vmap(from_age)(past.filtered.state, past.ages[:, -1])
        chance = jax.nn.softmax(past.log_mass)[:, None] * jax.nn.softmax(ahead.log_chance)
        chance = chance.ravel()
        effect, effect_variance = (0, 0) if model.shared is None else model.shared.at(time)
        mean = ahead.mean.ravel() + effect
        spread = jnp.sqrt(ahead.variance.ravel() + effect_variance)

        def excess(y: Array) -> Array:
            return dot(ndtr((y[:, None] - mean) / spread), chance) - levels

        centre = dot(chance, mean)
        return jnp.exp(rising_root(excess, jnp.full(3, centre - 20), centre + 20))

    return jax.vmap(quantiles, out_axes=1)(jnp.asarray(at))


@in_float64("forecasting growth")
def forecast(
    model: IndividualGrowth, age: ArrayLike, mass: ArrayLike, at: ArrayLike, *, level: float = 0.9
) -> Forecast:
    """Forecast what one fish will be recorded as weighing at later ages, from its past weighings.

    The interval holds the fish's own uncertainty and the measurement error, with the model's
    parameters taken as known.

    Args:
        model: A fit's `model`, or one of your own.
        age, mass: The fish's past ages and weights, with shape (weighings,). The ages are on the
            clock of the fit, and so may be dates.
        at: The ages to forecast, on the same clock.
        level: The probability of the interval.

    Returns:
        The `median`, `lower` and `upper` weight at each age of `at`.
    """
    born = float(model.t0) if model.entry is None else None
    age = observations("age", np.atleast_1d(years(age, "age")), above=born)
    mass = observations("mass", np.atleast_1d(mass), rows=len(age), above=0)
    later = np.asarray(parameter("at", years(at, "at")))
    if (later < age.max()).any():
        raise InputError(f"Forecasts start from the last weighing, at age {age.max():g}.")
    tail = (1 - float(parameter("level", level, above=0, below=1))) / 2
    order = np.pad(np.argsort(age), (0, -len(age) % 8), mode="edge")
    fish = FishRecords(age[order], np.log(mass[order]), np.arange(len(order)) < len(age))
    levels = np.array([0.5, tail, 1 - tail])
    found = _forecast(model, fish, later.ravel(), levels)
    return Forecast(*np.asarray(found).reshape(3, *later.shape))
