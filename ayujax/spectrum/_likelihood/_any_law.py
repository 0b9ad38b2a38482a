"""Weighings under a law that has no sufficient statistics, such as a user's own."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from ayujax._base._types import Column
from ayujax._jax._programs import quick_program
from ayujax.fitting._likelihood._base import Hints
from ayujax.fitting._likelihood._design import AtOptimum
from ayujax.fitting._parameters._spec import Values
from ayujax.spectrum._likelihood._days import day_residuals, effects_of, score_variance
from ayujax.spectrum._likelihood._sampler import correlated_scores
from ayujax.spectrum._likelihood._weighings import Weighings
from ayujax.spectrum._models._composite import FrozenCohort
from ayujax.spectrum._models._parameters import LogMoments
from ayujax.spectrum._models._spectrum import Cohort
from ayujax.spectrum._prepare._rows import SizeSums, rows_of


@quick_program
def _normal_scores(cohort: Cohort, time: Column, size: Column) -> Array:
    below, above = cohort.weight(time)._tails(jnp.asarray(size))
    return jnp.where(below < above, 1, -1) * ndtri(jnp.maximum(jnp.minimum(below, above), 1e-300))


def _sizes(rows: SizeSums) -> Array:
    """Return the one size of each class. A class with no fish is given a typical one."""
    return jnp.where(rows.k > 0, rows.mean, rows.total.sum() / rows.k.sum())


class AnyLaw(Weighings):
    """The likelihood of independent fish, each with the cohort's own density.

    The mean of several fish is taken as gamma, with the law's mean and its variance divided by
    their number. So `law` is "gamma". Only rows that are identical are pooled.
    """

    has_totals: bool = eqx.field(static=True)

    has_information = False

    @property
    def hints(self) -> Hints:
        return Hints(cost=3, tolerance=1e-9, block=16)

    def _of_one(self, model: FrozenCohort, rows: SizeSums, size: Array) -> Array:
        """Return the log density of one size in each row."""
        single = model.log_density(rows.time, size)
        if not self.has_totals:
            return jnp.where(rows.fish == 1, single, jnp.nan)
        total = self.density(model.moments(rows.time), rows_of(rows.time, size, rows.fish))
        return jnp.where(rows.fish == 1, single, total)

    def log_density(self, model: FrozenCohort, own: Values, rows: SizeSums) -> Array:
        return rows.k * jnp.where(rows.k > 0, self._of_one(model, rows, _sizes(rows)), 0)

    def pool_by(self, rows: SizeSums) -> Sequence[np.ndarray]:
        return rows.time, rows.fish, rows.mean

    def simulate(self, key: Array, model: FrozenCohort, own: Values, rows: SizeSums) -> SizeSums:
        """Draw new sizes. If days differ, the normal scores of one day's fish are correlated."""
        totals = super().simulate(key, model, own, rows).total
        between = own.get("between", 0)
        within = own.get("within", 1) * jnp.exp(model.moments(rows.time).log_cv2)
        z = correlated_scores(jax.random.key_data(key), rows.time, between / (within + between))
        size = jnp.where(rows.fish == 1, model.at_score(rows.time, z), totals)
        return rows_of(rows.time, size, rows.fish)

    def residuals(self, model: Cohort, own: Values, rows: SizeSums) -> np.ndarray:
        single = np.asarray(_normal_scores(model, rows.time, rows.total))
        if not self.has_totals:
            return single
        return np.where(rows.fish == 1, single, super().residuals(model, own, rows))

    def score_variance(self, at: AtOptimum) -> tuple[Array, Array]:
        """Allow for the day, which is taken to multiply all of its fish by one factor.

        A fish's score in ln of that factor, over the information in it, is a residual on the log
        scale. The days are then analysed as if those were the logarithms of lognormal sizes.
        """

        def terms(
            like: AnyLaw, model: FrozenCohort, _: Values, rows: SizeSums
        ) -> tuple[Array, LogMoments]:
            return like._of_one(model, rows, _sizes(rows)), model.moments(rows.time)

        def scores(like: AnyLaw, model: FrozenCohort, _: Values, rows: SizeSums) -> Array:
            size = _sizes(rows)
            return -1 - jax.jvp(lambda size: like._of_one(model, rows, size), (size,), (size,))[1]

        rows: SizeSums = at.table.rows
        (_, predicted), (gradients, slopes) = at.with_slopes(terms)
        score = jnp.where(rows.k > 0, at.evaluate(scores, at.point.x), 0)
        singles = rows.k * (rows.fish == 1)
        squares = jnp.maximum(jnp.sum(singles * score**2), 1e-30)
        of_total = rows.fish * jnp.exp(-predicted.log_cv2)
        information = jnp.where(rows.fish == 1, squares / jnp.maximum(singles.sum(), 1), of_total)
        # A change in the law's shape acts in part as a factor would, beyond its change of the mean.
        of_shape = jnp.where(singles[:, None] > 0, gradients - score[:, None] * slopes.log_mean, 0)
        extra = jnp.sum((singles * score)[:, None] * of_shape, axis=0) / squares
        shift = slopes.log_mean + (rows.fish == 1)[:, None] * extra
        variance, residual = 1 / information, score / information
        drift = -jnp.expm1(-variance)[:, None] / 2 * slopes.log_cv2
        as_logs = rows._replace(
            fish=jnp.ones_like(score), logs=rows.k * residual, squared_logs=rows.k * residual**2
        )
        centred = LogMoments(variance / 2, jnp.log(jnp.expm1(variance)))
        days = day_residuals(
            "lognormal",
            as_logs,
            at.group,
            at.point,
            centred,
            LogMoments(shift + drift, slopes.log_cv2),
        )
        return score_variance(days, effects_of(days), at.point, at.root, at.inflation)
