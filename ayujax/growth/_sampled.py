"""Sizes at age with Student errors, or from a sample that is selected by size.

A fish of size y is kept with a known chance w(y): 0 beyond a size limit, a gear's selection, or the
share of its bin that was aged. Given its age, its density is then f(y)·w(y)/∫f·w. For stratified
ages this is the profile, over the age proportions, of the likelihood of Perreault et al. (2020).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import rows_by_number
from ayujax._numerics import fast_log, normal_tail
from ayujax._types import Column, Namespace
from ayujax.fitting._likelihood._base import Expansion, Likelihood, Locate, Pool, Table
from ayujax.fitting._parameters._form import Form, Parameter, Prior, Values
from ayujax.growth._curve import GrowthCurve
from ayujax.growth._observation import Predicted, Rows, Sizes
from ayujax.growth._retention import Steps
from ayujax.growth._tails import student_log_density, student_tail

NO_LIMIT = 1e30
MOST_NU = 1000.0


class Caught(NamedTuple):
    """How each row was selected. Limits are on the scale of the errors.

    Attributes:
        stratum: Its row of the observation's steps.
        log_kept: ln w(y).
        quota, share: For stratified ages, a number for its bin, and the share of that bin aged.
    """

    lower: Column
    upper: Column
    stratum: Any
    log_kept: Column
    quota: Any = None
    share: Any = None


class Sampled(Sizes):
    student: bool = eqx.field(static=True, default=False)
    by_quota: bool = eqx.field(static=True, default=False)
    steps: Steps | None = None

    tolerance = 1e-10

    @property
    def is_least_squares(self) -> bool:
        return False

    @property
    def at_random(self) -> bool:  # type: ignore[override]
        return not self.by_quota

    @property
    def names(self) -> tuple[str, ...]:
        return (*super().names, *["nu"] * self.student)

    def parameters(self, form: Form) -> Sequence[Parameter]:
        prior = Prior("LogUniform", 1.0, MOST_NU)
        nu = Parameter("nu", 1, MOST_NU, typical=6, prior=prior, incidental=True)
        return [*super().parameters(form), *[nu] * self.student]

    def predict(self, model: GrowthCurve, own: Values, rows: Rows) -> Predicted:
        nu = jnp.full_like(rows.age, own["nu"]) if self.student else None
        return super().predict(model, own, rows)._replace(nu=nu)

    def _chance(
        self, predicted: Predicted, caught: Caught, tail: Callable[[Any], Any], xp: Namespace
    ) -> Any:
        """∫f·w between each row's limits. Each tail is kept apart from 1, so that none cancels."""
        edges, levels = self.steps  # type: ignore[misc]
        edges = xp.concatenate([xp.full(1, -NO_LIMIT), edges, xp.full(1, NO_LIMIT)])
        edges = xp.clip(edges[:, None], caught.lower, caught.upper)
        z = xp.clip((edges - predicted.mean) * xp.exp(-predicted.log_sigma), -1e12, 1e12)
        signed = xp.where(z > 0, -1, 1) * tail(z)
        between = xp.diff(1.0 * (z > 0), axis=0) + xp.diff(signed, axis=0)
        weights = levels.T if len(levels) == 1 else xp.asarray(levels).T[:, caught.stratum]
        return xp.maximum((weights * between).sum(axis=0), 1e-300)

    def log_density(self, model: GrowthCurve, own: Values, rows: Rows) -> Array:
        predicted = self.predict(model, own, rows)
        if self.student:
            z = (rows.value - predicted.mean) * jnp.exp(-predicted.log_sigma)
            each = student_log_density(z, own["nu"]) - predicted.log_sigma - self.log * rows.value
            terms = rows.fish * each
        else:
            terms = self.density(predicted, rows)
        if rows.caught is None:
            return terms
        tail = (lambda z: student_tail(z, own["nu"])) if self.student else normal_tail
        chance = self._chance(predicted, rows.caught, tail, jnp)
        return terms + rows.caught.log_kept - rows.fish * fast_log(chance)

    def expand(self, locate: Locate, x: Array, table: Table) -> Expansion:
        return Likelihood.expand(self, locate, x, table)

    def errors(self, own: Values, rng: np.random.Generator, models: int) -> np.ndarray:
        if self.student:
            return rng.standard_t(own["nu"], (models, 16, 1))
        return super().errors(own, rng, models)

    def scores(self, predicted: Predicted, rows: Rows) -> np.ndarray:
        from scipy import special

        def tail(z: np.ndarray) -> np.ndarray:
            return special.stdtr(predicted.nu, -abs(z)) if self.student else special.ndtr(-abs(z))

        if (caught := rows.caught) is None:
            z = super().scores(predicted, rows)
            return -np.sign(z) * special.ndtri(np.maximum(tail(z), 1e-300))
        below = self._chance(predicted, caught._replace(upper=rows.value), tail, np)
        above = self._chance(predicted, caught._replace(lower=rows.value), tail, np)
        # A fish that was rounded to its limit is not infinitely unlikely.
        least = np.where((rows.value == caught.lower) | (rows.value == caught.upper), 0.02, 0)
        nearer = np.maximum(np.minimum(below, above) / (below + above), least)
        return np.where(below < above, 1, -1) * special.ndtri(nearer)

    def redrawn(self, table: Table, own: Values, rng: np.random.Generator, draws: int) -> None:
        return None

    def score_variance(
        self, scores: np.ndarray, rows: Rows, tally: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Of two-phase sampling, where a quota takes out most of the variance between bins."""
        _, quota = np.unique(rows.caught.quota, return_inverse=True)
        fish = np.bincount(quota, tally)[quota]
        means = np.column_stack([np.bincount(quota, tally * s)[quota] / fish for s in scores.T])
        share = np.where(fish > 1, rows.caught.share, 1)
        within = scores - means
        second = tally * (1 - share) * fish / np.maximum(fish - 1, 1)
        return (tally * share * scores.T) @ scores + (second * within.T) @ within, math.inf

    def resample(
        self, rows: Rows, tally: np.ndarray, rng: np.random.Generator, draws: int
    ) -> np.ndarray | None:
        """Rao and Wu's bootstrap within each bin, times a draw of the number measured in it."""
        if not self.by_quota:
            return None
        weights = np.empty((draws, len(tally)))
        for own in rows_by_number(np.unique(rows.caught.quota, return_inverse=True)[1]):
            fish = tally[own].sum()
            picks = max(round(fish) - 1, 1)
            measured = fish / rows.caught.share[own[0]]
            scale = fish / picks * rng.gamma(measured, 1 / measured, (draws, 1))
            weights[:, own] = scale * rng.multinomial(picks, tally[own] / fish, draws)
        return weights

    def classes(self, rows: Rows) -> Sequence[np.ndarray]:
        selection = () if rows.caught is None else rows.caught[:3]
        return [rows.age, *selection, *[rows.value] * self.student]

    def pooled(self, rows: Rows, pool: Pool) -> Rows:
        pooled = super().pooled(rows, pool)
        if rows.caught is None:
            return pooled
        lower, upper, stratum = jax.tree.map(pool.first, rows.caught[:3])
        (log_kept,) = pool.add(rows.caught.log_kept)
        return pooled._replace(caught=Caught(lower, upper, stratum, log_kept))

    @property
    def cost(self) -> int:
        """With the differences that give its curvature."""
        return 10 * (1 if self.steps is None else (len(self.steps.edges) + 2) * (1 + self.student))

    def width(self, rows: int) -> int:
        """A row costs more here, so there are four widths to each doubling."""
        step = max(8, 1 << max(rows.bit_length() - 3, 0))
        return max(24, -(-rows // step) * step)
