"""The model of the fish that pass on each day of a run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import fresh_view, namespace_of, parameter
from ayujax._base._module import Module
from ayujax._jax._programs import quick_program
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import dot, normal_rule
from ayujax.fitting._result._model_file import saved_as
from ayujax.migration._process._filter import Series

NODES, WEIGHTS = normal_rule(5)
_BEND = 3.0  # widths from the peak, beyond which the run fades exponentially


class Tilt(NamedTuple):
    """The function w(u) = u + tail·(√(u² + scale²) − scale), which turns normal u into a pulse.

    Its slope is 1 + tail far above 0, and 1 − tail far below.
    """

    tail: Series
    scale: Series

    def __call__(self, u: Series) -> Series:
        return u + self.tail * (namespace_of(u).sqrt(u**2 + self.scale**2) - self.scale)

    def slope(self, u: Series) -> Series:
        return 1 + self.tail * u / jnp.sqrt(u**2 + self.scale**2)

    def inverse(self, w: Series) -> Series:
        shifted, squeeze = w + self.tail * self.scale, 1 - self.tail**2
        root = namespace_of(w).sqrt(shifted**2 + squeeze * self.scale**2)
        return (shifted - self.tail * root) / squeeze


@saved_as("migration.DailyPassage")
class DailyPassage(Module):
    """The rate C(t)·exp(w(x + e)) in fish a day, t days after the season's first midnight.

    The curve is C = height·(exp(9 − 3·√(9 + z²)) + background), where z is (t − peak)/rise before
    the peak and (t − peak)/fall after it. It is a normal bell at the top, with exponential ends.
    The pulses x are a stationary normal process, e is normal noise with no memory, and w is a
    `Tilt`. Given the rate, counts are Poisson.

    Attributes:
        height: The fish a day at the top of the curve.
        peak: The time of that top, in days after the season's first midnight.
        rise, fall: The width of the curve before and after its peak, in days.
        background: The rate outside the run, as a share of the height.
        scatter: The standard deviation of x.
        memory: The hours in which the correlation of x falls to 1/e.
        jitter: The standard deviation of e, as a multiple of the scatter.
        tail: From −1 to 1. Above 0 surges reach further than lulls, on a logarithmic scale.
        slopes: The change in ln rate for each unit of each covariate.
        counted: The times at which counting began and ended, which the fit's penalty uses.
        prior: The means and the standard deviations of that penalty's normal part.
    """

    height: Array
    peak: Array
    rise: Array
    fall: Array
    background: Array
    scatter: Array
    memory: Array
    jitter: Array
    tail: Array
    slopes: Array
    counted: Array
    prior: Array

    _positive = ("height", "rise", "fall", "background", "scatter", "memory", "jitter")
    _given = ("counted", "prior")

    def mean(self, day: ArrayLike, covariates: ArrayLike | None = None) -> Array:
        """Return the expected fish an hour, so many days after the season's first midnight.

        Args:
            day: Times in days, of any shape, which the result has too.
            covariates: A value for each slope on a last axis, as its difference from the mean in
                the fitted counts. By default all are 0.
        """
        given = None if covariates is None else parameter("covariates", covariates)
        return _mean(self, parameter("day", day), given)

    def _log_curve(self, day: Array, covariates: Array | None) -> Array:
        z = (day - self.peak) / jnp.where(day < self.peak, self.rise, self.fall)
        bell = jnp.exp(_BEND * (_BEND - jnp.sqrt(_BEND**2 + z**2)))
        effect = 0 if covariates is None else dot(jnp.atleast_1d(covariates), self.slopes)
        return fast_log(self.height * (bell + self.background)) + effect

    @property
    def _tilt(self) -> Tilt:
        return Tilt(self.tail, self.scatter * (1 + self.jitter**2) ** 0.5)


@quick_program
def _mean(model: DailyPassage, day: Array, covariates: Array | None) -> Array:
    tilt = model._tilt
    pulse = dot(jnp.exp(tilt(tilt.scale * fresh_view(NODES))), fresh_view(WEIGHTS))
    return jnp.exp(model._log_curve(day, covariates)) * pulse / 24
