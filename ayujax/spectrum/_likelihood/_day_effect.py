"""The effect of the day as a part of the model: a random factor of mean 1 on all its fish.

The factor has the law that is conjugate to that of the sizes, and so integrates out exactly: it is
inverse gamma for gamma sizes, gamma for inverse-gamma sizes, and lognormal for lognormal ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import is_traced
from ayujax._base._types import Column, Model, Models
from ayujax._math._numerics import gamma_normaliser
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._base import Hints, Likelihood
from ayujax.fitting._likelihood._design import AtOptimum
from ayujax.fitting._likelihood._sample import Sample, distinct, select
from ayujax.fitting._parameters._links import plain_box
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Values, not_negative
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import Points, SearchResult, search
from ayujax.spectrum._likelihood._law import POWERS, location, mean_residuals
from ayujax.spectrum._likelihood._sampler import LEAST_CV2, log_factors
from ayujax.spectrum._likelihood._weighings import DAY_EFFECT, Weighings, moments_of
from ayujax.spectrum._models._parameters import LogMoments
from ayujax.spectrum._models._spectrum import Cohort
from ayujax.spectrum._prepare._rows import SizeSums, rows_of

_PARAMETER = not_negative(DAY_EFFECT, 0.25)


class DailyCatch(NamedTuple):
    """Each day's fish, padded along a second axis to the largest catch.

    `sums` serve the likelihood, and `size` and `fish` the residuals. `summed` and `seen` are False
    where the first and the second of those are padding.
    """

    sums: SizeSums
    summed: Column
    size: Column
    fish: Column
    seen: Column


class DayEffectLikelihood(Likelihood):
    """The likelihood whose independent rows are days. Its parameter is the CV of a day's factor."""

    law: str = eqx.field(static=True)

    unit = "days"

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-9, block=16)

    def parameters(self, spec: ModelSpec) -> Sequence[Parameter]:
        return [_PARAMETER]

    def count(self, rows: DailyCatch) -> np.ndarray:
        return rows.seen.sum(axis=1)

    @property
    def at_random(self) -> bool:
        return False

    def score_variance(self, at: AtOptimum) -> tuple[Array, Array]:
        """Inflate the variance for the days' degrees of freedom that the curve has used."""
        _, slopes = at.with_slopes(lambda _, __, own, rows: own[DAY_EFFECT] + rows.fish[:, 0])
        of_days = (slopes != 0).any(axis=0)
        rows, weights = at.table
        days = jnp.sum(weights * (rows.sums.k > 0).any(axis=1))
        residual_df = jnp.maximum(
            days + 1 - jnp.sum((at.point.lower < at.point.upper) & ~of_days), 1
        )
        estimated = (at.point.interior & of_days).any()
        variance = jnp.where(estimated, days / residual_df, 1) * jnp.eye(len(at.root))
        return variance, jnp.where(estimated, residual_df, jnp.inf)

    def log_density(self, model: Model, own: Values, rows: DailyCatch) -> Array:
        sums = rows.sums
        predicted = LogMoments(*(part[:, None] for part in model.moments(sums.time[:, 0])))

        def by_day(terms: Array) -> Array:
            return jnp.sum(jnp.where(rows.summed, terms, 0), axis=1)

        centre, precision = location(self.law, predicted, sums.fish, jnp)
        weight = by_day(sums.k * precision)
        score = by_day(sums.k * precision * mean_residuals(self.law, centre, sums, jnp))
        independent = by_day(Weighings(self.law).density(predicted, sums))
        return independent + self._log_marginal_ratio(
            weight, score, own[DAY_EFFECT] ** 2 + LEAST_CV2
        )

    def _log_marginal_ratio(self, weight: Array, score: Array, cv2: Array) -> Array:
        """Return ln of a day's likelihood averaged over its factor, relative to a factor of 1."""
        if self.law == "lognormal":
            variance = jnp.log1p(cv2)
            shrunk = variance * (score**2 - score - weight * variance / 4) / (1 + weight * variance)
            return (shrunk - jnp.log1p(weight * variance)) / 2
        # The ratio is G^weight·exp(−(weight + excess)·(G − 1)), where G is gamma(shape, rate).
        excess = POWERS[self.law] * score
        lag = 1 if self.law == "gamma" else 0  # shape − rate, which gives the factor a mean of 1
        shape = 1 / cv2 + 2 * lag
        total = shape + weight
        normalisers = gamma_normaliser(shape) - gamma_normaliser(total)
        tilt = shape * jnp.log1p(-lag / shape) - total * jnp.log1p((excess - lag) / total)
        return excess + normalisers + tilt

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw fish that were each caught on a different day, and so share no factor."""
        fish = Weighings(self.law).draw(models, own, at, rng)
        cv = np.broadcast_to(own[DAY_EFFECT], len(fish))
        return fish * simulated(_factors, cv, rng, self.law, fish[0]).reshape(fish.shape)

    def residuals(self, model: Cohort, own: Values, rows: DailyCatch) -> np.ndarray:
        """Return each fish's residual, after dividing by the estimated factor of its day."""
        time = np.broadcast_to(rows.sums.time[:, :1], rows.size.shape)
        predicted = jax.tree.map(lambda m: np.asarray(m)[:, None], moments_of(model, time[:, 0]))
        centre, precision = location(self.law, predicted, rows.fish)
        weight = precision * rows.seen * own[DAY_EFFECT] ** 2
        residual = mean_residuals(self.law, centre, rows_of(time, rows.size, rows.fish))
        shift = np.sum(weight * residual, axis=1, keepdims=True) / (
            1 + weight.sum(1, keepdims=True)
        )
        power = POWERS[self.law]
        factor = (1 + power * shift) ** power if power else np.exp(shift)
        alone = rows_of(time.ravel(), (rows.size / factor).ravel(), rows.fish.ravel())
        return Weighings(self.law).residuals(model, {}, alone).reshape(time.shape)


