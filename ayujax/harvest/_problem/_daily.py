"""Settings that depend on the day, such as a closed season or the risk of a flood season."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import is_traced, on_host
from ayujax._base._errors import InputError

_MOST_STEPS = 10_000_000


class DailySettings(NamedTuple):
    """The value in each time step of the settings that depend on the day. The others are None."""

    max_effort: Array | None
    d: Array | None
    k: Array | None


class ClosedPeriods(eqx.Module):
    """A `max_effort` that is 0 from each day in `closes` until the matching day in `reopens`."""

    max_effort: Array
    closes: Array
    reopens: Array

    def __call__(self, day: Array) -> Array:
        return jnp.where(((day >= self.closes) & (day < self.reopens)).any(), 0, self.max_effort)


def by_step(
    name: str, function: Callable[[Array], Array], start: Array, end: Array, steps: int
) -> Array:
    """Return a setting at the middle of each time step, where a closure's edge is least likely.

    A value that is negative or not finite is refused, or is NaN if it is traced.
    """
    if np.ndim(start) or np.ndim(end):
        raise InputError(f"With a function for {name}, start and end must be single numbers.")
    if steps > _MOST_STEPS:
        raise InputError(
            f"With a function for {name} there can be at most {_MOST_STEPS:,} time steps, but "
            f"there are {steps:,}. Use a larger dt."
        )
    days = on_host(start) + (on_host(end) - on_host(start)) * ((np.arange(steps) + 0.5) / steps)
    with jax.ensure_compile_time_eval():  # so that it is checked under a caller's jit too
        values = jax.vmap(lambda day: jnp.asarray(function(day), float))(jnp.asarray(days))
    if values.shape != (steps,):
        raise InputError(f"{name} must give one number for each day.")
    if is_traced(values):
        return values * jnp.where((values >= 0).all(), 1, jnp.nan)
    found = np.asarray(values)
    if not (good := np.isfinite(found) & (found >= 0)).all():
        when = "some day" if is_traced(days) else f"day {days[good.argmin()]:.4g}"
        raise InputError(f"{name} must be at least 0, but on {when} it is {found[~good][0]:g}.")
    if name == "max_effort" and not found.any():
        raise InputError(
            "The fishery is closed all season. max_effort must be above 0 on some day."
        )
    return found  # type: ignore[return-value]
