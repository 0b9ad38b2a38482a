"""Sizes at age, with normal or lognormal errors whose spread may change with size."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import namespace_of, observations
from ayujax._base._errors import InputError
from ayujax._base._types import Column, Models
from ayujax._jax._programs import program
from ayujax._jax._random_keys import standard_normals
from ayujax._math._numerics import LOG_ROOT_TWO_PI
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._base import Hints, LeastSquares, Likelihood, Pool, Table
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Parameter, Prior, Values
from ayujax.growth._models._curve import GrowthCurve, log_size

SPREADS = {"constant": ("sigma",), "cv": ("cv",), "linear": ("sigma_small", "sigma_large")}


class SizeRows(NamedTuple):
    """Fish, or summaries of fish of one age, on the scale of the errors (logarithmic or not)."""

    age: Column
    value: Column
    fish: Column
    squares: Column  # about the row's own mean
    freedom: Column  # the independent numbers behind the row: 1 for a mean with no spread
    caught: Any = None  # for a sample that is selected by size
    reads: Any = None  # for ages that were read with error


class SizeColumns(NamedTuple):
    """The arrays of a call, as numbers."""

    age: Column
    size: Column
    count: Column | None = None  # type: ignore[assignment]
    sd: Column | None = None

    @staticmethod
    def checked(
        age: Any, size: Any, count: Any, sd: Any, *, log: bool, geometric: bool
    ) -> "SizeColumns":
        age = observations("age", age, at_least=0)
        size = observations("size", size, rows=len(age), above=0)
        if count is None:
            if sd is not None or geometric:
                raise InputError(
                    "sd and geometric describe age-class summaries: give count as well."
                )
            return SizeColumns(age, size)
        if geometric and not log:
            raise InputError("Geometric means need lognormal errors.")
        count = observations("count", count, rows=len(age), at_least=1)
        if (count != np.round(count)).any():
            raise InputError("count must hold whole numbers of fish.")
        if sd is not None:  # One fish has no standard deviation, so a blank there is not a fault.
            sd = observations("sd", sd, rows=len(age), blank=count == 1, at_least=0)
        return SizeColumns(age, size, count, sd)

    @np.errstate(all="ignore")
    def rows(self, *, log: bool, geometric: bool) -> SizeRows:
        age, size, count, sd = self
        xp, ones = namespace_of(size, count, sd), np.ones(len(age))
        value = xp.log(size) if log else size
        if count is None or sd is None:
            return SizeRows(age, value, ones if count is None else count, 0 * ones, ones)
        variance = xp.where(count > 1, sd, 0) ** 2
        if log and not geometric:  # the lognormal with this mean and standard deviation
            variance = xp.log1p(variance / size**2)
            value = value - variance * (count - 1) / count / 2
        return SizeRows(age, value, count, (count - 1) * variance, count)


class Predicted(NamedTuple):
    mean: Column
    log_sigma: Column
    nu: Column | None = None


class NormalSizes(LeastSquares):
    """A normal law of size, or of its logarithm, about the curve.

    `anchors` are the two sizes at which a linear spread has its parameters.
    """

    log: bool = eqx.field(static=True)
    spread: str = eqx.field(static=True, default="constant")
    anchors: np.ndarray | None = None
    has_sd: bool = eqx.field(static=True, default=False, kw_only=True)  # of each row's own fish

    unit = "fish"
    estimates_spread = True

    @property
    def hints(self) -> Hints:
        return Hints(block=24)

    @property
    def is_least_squares(self) -> bool:
        return self.spread == "constant"

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the likelihood's own parameters."""
        return SPREADS[self.spread]

    def is_like(self, other: Likelihood) -> bool:
        if not isinstance(other, NormalSizes) or other.spread != self.spread:
            return False
        return super().is_like(dataclasses.replace(other, anchors=self.anchors, has_sd=self.has_sd))

    def parameters(self, spec: ModelSpec) -> Sequence[Parameter]:
        relative = self.log or self.spread == "cv"
        widest = 1.0 if relative else spec.extent.largest / 2  # type: ignore[attr-defined]
        prior = Prior("HalfNormal", widest)
        return [Parameter(n, 0, typical=widest / 4, prior=prior) for n in SPREADS[self.spread]]

    def mean(self, model: GrowthCurve, age: Array) -> Array:
        return model._log_formula(age) if self.log else model._formula(age)

    def sigma(self, size: Any, own: Values) -> Any:
        """Return the standard deviation of the errors, on their own scale, at this mean size."""
        if self.anchors is not None:
            share = (size - self.anchors[0]) / (self.anchors[1] - self.anchors[0])
            return own["sigma_small"] + share * (own["sigma_large"] - own["sigma_small"])
        return own["cv"] * size if self.spread == "cv" else own["sigma"]

    def predict(self, model: GrowthCurve, own: Values, rows: SizeRows) -> Any:
        mean = self.mean(model, rows.age)
        if self.spread == "constant":
            return Predicted(mean, jnp.full_like(rows.age, jnp.log(own["sigma"])))
        return Predicted(mean, log_size(self.sigma(jnp.exp(mean) if self.log else mean, own)))

    def density(self, predicted: Any, rows: SizeRows) -> Array:
        # A lognormal density is that of the sizes, not of their logarithms, so that errors compare.
        constant = predicted.log_sigma + LOG_ROOT_TWO_PI + self.log * rows.value
        squares = rows.squares + rows.fish * (rows.value - predicted.mean) ** 2
        return -rows.freedom * constant - squares * jnp.exp(-2 * predicted.log_sigma) / 2

    def information(self, predicted: Any, slopes: Any, rows: SizeRows) -> Sequence[Array]:
        precision = jnp.sqrt(rows.fish) * jnp.exp(-predicted.log_sigma)
        return precision * slopes.mean, jnp.sqrt(2 * rows.freedom) * slopes.log_sigma

    def count(self, rows: SizeRows) -> np.ndarray:
        return rows.freedom

    def curve(self, model: GrowthCurve, at: Array) -> Array:
        return model(at)

    def simulate(self, key: Array, model: GrowthCurve, own: Values, rows: SizeRows) -> SizeRows:
        for_means, for_squares = jax.random.split(key)
        curve = self.curve(model, rows.age)
        sigma = jnp.maximum(self.sigma(curve, own), 0)
        errors = self.errors(for_means, own, len(curve))
        value = (jnp.log(curve) if self.log else curve) + sigma * errors / jnp.sqrt(rows.fish)
        if not self.has_sd:
            return rows._replace(value=value)
        squares = jax.random.chisquare(for_squares, jnp.maximum(rows.fish - 1, 1))
        return rows._replace(value=value, squares=jnp.where(rows.fish > 1, sigma**2 * squares, 0))

    def errors(self, key: Array, own: Values, count: int) -> Array:
        return standard_normals(key, (count,))

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        stacked = models, {name: own[name] for name in self.names}
        return simulated(_unselected, stacked, rng, self, np.tile(at, 16)).reshape(-1, 16, len(at))

    def scores(self, predicted: Predicted, rows: SizeRows) -> np.ndarray:
        """Return residuals that are standard normal if the model is right. It runs on the host."""
        return (rows.value - predicted.mean) * np.sqrt(rows.fish) * np.exp(-predicted.log_sigma)

    def residuals(self, model: GrowthCurve, own: Values, rows: SizeRows) -> np.ndarray:
        predicted = program(type(self).predict)(self, model, dict(own), rows)
        return self.scores(jax.device_get(predicted), rows)

    def redrawn(
        self, table: Table, own: Values, rng: np.random.Generator, draws: int
    ) -> SizeRows | None:
        rows = table.rows
        if (rows.fish == table.weights).all():
            return None
        sigma = self.sigma(np.exp(rows.value) if self.log else rows.value, own)
        errors = sigma / np.sqrt(np.maximum(rows.fish, 1))
        return rows._replace(value=rows.value + errors * rng.normal(size=(draws, errors.size)))

    def pool_by(self, rows: SizeRows) -> Sequence[np.ndarray]:
        return [rows.age]

    def pool(self, rows: SizeRows, pool: Pool) -> SizeRows:
        first = pool.first(rows.value)
        offset = rows.value - pool.to_rows(first)  # so that the squares do not cancel
        fish, total, squares, freedom = pool.add(
            rows.fish, rows.fish * offset, rows.squares + rows.fish * offset**2, rows.freedom
        )
        xp = namespace_of(total)
        shift = total / xp.where(fish > 0, fish, 1)
        squares = xp.maximum(squares - total * shift, 0)
        return SizeRows(pool.first(rows.age), first + shift, fish, squares, freedom)

    def concentrated(self) -> "NormalSizes | None":
        return _Concentrated(self.log) if self.is_least_squares else None

    def best(self, loss: np.ndarray, rows: SizeRows) -> Values:
        n = rows.freedom.sum(axis=1)
        jacobian = self.log * (rows.freedom * rows.value).sum(axis=1)
        with np.errstate(over="ignore"):
            return {"sigma": np.exp((loss - jacobian) / n - LOG_ROOT_TWO_PI - 0.5)}

    def extent(self, classes: SizeRows) -> Extent:
        """Return the ages and sizes that each group spans, from its table."""
        size = np.exp(classes.value) if self.log else classes.value
        largest = np.where(classes.fish > 0, size, 0).max(axis=1)
        return Extent(classes.age[:, 0], classes.age[:, -1], size[:, 0], largest)


