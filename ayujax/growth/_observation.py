"""Sizes at age, with normal or lognormal errors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import observations
from ayujax._errors import InputError
from ayujax._programs import program
from ayujax._types import Column, Models
from ayujax.fitting._draws import curve_of, for_each
from ayujax.fitting._form import Extent, Form, Parameter, Prior, Values
from ayujax.fitting._observation import Pool, Regression, Table
from ayujax.growth._curve import GrowthCurve

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Rows(NamedTuple):
    """Fish, or summaries of fish of one age, on the scale of the errors (logarithmic or not)."""

    age: Column
    value: Column
    fish: Column
    squares: Column  # about the row's own mean
    freedom: Column  # the independent numbers behind the row: 1 for a mean with no spread


def read_rows(age: Any, size: Any, count: Any, sd: Any, *, log: bool, geometric: bool) -> Rows:
    age = observations("age", age, at_least=0)
    size = observations("size", size, rows=len(age), above=0)
    value = np.log(size) if log else size
    ones = np.ones(len(age))
    if count is None:
        if sd is not None or geometric:
            raise InputError("sd and geometric describe age-class summaries: give count as well.")
        return Rows(age, value, ones, 0 * ones, ones)
    if geometric and not log:
        raise InputError("Geometric means need lognormal errors.")
    count = observations("count", count, rows=len(age), at_least=1)
    if (count != np.round(count)).any():
        raise InputError("count must hold whole numbers of fish.")
    if sd is None:
        return Rows(age, value, count, 0 * ones, ones)
    # One fish has no standard deviation, so a blank there is not a fault.
    sd = observations("sd", sd, rows=len(age), blank=count == 1, at_least=0)
    variance = sd**2
    if log and not geometric:  # the lognormal with this mean and standard deviation
        variance = np.log1p((sd / size) ** 2)
        value = value - variance * (count - 1) / count / 2
    return Rows(age, value, count, (count - 1) * variance, count)


class Predicted(NamedTuple):
    mean: Array
    log_sigma: Array


class Sizes(Regression):
    log: bool = eqx.field(static=True)

    unit = "fish"
    estimates_spread = True

    def parameters(self, form: Form) -> Sequence[Parameter]:
        widest = 1.0 if self.log else form.extent.largest / 2  # type: ignore[attr-defined]
        return [Parameter("sigma", 0, typical=widest / 4, prior=Prior("HalfNormal", widest))]

    def mean(self, model: GrowthCurve, age: Array) -> Array:
        return model._log_formula(age) if self.log else model._formula(age)

    def predict(self, model: GrowthCurve, own: Values, rows: Rows) -> Any:
        return Predicted(self.mean(model, rows.age), jnp.full_like(rows.age, jnp.log(own["sigma"])))

    def density(self, predicted: Any, rows: Rows) -> Array:
        # A lognormal density is that of the sizes, not of their logarithms, so that errors compare.
        constant = predicted.log_sigma + _LOG_ROOT_TWO_PI + self.log * rows.value
        squares = rows.squares + rows.fish * (rows.value - predicted.mean) ** 2
        return -rows.freedom * constant - squares * jnp.exp(-2 * predicted.log_sigma) / 2

    def information(self, predicted: Any, slopes: Any, rows: Rows) -> Sequence[Array]:
        precision = jnp.sqrt(rows.fish) * jnp.exp(-predicted.log_sigma)
        return precision * slopes.mean, jnp.sqrt(2 * rows.freedom) * slopes.log_sigma

    def count(self, rows: Rows) -> np.ndarray:
        return rows.freedom

    def curve(self, model: GrowthCurve, at: Array) -> Array:
        return model(at)

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        curves = np.asarray(for_each(curve_of, models, self, at))[:, None]
        noise = own["sigma"][:, None, None] * rng.normal(size=(len(curves), 16, 1))
        return curves * np.exp(noise) if self.log else curves + noise

    def residuals(self, model: GrowthCurve, own: Values, rows: Rows) -> np.ndarray:
        misses = rows.value - np.asarray(program(Sizes.mean)(self, model, rows.age))
        return misses * np.sqrt(rows.fish) / own["sigma"]

    def redrawn(
        self, table: Table, own: Values, rng: np.random.Generator, draws: int
    ) -> Rows | None:
        rows = table.rows
        if (rows.fish == table.copies).all():
            return None
        errors = own["sigma"] / np.sqrt(np.maximum(rows.fish, 1))
        return rows._replace(value=rows.value + errors * rng.normal(size=(draws, errors.size)))

    def classes(self, rows: Rows) -> Sequence[np.ndarray]:
        return [rows.age]

    def pooled(self, rows: Rows, pool: Pool) -> Rows:
        first = pool.first(rows.value)
        offset = rows.value - pool.to_rows(first)  # so that the squares do not cancel
        fish, total, squares, freedom = pool.add(
            rows.fish, rows.fish * offset, rows.squares + rows.fish * offset**2, rows.freedom
        )
        shift = total / np.maximum(fish, 1)
        squares = np.maximum(squares - total * shift, 0)
        return Rows(pool.first(rows.age), first + shift, fish, squares, freedom)

    def width(self, rows: int) -> int:
        return next((width for width in (24, 96) if rows <= width), 1 << (rows - 1).bit_length())

    def concentrated(self) -> "Sizes":
        return _Concentrated(self.log)

    def best(self, loss: np.ndarray, rows: Rows) -> Values:
        n = rows.freedom.sum(axis=1)
        jacobian = self.log * (rows.freedom * rows.value).sum(axis=1)
        with np.errstate(over="ignore"):
            return {"sigma": np.exp((loss - jacobian) / n - _LOG_ROOT_TWO_PI - 0.5)}

    def extent(self, classes: Rows) -> Extent:
        """Of each group, from its table."""
        size = np.exp(classes.value) if self.log else classes.value
        largest = np.where(classes.fish > 0, size, 0).max(axis=1)
        return Extent(classes.age[:, 0], classes.age[:, -1], size[:, 0], largest)


class _Concentrated(Sizes):
    """With sigma at its best for the curve, which makes the search one of least squares."""

    def predict(self, model: GrowthCurve, own: Values, rows: Rows) -> Array:
        return self.mean(model, rows.age)

    def _log_sigma(self, mean: Array, rows: Rows) -> Array:
        variance = jnp.sum(rows.squares + rows.fish * (rows.value - mean) ** 2) / rows.freedom.sum()
        rounding = 1e-13 * (1 if self.log else jnp.max(rows.value) ** 2)  # for data with no error
        return jax.lax.stop_gradient(jnp.log(jnp.maximum(variance, rounding)) / 2)

    def density(self, predicted: Array, rows: Rows) -> Array:
        return super().density(Predicted(predicted, self._log_sigma(predicted, rows)), rows)

    def information(self, predicted: Array, slopes: Array, rows: Rows) -> Sequence[Array]:
        return [jnp.sqrt(rows.fish) * jnp.exp(-self._log_sigma(predicted, rows)) * slopes]
