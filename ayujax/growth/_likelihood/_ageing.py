"""Sizes at ages that were read with error, with the true ages integrated out.

The true ages of the sampled fish follow a gamma law, and each read of a fish of age a is normal
with the mean a and the standard deviation c·a. A fish's likelihood is then

    ∫ f(size | a) · gamma(a) · Π normal(read | a) da,

which is summed on a grid in ln a that is placed for each fish. Reads of 0 mark a fish of age 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Float

from ayujax._base._checks import fields_of
from ayujax._base._types import Column
from ayujax._math._derivatives import held_constant
from ayujax._math._numerics import LOG_ROOT_TWO_PI
from ayujax.fitting._likelihood._base import Hints, Pool
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Values, positive
from ayujax.growth._likelihood._general import GeneralSizes, pick
from ayujax.growth._likelihood._normal import Predicted, SizeRows
from ayujax.growth._models._curve import GrowthCurve

Grid = Float[Array, "nodes rows"]
_COARSE, _FINE = 24, 32  # nodes
_REACH = 8  # of the coarse grid, in standard deviations of the mean read
_NEGLIGIBLE = 20  # a fall in the log of the integrand


class Reads(NamedTuple):
    """How many reads each fish had, and their squares about their mean, which is the row's age."""

    number: Column
    squares: Column


def _between(first: Array, last: Array, nodes: int) -> Grid:
    return first + (last - first) * jnp.linspace(0, 1, nodes)[:, None]


