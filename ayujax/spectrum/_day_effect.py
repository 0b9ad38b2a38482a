"""The effect of the day as a part of the model: a random factor of mean 1 on all its fish.

The factor has the law that is conjugate to that of the sizes, and so integrates out exactly: it is
inverse gamma for gamma sizes, gamma for inverse-gamma sizes, and lognormal for lognormal ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._numerics import gamma_normaliser
from ayujax._types import Column, Model, Models
from ayujax.fitting._likelihood._base import Hints, Likelihood
from ayujax.fitting._likelihood._sample import Sample, distinct, select
from ayujax.fitting._parameters._form import Form, Parameter, Values, not_negative
from ayujax.fitting._parameters._links import plain_box
from ayujax.fitting._solve._problem import Separate
from ayujax.fitting._solve._sandwich import AtOptimum
from ayujax.fitting._solve._search import Points, SearchResult, search
from ayujax.spectrum._form import Moments
from ayujax.spectrum._law import POWERS, location, misses
from ayujax.spectrum._observation import Weighings, moments_of
from ayujax.spectrum._rows import Rows, rows_of
from ayujax.spectrum._spectrum import Cohort

NAME = "day_effect"
_PARAMETER = not_negative(NAME, 0.25)
_LEAST_CV2 = 1e-12


class Catch(NamedTuple):
    """A day's fish, padded along a second axis: as sums for the likelihood, and row by row."""

    sums: Rows
    summed: Column
    size: Column
    fish: Column
    seen: Column


class Catches(Likelihood):
    """A row is a day. Its own parameter is the CV of the day's factor."""

    law: str = eqx.field(static=True)

    unit = "days"

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-9, block=16)

    def parameters(self, form: Form) -> Sequence[Parameter]:
        return [_PARAMETER]

    def count(self, rows: Catch) -> np.ndarray:
        return rows.seen.sum(axis=1)

    @property
    def at_random(self) -> bool:
        return False

    def score_variance(self, at: AtOptimum) -> tuple[Array, Array]:
        """Maximum likelihood understates a variance of few days, as the curve has spent some."""
        _, slopes = at.with_slopes(lambda _, __, own, rows: jnp.full(len(rows.size), own[NAME]))
        of_days = (slopes != 0).any(axis=0)
        days = at.table.weights.sum()
        spare = jnp.maximum(days + 1 - jnp.sum((at.point.lower < at.point.upper) & ~of_days), 1)
        estimated = (at.point.interior & of_days).any()
        variance = jnp.where(estimated, days / spare, 1) * jnp.eye(len(at.root))
        return variance, jnp.where(estimated, spare, jnp.inf)

    def log_density(self, model: Model, own: Values, rows: Catch) -> Array:
        sums = rows.sums
        predicted = Moments(*(part[:, None] for part in model.moments(sums.time[:, 0])))

        def by_day(terms: Array) -> Array:
            return jnp.sum(jnp.where(rows.summed, terms, 0), axis=1)

        centre, precision = location(self.law, predicted, sums.fish, jnp)
        weight = by_day(sums.k * precision)
        score = by_day(sums.k * precision * misses(self.law, centre, sums, jnp))
        independent = by_day(Weighings(self.law).density(predicted, sums))
        return independent + self._gain(weight, score, own[NAME] ** 2 + _LEAST_CV2)

    def _gain(self, weight: Array, score: Array, cv2: Array) -> Array:
        """ln of the mean over the factor of a day's likelihood, relative to that at 1."""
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
        """Each fish is of a day of its own."""
        fish = Weighings(self.law).draw(models, own, at, rng)
        cv2 = np.broadcast_to(np.reshape(own[NAME], (-1, 1, 1)) ** 2 + _LEAST_CV2, fish.shape)
        if self.law == "lognormal":
            return fish * rng.lognormal(-np.log1p(cv2) / 2, np.sqrt(np.log1p(cv2)))
        if self.law == "gamma":
            return fish * (1 / cv2 + 1) / rng.gamma(1 / cv2 + 2)
        return fish * rng.gamma(1 / cv2, cv2)

    def residuals(self, model: Cohort, own: Values, rows: Catch) -> np.ndarray:
        """Given the factor that each day's fish suggest."""
        time: Any = np.broadcast_to(rows.sums.time[:, :1], rows.size.shape)
        predicted = jax.tree.map(lambda m: np.asarray(m)[:, None], moments_of(model, time[:, 0]))
        centre, precision = location(self.law, predicted, rows.fish)
        weight = precision * rows.seen * own[NAME] ** 2
        miss = misses(self.law, centre, rows_of(time, rows.size, rows.fish))
        shift = np.sum(weight * miss, axis=1, keepdims=True) / (1 + weight.sum(1, keepdims=True))
        power = POWERS[self.law]
        factor = (1 + power * shift) ** power if power else np.exp(shift)
        alone = rows_of(time.ravel(), (rows.size / factor).ravel(), rows.fish.ravel())
        return Weighings(self.law).residuals(model, {}, alone).reshape(time.shape)


def _side_by_side(day: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each day's members, padded with its last; which are not padding; and each one's place."""
    counts = np.bincount(day)
    order = np.argsort(day, kind="stable")
    starts = np.cumsum(counts) - counts
    places = np.arange(counts.max())
    members = order[starts[:, None] + np.minimum(places, counts[:, None] - 1)]
    place = np.empty_like(order)
    place[order] = np.arange(len(day)) - starts[day[order]]
    return members, places < counts[:, None], place


def _by_days(sample: Sample, law: str) -> Sample:
    rows: Rows = sample.rows
    first, day = distinct([sample.group, rows.time])
    slots, heads = np.unique(sample.layout.slot, return_index=True)
    classes, summed, _ = _side_by_side(day[heads])
    sums = Rows(*(column.ravel()[slots[classes]] for column in sample.table.rows))
    members, seen, place = _side_by_side(day)
    catches = Catch(sums, summed, *select((rows.total, rows.fish), members), seen)
    return Sample(Catches(law), catches, sample.group[first], member=day, place=place)


def with_day_effect(independent: SearchResult, law: str, cv: np.ndarray) -> SearchResult:
    """From the fit of independent fish, and each group's rough CV of the day."""
    problem: Separate = independent.problem  # type: ignore[assignment]
    by_days = _by_days(problem.samples[0], law)
    problem = Separate(problem.form, (by_days,), problem.fixed, problem.chart)
    regions = []
    for start, fixed in (({NAME: np.maximum(cv, 0.05)}, {}), ({}, {NAME: 0.0})):
        own, x = plain_box([_PARAMETER], start, fixed, len(cv))
        box = independent.box.beside(own)
        x = np.hstack([independent.best.points.x, x])
        regions.append(Points.within(x[:, None], box.lower, box.upper))
    whole = independent.box.beside(plain_box([_PARAMETER], {}, {}, len(cv))[0])
    return search(problem, whole, regions)
