"""Tag returns, and fish of known age beside them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr, ndtri

from ayujax._base._types import Column
from ayujax._jax._programs import quick_program
from ayujax._jax._random_keys import standard_normals
from ayujax._jax._tricks._elementary import fast_log
from ayujax.fitting._likelihood._base import Hints, Likelihood, Regression
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Values, positive
from ayujax.stochastic._likelihood._quadrature import rule_around
from ayujax.tags._model import Fabens, Francis, RandomAsymptote


class Returns(NamedTuple):
    """One row for each fish that came back."""

    released: Column
    recaptured: Column
    liberty: Column
    start: Column  # the time of year of the release
    outlier_range: Column  # the range of all the increments, over which outliers fall

    @property
    def growth(self) -> Column:
        return self.recaptured - self.released


class Otoliths(NamedTuple):
    age: Column
    length: Column


class Normal(NamedTuple):
    mean: Array
    variance: Array

    def log_density(self, x: Array) -> Array:
        return -(fast_log(2 * math.pi * self.variance) + (x - self.mean) ** 2 / self.variance) / 2

    def score(self, x: Array) -> Array:
        return (x - self.mean) / jnp.sqrt(self.variance)

    def sample(self, key: Array) -> Array:
        return self.mean + jnp.sqrt(self.variance) * standard_normals(key, self.mean.shape)


class TagLikelihood(Likelihood):
    unit = "fish"

    @property
    def hints(self) -> Hints:
        return Hints(tolerance=1e-9, block=160)

    def curve(self, model: Any, at: Array) -> Array:
        """Return a year's growth from each length."""
        return model.increment(at, 1.0)


class _NormalRows(TagLikelihood, Regression):
    """A likelihood whose `predict` gives each row a `Normal`."""

    def information(self, predicted: Normal, slopes: Normal, rows: Any) -> Sequence[Array]:
        of_variance = slopes.variance / (math.sqrt(2) * predicted.variance)
        return slopes.mean / jnp.sqrt(predicted.variance), of_variance

    def residuals(self, model: Any, own: Values, rows: Any) -> Array:
        return _scores(self, model, dict(own), rows)

    def density(self, predicted: Normal, rows: Any) -> Array:
        return predicted.log_density(_response(rows))

    def simulate(self, key: Array, model: Any, own: Values, rows: Any) -> Any:
        new = self.predict(model, own, rows).sample(key)
        if isinstance(rows, Returns):
            return rows._replace(recaptured=rows.released + new)
        return rows._replace(length=new)


def _response(rows: Returns | Otoliths) -> Array:
    return rows.growth if isinstance(rows, Returns) else rows.length


@quick_program
def _scores(likelihood: Any, model: Any, own: Values, rows: Returns | Otoliths) -> Array:
    return likelihood.predict(model, own, rows).score(_response(rows))


class Increments(_NormalRows):
    """Fabens' regression: the increment has one variance, given the length at release."""

    estimates_spread = True

    def parameters(self, spec: ModelSpec) -> Sequence[Parameter]:
        return [positive("sigma", spec.extent.largest / 20, 1.5)]  # type: ignore[attr-defined]

    def predict(self, model: Fabens, own: Values, rows: Returns) -> Normal:
        mean = model.increment(rows.released, rows.liberty)
        return Normal(mean, jnp.full_like(mean, own["sigma"] ** 2))


class AgedLengths(_NormalRows):
    """Fish of known age, with the asymptotes and the measurement error of the tagged ones."""

    def predict(self, model: RandomAsymptote, own: Values, rows: Otoliths) -> Normal:
        mean = model(rows.age)
        return Normal(mean, (mean * model.Linf_sd / model.Linf) ** 2 + model.measurement**2)