class MisreadSizes(GeneralSizes):
    """Any law of size at the true age, seen through reads of that age."""

    @property
    def _at_true_ages(self) -> GeneralSizes:
        return GeneralSizes(**fields_of(self))

    @property
    def names(self) -> tuple[str, ...]:
        return (*super().names, "ageing_cv", "age_shape", "age_scale")

    def parameters(self, spec: ModelSpec) -> Sequence[Parameter]:
        oldest = spec.extent.last  # type: ignore[attr-defined]
        typical = {"ageing_cv": 0.1, "age_shape": 2.0, "age_scale": oldest / 5}
        own = (
            positive(name, value, 1.5)._replace(incidental=True) for name, value in typical.items()
        )
        return [*super().parameters(spec), *own]

    def _coarse_grid(self, own: Values, rows: SizeRows) -> Grid:
        """Return log ages that span all that the reads allow. Their error has a long upper tail."""
        (number, squares), mean = rows.reads, jnp.where(rows.age > 0, rows.age, 1)
        likeliest = mean + squares / number / mean
        sd = own["ageing_cv"] * jnp.sqrt(likeliest / mean / number)
        below, above = jnp.log1p(_REACH * sd), jnp.minimum(_REACH * sd * (1 + 4 * sd), 4)
        return jnp.log(likeliest) + _between(-below, above, _COARSE)

    def _of_reads(self, own: Values, rows: SizeRows, log_age: Grid) -> Grid:
        """Return the log density of the log age and the reads, times the step of the grid."""
        (number, squares), age = rows.reads, jnp.exp(log_age)
        cv, shape, scale = own["ageing_cv"], own["age_shape"], own["age_scale"]
        of_age = shape * (log_age - jnp.log(scale)) - age / scale - gammaln(shape)
        misses = (squares + number * (rows.age - age) ** 2) / (cv * age) ** 2
        of_reads = -misses / 2 - number * (log_age + jnp.log(cv) + LOG_ROOT_TWO_PI)
        terms = of_age + of_reads + jnp.log(log_age[1] - log_age[0])
        return jnp.where(rows.age > 0, terms, -math.log(len(log_age)))

    def _on_grid(self, rows: SizeRows, log_age: Grid) -> SizeRows:
        """Return one fish for each node of each row, as flat columns."""
        one, caught = jnp.ones_like(rows.age), rows.caught
        caught = caught and caught._replace(log_kept=0 * one)
        single = SizeRows(one, rows.value, one, 0 * one, one, caught)
        fish = jax.tree.map(lambda column: jnp.tile(column, len(log_age)), single)
        return fish._replace(age=jnp.where(rows.age > 0, jnp.exp(log_age), 0).ravel())

    def _of_size(self, model: GrowthCurve, own: Values, rows: SizeRows, log_age: Grid) -> Grid:
        """Return the log density of the size. It is −∞ at an age before the curve has begun."""
        terms = self._at_true_ages.log_density(model, own, self._on_grid(rows, log_age))
        return jnp.where(jnp.isfinite(terms), terms, -jnp.inf).reshape(log_age.shape)

    def _fine_grid(self, model: GrowthCurve, own: Values, rows: SizeRows) -> tuple[Grid, Grid]:
        """Return log ages that span each integrand, and whether the curve has begun at each."""
        grid = self._coarse_grid(own, rows)
        rough = self._of_size(model, own, rows, grid) + self._of_reads(own, rows, grid)
        matters, step = rough >= rough.max(axis=0) - _NEGLIGIBLE, grid[1] - grid[0]
        first, last = (jnp.where(matters, grid, end) for end in (jnp.inf, -jnp.inf))
        fine = _between(first.min(axis=0) - step, last.max(axis=0) + step, _FINE)
        return fine, self._of_size(model, own, rows, fine) > -jnp.inf

    def log_density(self, model: GrowthCurve, own: Values, rows: SizeRows) -> Array:
        grid, usable = self._fine_grid(*held_constant((model, dict(own), rows)))
        safe = jnp.where(usable, grid, grid[-1])  # an unusable age would spoil the gradient
        terms = self._of_size(model, own, rows, safe) + self._of_reads(own, rows, grid)
        kept = 0 if rows.caught is None else rows.caught.log_kept
        return rows.fish * logsumexp(jnp.where(usable, terms, -jnp.inf), axis=0) + kept

    def _given_reads(self, model: GrowthCurve, own: Values, rows: SizeRows) -> tuple[Grid, ...]:
        """Return log ages, their chances given the reads alone, and the size's law at each."""
        grid = self._coarse_grid(own, rows)
        found = self._at_true_ages.predict(model, own, self._on_grid(rows, grid))
        mean, log_sigma = (column.reshape(grid.shape) for column in found[:2])
        usable = jnp.isfinite(mean + log_sigma)
        chances = jax.nn.softmax(self._of_reads(own, rows, grid), axis=0, where=usable)
        return grid, chances, jnp.where(usable, mean, 0), jnp.where(usable, log_sigma, 0)

    def predict(self, model: GrowthCurve, own: Values, rows: SizeRows) -> Predicted:
        """Return the mean and the spread of size given the reads, by which residuals are judged."""
        _, chances, means, log_sigma = self._given_reads(model, own, rows)
        mean = jnp.sum(chances * means, axis=0)
        variance = jnp.sum(chances * (jnp.exp(2 * log_sigma) + (means - mean) ** 2), axis=0)
        nu = jnp.full_like(mean, own["nu"]) if self.student else None
        return Predicted(mean, jnp.log(variance) / 2, nu)

    def simulate(self, key: Array, model: GrowthCurve, own: Values, rows: SizeRows) -> SizeRows:
        """Keep the reads. Draw a true age for each fish given those, and then its size."""
        if rows.reads is None:  # a band of new fish is drawn at true ages
            return self._at_true_ages.simulate(key, model, own, rows)
        for_ages, for_sizes = jax.random.split(key)
        grid, chances, *_ = self._given_reads(model, own, rows)
        log_age = jnp.take_along_axis(grid, pick(for_ages, chances)[None], axis=0)[0]
        true = rows._replace(age=jnp.where(rows.age > 0, jnp.exp(log_age), 0))
        return self._at_true_ages.simulate(for_sizes, model, own, true)._replace(age=rows.age)

    def pool_by(self, rows: SizeRows) -> Sequence[np.ndarray]:
        return [*super().pool_by(rows), rows.value, *rows.reads]

    def pool(self, rows: SizeRows, pool: Pool) -> SizeRows:
        return super().pool(rows, pool)._replace(reads=Reads(*map(pool.first, rows.reads)))

    @property
    def hints(self) -> Hints:
        usual = super().hints
        return usual._replace(cost=_FINE * usual.cost, tolerance=1e-8, draws=200)
