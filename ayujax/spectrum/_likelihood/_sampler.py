"""Drawing new days and new fish, for both simulations and bootstraps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._base._types import Column
from ayujax._jax._programs import program
from ayujax.fitting._likelihood._base import Likelihood, Table
from ayujax.fitting._likelihood._sample import Layout, Sample
from ayujax.montecarlo._random._gamma import log_gamma
from ayujax.montecarlo._random._variates import normal, words
from ayujax.spectrum._likelihood._days import (
    DayEffects,
    DayResiduals,
    effective_freedom,
    variance_ratios,
)
from ayujax.spectrum._likelihood._law import POWERS, Location, location
from ayujax.spectrum._models._parameters import LogMoments
from ayujax.spectrum._prepare._rows import SizeSums, rows_of

UNIT = "days and fish from the fitted model"
_CONJUGATES = {"gamma": "inverse-gamma", "inverse-gamma": "gamma", "lognormal": "lognormal"}
_OF_FISH, _OF_DAYS = range(2)  # streams of random numbers
LEAST_CV2 = 1e-12


def _log_noise(law: str, key: Array, label: Array, stream: int, variance: Column) -> Array:
    """Draw ln of a factor that keeps the law's centre, and gives a residual this variance.

    Rows with the same label and variance get the same draw.
    """
    variance = jnp.maximum(variance, LEAST_CV2)
    if not POWERS[law]:
        return jnp.sqrt(variance) * normal(words(key, label, 0, stream)[0], variance.dtype)
    return POWERS[law] * (log_gamma(key, label, 0, stream, 1 / variance) + jnp.log(variance))


def label_of(time: Column) -> Array:
    """Give the rows of one date one label, whatever their order."""
    return lax.bitcast_convert_type(jnp.asarray(time, jnp.float32), jnp.uint32)


def log_factors(law: str, key: Array, day: Array, cv: Array) -> Array:
    """Draw ln of the explicit model's factors, which have mean 1 and the conjugate law."""
    moments = LogMoments(jnp.zeros_like(cv), jnp.log(cv**2 + LEAST_CV2))
    centre, precision = location(_CONJUGATES[law], moments, jnp.ones_like(cv), jnp)
    return centre + _log_noise(_CONJUGATES[law], key, day, _OF_DAYS, 1 / precision)


def correlated_scores(key: Array, time: Column, correlation: Array) -> Array:
    """Draw a standard normal for each row. Those of one date have this correlation."""
    each = jnp.arange(len(time), dtype=jnp.uint32)
    of_fish = _log_noise("lognormal", key, each, _OF_FISH, 1 - correlation)
    return of_fish + _log_noise("lognormal", key, label_of(time), _OF_DAYS, correlation)


def draw_sizes(
    law: str, key: Array, rows: SizeSums, fish: Location, between: Column | None
) -> SizeSums:
    """Draw a size for each row. `between` is the variance of its day's effect, if it has one."""
    each = jnp.arange(len(rows.time), dtype=jnp.uint32)
    logs = fish.centre + _log_noise(law, key, each, _OF_FISH, 1 / fish.precision)
    if between is not None:
        logs += _log_noise(law, key, label_of(rows.time), _OF_DAYS, between)
    return rows_of(rows.time, jnp.exp(logs), rows.fish)


@program
def _tables(
    law: str,
    keys: Column,
    between: Array,
    fish: Location,
    data: tuple[Likelihood, SizeSums, Layout],
) -> Table:
    likelihood, rows, layout = data

    def table(key: Array, between: Array) -> Table:
        new = draw_sizes(law, key, rows, fish, between)
        return layout.table(likelihood, new, jnp.ones_like(new.k), pools=True)

    return jax.tree.map(lambda leaf: leaf[:, 0], jax.vmap(table)(keys, between))


def redrawn(
    sample: Sample,
    law: str,
    days: DayResiduals,
    effects: DayEffects,
    rng: np.random.Generator,
    draws: int,
    about_the_data: bool = False,
) -> Table:
    """Draw a bootstrap's tables for one group, about the fit or about each date's own fish.

    Resampling a dozen days gives intervals that are too narrow. Here every resample keeps the dates
    and their numbers of fish, and the variance of the day is itself drawn from its uncertainty.
    """
    ratio = variance_ratios(days, effects)
    freedom = effective_freedom(effects.freedom, days.precision, np.maximum(ratio, 1))
    uncertainty = (
        freedom / rng.chisquare(freedom, (draws, 1)) if freedom < 1e6 else np.ones((draws, 1))
    )
    slot = sample.layout.slot
    day = days.index[slot]
    between = np.clip((ratio[day] * uncertainty - effects.within) / days.precision[day], 0, 1)
    centre, variance = days.rows.centre[slot], effects.within / days.rows.precision[slot]
    if about_the_data:
        pooled: SizeSums = sample.table.rows
        centre = centre + np.log1p(days.residual[day])
        own = pooled.variance[0, slot] / pooled.mean[0, slot] ** 2
        variance = np.where(pooled.k[0, slot] >= 3, np.maximum(own, LEAST_CV2), variance)
    keys = rng.integers(2**32, size=(draws, 2), dtype=np.uint32)
    data = sample.likelihood, sample.rows, sample.layout
    return jax.device_get(_tables(law, keys, between, Location(centre, 1 / variance), data))