def _factors(cv: Array, key: Array, law: str, fish: Array) -> Array:
    return jnp.exp(log_factors(law, key, jnp.arange(fish.size, dtype=jnp.uint32), cv))


def _padded_by_day(day: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each day's rows padded with its last, a mask of the real ones, and their places."""
    counts = np.bincount(day)
    order = np.argsort(day, kind="stable")
    starts = np.cumsum(counts) - counts
    places = np.arange(counts.max())
    members = order[starts[:, None] + np.minimum(places, counts[:, None] - 1)]
    place = np.empty_like(order)
    place[order] = np.arange(len(day)) - starts[day[order]]
    return members, places < counts[:, None], place


def by_days(sample: Sample) -> Sample:
    """Gather a sample's rows into dates, in order of time. Sizes and counts may be traced."""
    rows: SizeSums = sample.rows
    first, day = distinct([rows.time, sample.group])
    heads, kind = distinct([day, np.arange(len(day)) if is_traced(rows.fish) else rows.fish])
    classes, summed, _ = _padded_by_day(day[heads])

    def add(column: Column) -> Column:
        if is_traced(column):
            return jax.ops.segment_sum(column, kind, len(heads))[classes]
        return np.bincount(kind, column)[classes]

    sums = SizeSums(*select(rows[:2], heads[classes]), *map(add, rows[2:]))
    members, seen, place = _padded_by_day(day)
    catches = DailyCatch(sums, summed, *select((rows.total, rows.fish), members), seen)
    likelihood = DayEffectLikelihood(sample.likelihood.law)  # type: ignore[attr-defined]
    return Sample(likelihood, catches, sample.group[first], member=day, place=place)


def with_day_effect(independent: SearchResult, cv: np.ndarray) -> SearchResult:
    """Fit the day's effect, starting from the fit of independent fish and a rough CV of the day."""
    problem: SeparateProblem = independent.problem  # type: ignore[assignment]
    problem = SeparateProblem(
        problem.spec, (by_days(problem.samples[0]),), problem.fixed, problem.space
    )
    regions = []
    for start, fixed in (({DAY_EFFECT: np.maximum(cv, 0.05)}, {}), ({}, {DAY_EFFECT: 0.0})):
        own, x = plain_box([_PARAMETER], start, fixed, len(cv))
        box = independent.box.beside(own)
        x = np.hstack([independent.best.points.x, x])
        regions.append(Points.within(x[:, None], box.lower, box.upper))
    whole = independent.box.beside(plain_box([_PARAMETER], {}, {}, len(cv))[0])
    return search(problem, whole, regions)
