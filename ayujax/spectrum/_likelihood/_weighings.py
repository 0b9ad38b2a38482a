"""A cohort's weighings: single fish, or the totals of several."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._types import Column, Model, Models
from ayujax._jax._programs import program
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import gamma_normaliser, logrel
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._base import Hints, Pool, Regression
from ayujax.fitting._likelihood._design import AtOptimum
from ayujax.fitting._parameters._spec import Values
from ayujax.spectrum._likelihood._days import day_residuals, effects_of, score_variance
from ayujax.spectrum._likelihood._law import Location, location
from ayujax.spectrum._likelihood._sampler import draw_sizes, label_of, log_factors
from ayujax.spectrum._models._jacobi import JacobiSpectrum
from ayujax.spectrum._models._parameters import LogMoments, moment_model
from ayujax.spectrum._models._spectrum import Cohort, SizeSpectrum
from ayujax.spectrum._prepare._rows import SizeSums

DAY_EFFECT = "day_effect"


def _sample(cohort: SizeSpectrum | JacobiSpectrum, key: Array, at: Array) -> Array:
    return cohort.sample_paths(at, key=key, paths=8)


@program
def moments_of(cohort: Cohort, time: Column) -> LogMoments:
    return moment_model(cohort).moments(time)


class Weighings(Regression):
    """The likelihood of independent fish, whose sizes are gamma, inverse gamma or lognormal.

    The mean of several fish is given the family of one fish, with the variance divided by their
    number. That is exact for the gamma law, and matches two moments for the others.
    """

    law: str = eqx.field(static=True)

    unit = "fish"
    estimates_spread = True

    @property
    def hints(self) -> Hints:
        return Hints(tolerance=1e-9, block=16)

    def predict(self, model: Model, own: Values, rows: SizeSums) -> LogMoments:
        return model.moments(rows.time)

    def density(self, predicted: LogMoments, rows: SizeSums) -> Array:
        c = jnp.exp(predicted.log_cv2) / rows.fish
        log_mean = predicted.log_mean
        k = rows.k
        if self.law == "lognormal":
            variance = c * logrel(c)
            centre = log_mean - variance / 2
            squares = rows.squared_logs - centre * (2 * rows.logs - k * centre)
            return -(k * fast_log(2 * math.pi * variance) + squares / variance) / 2 - rows.logs
        shape = 1 / c
        total = rows.total
        logs = rows.logs
        if self.law == "inverse-gamma":  # 1/x is gamma, with mean shape/((shape − 1)·mean)
            shape = shape + 2
            total = rows.inverses
            logs = -logs
            log_mean = -fast_log((1 + c) / (1 + 2 * c)) - log_mean
        half_deviance = total * jnp.exp(-log_mean) - k - logs + k * log_mean
        return k * gamma_normaliser(shape) - shape * half_deviance - rows.logs

    def information(
        self, predicted: LogMoments, slopes: LogMoments, rows: SizeSums
    ) -> Sequence[Array]:
        """Return roots of the information in the law's location and width, which are orthogonal."""
        c = jnp.exp(predicted.log_cv2) / rows.fish
        if self.law == "lognormal":
            variance, drift = c * logrel(c), c / (1 + c) / 2
            of_centre, width = 1 / variance, 2 * (drift / variance) ** 2
        else:
            inverse = self.law == "inverse-gamma"
            of_centre, drift = 1 / c + 2 * inverse, inverse * c / (1 + c) / (1 + 2 * c)
            # This is a²·ψ′(a) − a, to 1%.
            trigamma = 1 / 2 + 1 / (6 * of_centre + 3 / (1 + 3 * of_centre))
            width = trigamma / (c * of_centre) ** 2
        shift = slopes.log_mean - drift * slopes.log_cv2
        return jnp.sqrt(rows.k * of_centre) * shift, jnp.sqrt(rows.k * width) * slopes.log_cv2

    def simulate(self, key: Array, model: Model, own: Values, rows: SizeSums) -> SizeSums:
        """Draw new sizes. If days differ, `own` holds their variances or the day's effect."""
        words = jax.random.key_data(key)
        model = moment_model(model) if isinstance(model, Cohort) else model
        centre, precision = location(self.law, model.moments(rows.time), rows.fish, jnp)
        if DAY_EFFECT in own:
            centre += log_factors(self.law, words, label_of(rows.time), own[DAY_EFFECT])
        fish = Location(centre, precision / own.get("within", 1))
        return draw_sizes(self.law, words, rows, fish, own.get("between"))

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(_sample, models, rng, at)

    def residuals(self, model: Cohort, own: Values, rows: SizeSums) -> np.ndarray:
        from scipy import special

        log_mean, log_cv2 = map(np.asarray, moments_of(model, rows.time))
        c, ratio = np.exp(log_cv2) / rows.fish, rows.total / np.exp(log_mean)
        if self.law == "lognormal":
            return (np.log(ratio) + np.log1p(c) / 2) / np.sqrt(np.log1p(c))
        inverse = self.law == "inverse-gamma"
        shape, x = (2 + 1 / c, (1 + 1 / c) / ratio) if inverse else (1 / c, ratio / c)
        below = special.gammainc(shape, x)
        above = special.gammaincc(shape, x)
        return (
            np.where(below < above, special.ndtri(below), -special.ndtri(above)) * (-1) ** inverse
        )

    @property
    def at_random(self) -> bool:
        return False

    def score_variance(self, at: AtOptimum) -> tuple[Array, Array]:
        predicted, slopes = at.with_slopes(Weighings.predict)
        days = day_residuals(self.law, at.table.rows, at.group, at.point, predicted, slopes)
        return score_variance(days, effects_of(days), at.point, at.root, at.inflation)

    def pool_by(self, rows: SizeSums) -> Sequence[np.ndarray]:
        return rows.time, rows.fish

    def pool(self, rows: SizeSums, pool: Pool) -> SizeSums:
        return SizeSums(pool.first(rows.time), pool.first(rows.fish), *pool.add(*rows[2:]))
