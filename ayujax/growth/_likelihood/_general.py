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
from jaxtyping import Float

from ayujax._base._checks import namespace_of, rows_by_number
from ayujax._base._types import Column, Namespace
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import dot, normal_tail, rising_root
from ayujax.fitting._likelihood._base import Hints, Pool, Table
from ayujax.fitting._likelihood._design import AtOptimum
from ayujax.fitting._likelihood._sample import select
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Values
from ayujax.growth._likelihood._normal import NormalSizes, Predicted, SizeRows
from ayujax.growth._likelihood._retention import Retention, StepFunction
from ayujax.growth._likelihood._tails import student_log_density, student_tail
from ayujax.growth._models._curve import GrowthCurve

NO_LIMIT = 1e30
MOST_NU = 1000.0
Tail = Callable[[Any], Any]  # the chance beyond a score, on its own side of 0


class RowSelection(NamedTuple):
    """How each row was selected. Limits are on the scale of the errors.

    Attributes:
        stratum: Its row of the likelihood's steps.
        log_kept: ln w(y).
        quota, share: For stratified ages, a number for its bin, and the share of that bin aged.
    """

    lower: Column
    upper: Column
    stratum: Any
    log_kept: Column
    quota: Column | None = None
    share: Column | None = None

    def at(
        self, retention: Retention, size: Column, value: Column, group: np.ndarray
    ) -> "RowSelection":
        """Return the same rows with fish of these sizes, which are `value` on the errors' scale."""
        xp, (quotas, gear) = namespace_of(size), retention
        possible = (self.lower <= value + 1e-6 * abs(value)) & (
            value - 1e-6 * abs(value) <= self.upper
        )
        log_kept = xp.where(possible, 0.0 if gear is None else gear.log_chance(size), -np.inf)
        if quotas is None:
            return self._replace(log_kept=log_kept)
        bin_ = xp.searchsorted(quotas.edges * (1 - 1e-9), size, side="right")
        share = xp.asarray(quotas.levels)[self.stratum, bin_]
        quota = group * quotas.levels.shape[1] + bin_
        return self._replace(log_kept=log_kept + xp.log(share), quota=quota, share=share)


def _between(z: Any, tail: Tail, xp: Namespace) -> Any:
    """Return the probability between each standard score and the next.

    A tail is never subtracted from 1, which would lose its digits.
    """
    signed = xp.where(z > 0, -1, 1) * tail(z)
    return xp.diff(1.0 * (z > 0), axis=0) + xp.diff(signed, axis=0)


def pick(key: Array, chances: Array) -> Array:
    """Draw a row for each column, with these relative chances."""
    below = jnp.cumsum(chances, axis=0)
    return jnp.sum(below < below[-1] * (1 - jax.random.uniform(key, below.shape[1:])), axis=0)


def _filling_the_quotas(chances: Float[Array, "bins rows"], bin_: Array) -> Array:
    """Weight the rows' ages so that the model expects each bin to hold as many fish as it does.

    Otherwise sizes that are drawn within those bins would not follow the fitted curve. The weights
    are those of a mixture, and are found by the EM algorithm.
    """
    quotas = jnp.sum(bin_ == jnp.arange(len(chances))[:, None], axis=1, dtype=chances.dtype)

    def improve(_: Array, weights: Array) -> Array:
        shortfall = quotas / jnp.sum(chances * weights, axis=1).clip(1e-30)
        return weights * jnp.sum(chances * shortfall[:, None], axis=0)

    return jax.lax.fori_loop(0, 200, improve, chances.sum(axis=0))  # which begins at 1