def _unselected(
    fitted: tuple[GrowthCurve, Values], key: Array, sizes: NormalSizes, age: Array
) -> Array:
    """Draw the size of one fish of each age from the whole population, before any selection."""
    ones = jnp.ones_like(age)
    value = sizes.simulate(key, *fitted, SizeRows(age, ones, ones, 0 * ones, ones)).value
    return jnp.exp(value) if sizes.log else value


class _Concentrated(NormalSizes):
    """The same likelihood with sigma at its best for the curve, which is least squares."""

    def predict(self, model: GrowthCurve, own: Values, rows: SizeRows) -> Array:
        return self.mean(model, rows.age)

    def _log_sigma(self, mean: Array, rows: SizeRows) -> Array:
        variance = jnp.sum(rows.squares + rows.fish * (rows.value - mean) ** 2) / rows.freedom.sum()
        rounding = 1e-13 * (1 if self.log else jnp.max(rows.value) ** 2)  # for data with no error
        return jnp.log(jnp.maximum(variance, rounding)) / 2

    def density(self, predicted: Array, rows: SizeRows) -> Array:
        return super().density(Predicted(predicted, self._log_sigma(predicted, rows)), rows)

    def information(self, predicted: Array, slopes: Array, rows: SizeRows) -> Sequence[Array]:
        return [jnp.sqrt(rows.fish) * jnp.exp(-self._log_sigma(predicted, rows)) * slopes]