class MixedIncrements(TagLikelihood):
    """Francis' likelihood, given the length at release."""

    @property
    def hints(self) -> Hints:
        return Hints(cost=400, tolerance=1e-9, block=80)

    def predict(self, model: Francis, own: Values, rows: Returns) -> Normal:
        mean = model.increment(rows.released, rows.liberty, rows.start)
        return Normal(mean + model.m, (model.nu * mean) ** 2 + model.s**2)

    def log_density(self, model: Francis, own: Values, rows: Returns) -> Array:
        usual = jnp.log1p(-model.p) + self.predict(model, own, rows).log_density(rows.growth)
        # The floor keeps the slope finite at p = 0. It must not forgive an outlier there.
        floor = jnp.finfo(usual.dtype).tiny ** 0.95
        outlier = jnp.where(
            model.p > 0, jnp.log(model.p + floor) - jnp.log(rows.outlier_range), -jnp.inf
        )
        at_zero = model.p * (model.p <= 0) * jnp.exp(jnp.minimum(-usual, 30)) / rows.outlier_range
        return jnp.logaddexp(usual, outlier) + at_zero

    def simulate(self, key: Array, model: Francis, own: Values, rows: Returns) -> Returns:
        """Draw recaptures. An outlier falls anywhere within the range of the other increments."""
        for_growth, for_outliers = jax.random.split(key)
        growth = self.predict(model, own, rows).sample(for_growth)
        chance, place = jax.random.uniform(for_outliers, (2, *growth.shape))
        growth = jnp.where(chance < model.p, growth.min() + place * jnp.ptp(growth), growth)
        return rows._replace(recaptured=rows.released + growth)

    def residuals(self, model: Francis, own: Values, rows: Returns) -> Array:
        """Return scores under the normal part of the mixture alone, so that outliers stand out."""
        return _scores(self, model, {}, rows)


def _given_age(model: RandomAsymptote, fish: Returns, score: Array) -> tuple[Normal, Normal]:
    """Return the laws of the length at release, and of that at recapture given the first."""
    left = jnp.exp(-model.K * model.age_median * jnp.exp(model.age_spread * score))
    before = 1 - left
    after = 1 - left * jnp.exp(-model.K * fish.liberty)
    noise = model.measurement**2
    first = Normal(model.Linf * before, (model.Linf_sd * before) ** 2 + noise)
    gain = model.Linf_sd**2 / first.variance
    asymptote = model.Linf + gain * before * (fish.released - first.mean)
    return first, Normal(asymptote * after, noise * (gain * after**2 + 1))


def _both_lengths(model: RandomAsymptote, fish: Returns) -> Array:
    def at(model: RandomAsymptote, score: Array) -> Array:
        first, second = _given_age(model, fish, score)
        return first.log_density(fish.released) + second.log_density(fish.recaptured)

    still = jax.lax.stop_gradient(model)
    rule = rule_around(lambda score: at(still, score))
    return logsumexp(rule.log_weight + at(model, rule.score))


class GivenRelease(NamedTuple):
    """The log density and the normal score of each length at recapture, given that at release."""

    log_density: Column
    score: Column


@quick_program
def given_release(model: RandomAsymptote, rows: Returns) -> GivenRelease:
    def of(fish: Returns) -> GivenRelease:
        rule = rule_around(lambda z: _given_age(model, fish, z)[0].log_density(fish.released))
        first, second = _given_age(model, fish, rule.score)
        heights = rule.log_weight + first.log_density(fish.released)
        chance = jax.nn.softmax(heights)
        z = second.score(fish.recaptured)
        below = jnp.sum(chance * ndtr(z))
        nearer = jnp.maximum(jnp.minimum(below, jnp.sum(chance * ndtr(-z))), 1e-300)
        score = jnp.where(below < 0.5, 1, -1) * ndtri(nearer)
        return GivenRelease(_both_lengths(model, fish) - logsumexp(heights), score)

    return jax.vmap(of)(rows)


class BothLengths(TagLikelihood):
    """The two lengths together. The asymptote is integrated exactly, and the age by quadrature."""

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-7, block=32, draws=200)

    def log_density(self, model: RandomAsymptote, own: Values, rows: Returns) -> Array:
        return jax.vmap(_both_lengths, (None, 0))(model, rows)

    def simulate(self, key: Array, model: RandomAsymptote, own: Values, rows: Returns) -> Returns:
        for_age, for_first, for_second = jax.random.split(key, 3)
        score = standard_normals(for_age, rows.liberty.shape)
        rows = rows._replace(released=_given_age(model, rows, score)[0].sample(for_first))
        return rows._replace(recaptured=_given_age(model, rows, score)[1].sample(for_second))

    def residuals(self, model: RandomAsymptote, own: Values, rows: Returns) -> np.ndarray:
        return np.asarray(given_release(model, rows).score)