class GeneralSizes(NormalSizes):
    student: bool = eqx.field(static=True, default=False)
    by_quota: bool = eqx.field(static=True, default=False)
    steps: StepFunction | None = None  # the chance of being kept, on the scale of the errors
    retention: Retention | None = None

    has_information = False
    scores_each_row = True

    @property
    def is_least_squares(self) -> bool:
        return False

    @property
    def at_random(self) -> bool:
        return not self.by_quota

    @property
    def names(self) -> tuple[str, ...]:
        return (*super().names, *["nu"] * self.student)

    def parameters(self, spec: ModelSpec) -> Sequence[Parameter]:
        prior = Prior("LogUniform", 1.0, MOST_NU)
        nu = Parameter("nu", 1, MOST_NU, typical=6, prior=prior, incidental=True)
        return [*super().parameters(spec), *[nu] * self.student]

    def predict(self, model: GrowthCurve, own: Values, rows: SizeRows) -> Predicted:
        nu = jnp.full_like(rows.age, own["nu"]) if self.student else None
        return super().predict(model, own, rows)._replace(nu=nu)

    def _pieces(
        self, predicted: Predicted, caught: RowSelection, tail: Tail, xp: Namespace
    ) -> tuple[Any, Any]:
        """Return the standard scores of the steps of w, and the integral of f·w over each step.

        Here f is the density of size at the row's age, and w is the chance that a fish of that size
        is kept. The steps are cut to the row's limits.
        """
        edges, levels = self.steps  # type: ignore[misc]
        edges = xp.concatenate([xp.full(1, -NO_LIMIT), edges, xp.full(1, NO_LIMIT)])
        edges = xp.clip(edges[:, None], caught.lower, caught.upper)
        z = xp.clip((edges - predicted.mean) * xp.exp(-predicted.log_sigma), -1e12, 1e12)
        weights = levels.T if len(levels) == 1 else xp.asarray(levels).T[:, caught.stratum]
        return z, weights * _between(z, tail, xp)

    def _chance(self, predicted: Predicted, caught: RowSelection, tail: Tail, xp: Namespace) -> Any:
        return xp.maximum(self._pieces(predicted, caught, tail, xp)[1].sum(axis=0), 1e-300)

    def _tail(self, own: Values) -> Tail:
        return (lambda z: student_tail(z, own["nu"])) if self.student else normal_tail

    def log_density(self, model: GrowthCurve, own: Values, rows: SizeRows) -> Array:
        predicted = self.predict(model, own, rows)
        if self.student:
            z = (rows.value - predicted.mean) * jnp.exp(-predicted.log_sigma)
            each = student_log_density(z, own["nu"]) - predicted.log_sigma - self.log * rows.value
            terms = rows.fish * each
        else:
            terms = self.density(predicted, rows)
        if rows.caught is None:
            return terms
        chance = self._chance(predicted, rows.caught, self._tail(own), jnp)
        return terms + rows.caught.log_kept - rows.fish * fast_log(chance)

    def errors(self, key: Array, own: Values, count: int) -> Array:
        if self.student:
            return jax.random.t(key, own["nu"], (count,))
        return super().errors(key, own, count)

    def simulate(self, key: Array, model: GrowthCurve, own: Values, rows: SizeRows) -> SizeRows:
        """Draw sizes: pick a step of the chance of being kept, then invert the law within it."""
        if rows.caught is None:
            return super().simulate(key, model, own, rows)
        for_ages, for_steps, for_sizes = jax.random.split(key, 3)
        if self.by_quota:
            rows = self._in_the_same_bins(for_ages, model, own, rows)
        predicted, tail = self.predict(model, own, rows), self._tail(own)
        edges, chances = self._pieces(predicted, rows.caught, tail, jnp)
        ends = jnp.take_along_axis(edges, pick(for_steps, chances) + jnp.arange(2)[:, None], 0)
        wanted = _between(ends, tail, jnp)[0] * jax.random.uniform(for_sizes, rows.age.shape)

        def excess(place: Array) -> Array:
            return _between(jnp.stack([ends[0], jnp.sinh(place)]), tail, jnp)[0] - wanted

        z = jnp.sinh(rising_root(excess, *jnp.arcsinh(ends)))
        value = predicted.mean + jnp.exp(predicted.log_sigma) * z
        return rows._replace(value=jnp.clip(value, rows.caught.lower, rows.caught.upper))

    def _in_the_same_bins(
        self, key: Array, model: GrowthCurve, own: Values, rows: SizeRows
    ) -> SizeRows:
        """Keep the quotas: give each row the age of a fish that might have been in its bin."""
        edges, caught = self.retention.quotas.edges, rows.caught  # type: ignore[union-attr]
        edges = jnp.log(jnp.maximum(edges, 1e-30)) if self.log else edges
        edges = jnp.concatenate([jnp.full(1, -NO_LIMIT), edges, jnp.full(1, NO_LIMIT)])
        predicted = self.predict(model, own, rows)

        def within(caught: RowSelection, bin_: Array) -> RowSelection:
            lower, upper = (jnp.clip(edges[bin_ + i], caught.lower, caught.upper) for i in (0, 1))
            return caught._replace(lower=lower, upper=upper)

        def chance(bin_: Array) -> Array:
            return self._chance(predicted, within(caught, bin_), self._tail(own), jnp)

        chances = jax.vmap(chance)(jnp.arange(len(edges) - 1))
        chances, bin_ = chances / chances.sum(axis=0), caught.quota % (len(edges) - 1)
        below = jnp.cumsum(chances * _filling_the_quotas(chances, bin_), axis=1)
        # One sorted array serves every bin, with the chances of bin b running from b to b + 1.
        below = (below / below[:, -1:].clip(1e-30) + jnp.arange(len(below))[:, None]).ravel()
        places = bin_ + jax.random.uniform(key, bin_.shape, minval=1e-4)
        donors = select(rows, jnp.searchsorted(below, places) % len(bin_))
        return donors._replace(caught=within(donors.caught, bin_))

    def scores(self, predicted: Predicted, rows: SizeRows) -> np.ndarray:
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

    def score_variance(self, at: AtOptimum) -> tuple[Array, float]:
        """Return the scores' variance in two-phase sampling, where quotas fix the bins' counts."""
        (rows, weights), (_, scores) = at.table, at.by_row(GeneralSizes.log_density)
        _, quota = jnp.unique(rows.caught.quota, return_inverse=True, size=len(weights))

        def in_its_bin(values: Array) -> Array:
            return jax.ops.segment_sum(values, quota, len(weights))[quota]

        fish = in_its_bin(weights)
        within = scores - in_its_bin(weights[:, None] * scores) / jnp.maximum(fish, 1e-30)[:, None]
        share = jnp.where(fish > 1, rows.caught.share, 1)
        second = weights * (1 - share) * fish / jnp.maximum(fish - 1, 1)
        return dot(weights * share * scores.T, scores) + dot(second * within.T, within), math.inf

    def resample(
        self, rows: SizeRows, tally: np.ndarray, rng: np.random.Generator, draws: int
    ) -> np.ndarray | None:
        """Draw Rao and Wu's bootstrap in each bin, times a draw of the number measured in it."""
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

    def pool_by(self, rows: SizeRows) -> Sequence[np.ndarray]:
        selection = () if rows.caught is None else rows.caught[:3]
        return [rows.age, *selection, *[rows.value] * self.student]

    def pool(self, rows: SizeRows, pool: Pool) -> SizeRows:
        pooled = super().pool(rows, pool)
        if rows.caught is None:
            return pooled
        lower, upper, stratum = jax.tree.map(pool.first, rows.caught[:3])
        (log_kept,) = pool.add(rows.caught.log_kept)
        return pooled._replace(caught=RowSelection(lower, upper, stratum, log_kept))

    @property
    def hints(self) -> Hints:
        tails = 1 if self.steps is None else (len(self.steps.edges) + 2) * (1 + self.student)
        return Hints(cost=10 * tails, tolerance=1e-10, block=24)
