"""A series of water temperatures, and the thermal time that a response draws from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, nan_unless, observations, parameter, rising_times
from ayujax._base._errors import InputError
from ayujax._base._types import Column
from ayujax.growth._models._responses import AnyResponse, mean_factor


def looks_like_fahrenheit(readings: np.ndarray) -> bool:
    """Say whether most readings are too hot for fish, or all are above freezing in °F."""
    return bool(np.median(readings) > 39 or (readings.min() > 31.5 and readings.max() > 39))


class Water(NamedTuple):
    """Temperatures in °C at rising times, joined by straight lines. A repeated time is a jump."""

    times: Column
    celsius: Column

    @staticmethod
    def checked(times: ArrayLike, celsius: ArrayLike) -> "Water":
        if not is_traced(celsius):
            readings = observations("celsius", celsius)
            if looks_like_fahrenheit(readings):
                raise InputError(
                    f"The temperatures run from {readings.min():g} to {readings.max():g}, which "
                    "looks like Fahrenheit. Give degrees Celsius: (fahrenheit - 32) / 1.8."
                )
        water = Water(rising_times("times", times, at_least=None), parameter("celsius", celsius))
        if water.times.shape != water.celsius.shape or len(water.times) < 2:
            raise InputError(
                "times and celsius must each be one row of two or more readings, but have the "
                f"shapes {water.times.shape} and {water.celsius.shape}."
            )
        return water

    def interval(self, t: Array) -> Array:
        """Return the index of the reading that begins each time's interval."""
        after = jnp.searchsorted(self.times, t, side="right")
        return jnp.clip(after - 1, 0, len(self.times) - 2)

    def at(self, interval: Array, t: Array) -> Array:
        """Return the temperature at each time, on the line through its interval."""
        times, celsius = jnp.asarray(self.times), jnp.asarray(self.celsius)
        length = times[interval + 1] - times[interval]
        share = (t - times[interval]) / jnp.where(length > 0, length, 1)
        return celsius[interval] + share * (celsius[interval + 1] - celsius[interval])

    def integral(self, response: AnyResponse) -> Callable[[Array], Array]:
        """Return the function that integrates a response from the first reading to any times."""
        times, celsius = jnp.asarray(self.times), jnp.asarray(self.celsius)
        steps = jnp.diff(times) * mean_factor(response, celsius[:-1], celsius[1:])
        totals = jnp.pad(jnp.cumsum(steps), (1, 0))

        def until(t: Array) -> Array:
            i = self.interval(t)
            return totals[i] + (t - times[i]) * mean_factor(response, celsius[i], self.at(i, t))

        return until


def is_between(t: Column, first: Array, last: Array) -> Column:
    """Say whether each time lies from `first` to `last`, to within the rounding of float32."""
    slack = 2e-7 * (abs(first) + abs(last))
    return (t >= first - slack) & (t <= last + slack)


def nan_outside(t: Array, first: Array, last: Array) -> Array:
    return nan_unless(is_between(t, first, last), t)
