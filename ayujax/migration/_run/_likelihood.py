"""The parameters of the round-the-clock model, and the likelihood of a season's counts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ayujax._base._checks import assemble, on_host
from ayujax._base._types import ByGroup, Column, Models
from ayujax._jax._programs import program, quick_program
from ayujax._jax._random_keys import key_of
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._math._expansion import Expansion, Point
from ayujax._math._numerics import dot
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._base import Hints, Likelihood, Locate, Table
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Values, positive
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._solve._resampling import resampled
from ayujax.fitting._solve._search import plain_search
from ayujax.migration._counts._watches import DAY, HOUR, Watches
from ayujax.migration._process._filter import CountForecast, Measurement, Transition, filtered
from ayujax.migration._run._passage import Passage, rhythm_basis, season_basis

KNOTS, HARMONICS = 16, 4
_LONG_AGO = 1e9  # hours before the first count
_TYPICAL = {"shape": 1.0, "memory": 6.0, "clumping": 1.0, "company": 0.3}
_LOG_SPREAD = 2.5  # of the weak penalty around each of those


class CountRows(NamedTuple):
    """Periods of time in order. `design` has the season's splines, the rhythm and covariates."""

    design: Float[Any, "rows terms"]
    hours: Column  # the length of the period
    elapsed: Column  # hours from the middle of the one before
    fish: Column
    day: Column

    @staticmethod
    def of(
        watches: Watches, start: np.ndarray, length: np.ndarray, fish: np.ndarray
    ) -> "CountRows":
        middle = start + length / 2
        first = watches.days(start)
        day = first + length / 2 / DAY
        centres = watches.start + watches.length / 2
        covariates = [
            np.interp(middle, *known) - np.interp(centres, *known).mean()
            for known in watches.covariates.values()
        ]
        season = season_basis(day / len(watches.dates), KNOTS)
        design = np.column_stack([season, rhythm_basis(day, HARMONICS, length / DAY), *covariates])
        elapsed = np.append(_LONG_AGO, np.maximum(np.diff(middle), 1) / HOUR)
        return CountRows(design, length / HOUR, elapsed, fish, np.floor(first + 1e-9))

    def padded(self) -> "CountRows":
        """Add rows up to a standard length, each so long after the last that it changes nothing."""
        count = len(self.fish)
        place = np.arange(padded_width(count))
        rows = CountRows(*(column[np.minimum(place, count - 1)] for column in self))
        return rows._replace(elapsed=np.where(place < count, rows.elapsed, _LONG_AGO))

    def steps(self, model: Passage) -> tuple[Transition, Measurement]:
        """Return the filter's transition and measurement for each row."""
        coefficients = jnp.concatenate([model.season, model.rhythm, model.slopes])
        exposure = self.hours * jnp.exp(dot(self.design, coefficients))
        company = jnp.broadcast_to(model.company, exposure.shape)
        measurement = Measurement(exposure, model.clumping / (60 * self.hours), company, self.fish)
        return Transition.stationary(model.shape, self.elapsed / model.memory), measurement


def padded_width(rows: int) -> int:
    """Round up to one of two lengths in each doubling, so that seasons share a program."""
    unit = 2 ** max(rows.bit_length() - 2, 11)
    return -(-rows // unit) * unit


class PassageSpec(ModelSpec):
    """The parameters of a `Passage`, with typical values that are scaled to the season's counts."""

    days: ByGroup
    level: ByGroup  # ln of the mean fish an hour
    spreads: Float[Any, "*groups covariates"]
    covariates: tuple[str, ...] = eqx.field(static=True)

    @property
    def cost(self) -> int:
        return 10_000  # a loop over the rows is worth optimising at any size

    def _names(self) -> tuple[list[str], list[str], list[str]]:
        season = [f"season{i + 1}" for i in range(KNOTS)]
        rhythm = [f"{wave}{i + 1}" for i in range(HARMONICS) for wave in ("cos", "sin")]
        return season, rhythm, [f"rate:{name}" for name in self.covariates]

    def parameters(self) -> Sequence[Parameter]:
        def free(name: str, typical: ByGroup, scale: ByGroup) -> Parameter:
            prior = Prior("Normal", typical, 10 * scale)
            return Parameter(name, typical=typical, scale=scale, prior=prior)

        season, rhythm, slopes = self._names()
        return [
            *(positive(name, typical, 10) for name, typical in _TYPICAL.items()),
            *(free(name, 0, 1 / self.spreads[..., i]) for i, name in enumerate(slopes)),
            *(free(name, self.level, 1) for name in season),
            *(free(name, 0, 1) for name in rhythm),
        ]

    def build(self, quantities: Values) -> Passage:
        shape = quantities["shape"]
        xp = jnp if isinstance(shape, Array) else np

        def stacked(names: list[str]) -> Float[Any, "*draws names"]:
            return xp.stack([shape, *(quantities[name] for name in names)], axis=-1)[..., 1:]

        season, rhythm, slopes = map(stacked, self._names())
        days = self.days.reshape(()) * xp.ones_like(shape)
        own = {name: quantities[name] for name in _TYPICAL}
        return assemble(Passage, season=season, rhythm=rhythm, slopes=slopes, days=days, **own)

    def covering(self, others: Sequence[Self]) -> Self:
        return self


def _penalty_scores(model: Passage) -> Array:
    """Return the standard scores of a weak normal penalty on the parameters.

    Without it, hours or weeks with no fish would send some coefficients to minus infinity.
    """
    step = 0.5 * jnp.sqrt(model.days / (KNOTS - 3))
    order = np.repeat(np.arange(1, HARMONICS + 1), 2)
    own = [jnp.log(getattr(model, name) / typical) for name, typical in _TYPICAL.items()]
    scores = jnp.diff(model.season) / step, model.rhythm * order / 2, jnp.stack(own) / _LOG_SPREAD
    return jnp.concatenate(scores)


def _forecasts(model: Passage, rows: CountRows) -> CountForecast:
    """Return the law of each count, given the counts before it."""
    transitions, measurements = rows.steps(model)
    return CountForecast.of(filtered(transitions, measurements), measurements)


forecasts = program(_forecasts)


def poisson(key: Array, mean: Array) -> Array:
    """Draw Poisson counts. JAX's sampler is wrong for large means, so those use a skewed normal."""
    exact, normal = jax.random.split(key)
    z = jax.random.normal(normal, mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(mean > 1e4, large, jax.random.poisson(exact, jnp.minimum(mean, 1e4)))


def _stationary_path(key: Array, shape: Array, transitions: Transition) -> Array:
    """Draw X at each count by the exact CIR transition, which is a Poisson mixture of gammas."""

    def advance(x: Array, step: tuple[Array, Transition]) -> tuple[Array, Array]:
        (first, second), transition = step
        scale = transition.inflow / shape
        x = scale * jax.random.gamma(
            second, shape + poisson(first, transition.persistence * x / scale)
        )
        return x, x

    keys = jax.random.split(key, (len(transitions.persistence), 2))
    return lax.scan(advance, jnp.ones_like(transitions.persistence[0]), (keys, transitions))[1]


class CountLikelihood(Likelihood):
    """The likelihood of each count given the counts before it. A row is one count."""

    unit = "days"
    has_information = True

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-4, block=2048, draws=200)

    def log_density(self, model: Passage, own: Values, rows: CountRows) -> Array:
        return forecasts(model, rows).log_probability(rows.fish)

    def penalties(self, model: Passage) -> Array:
        return jnp.square(_penalty_scores(model)) / 2

    def regularisation(self, model: Passage) -> Array:
        scores = on_host(quick_program(_penalty_scores)(model))
        return (scores**2).sum() / 2

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        """Expand the loss by Fisher scoring.

        For the size of the negative binomial, the squared score stands in for the information.
        """

        def numbers(x: Array) -> tuple[Passage, Array]:
            model, _ = locate(x)
            return model, _penalty_scores(model)

        x = point.x
        directions = jnp.eye(len(x))
        along = jax.vmap(lambda change: jax.jvp(numbers, (x,), (change,)), out_axes=(None, 0))
        (model, scores), (changes, score_slopes) = fusion_barrier(along(directions))
        # What does not depend on the direction is computed once, and not fused into each.
        law, linear = fusion_barrier(
            jax.linearize(lambda model: _forecasts(model, table.rows), model)
        )
        slopes = fusion_barrier(jax.vmap(linear)(changes))
        terms, pullback = jax.vjp(lambda law: law.log_probability(table.rows.fish), law)
        (cotangents,) = pullback(table.weights)
        mean_information = table.weights / (jnp.exp(-law.log_mean) + jnp.exp(-law.log_size))
        size_information = cotangents.log_size**2 / jnp.maximum(table.weights, 1)
        loss = jnp.sum(scores**2) / 2 - dot(table.weights, terms)
        gradient = dot(score_slopes, scores)
        curvature = dot(score_slopes, score_slopes.T)
        for slope, score, weight in zip(
            slopes, *fusion_barrier((cotangents, (mean_information, size_information))), strict=True
        ):
            gradient -= dot(slope, score)
            curvature += dot(slope * weight, slope.T)
        return Expansion(loss, gradient, curvature)

    def resample(
        self, rows: CountRows, tally: np.ndarray, rng: np.random.Generator, draws: int
    ) -> np.ndarray:
        """Resample the weights of whole days, while the filter still sees every count."""
        return resampled(rng, draws, rows.day)

    def simulate(self, key: Array, model: Passage, own: Values, rows: CountRows) -> CountRows:
        """Draw new counts. As in the likelihood, X is constant within each watch."""
        keys = jax.random.split(key, 4)
        transitions, measurement = rows.steps(model)
        surges = jax.random.gamma(keys[0], 1 / measurement.noise) * measurement.noise
        mean = measurement.exposure * _stationary_path(keys[1], model.shape, transitions) * surges
        in_schools = jax.random.gamma(keys[2], mean / measurement.company) * measurement.company
        return rows._replace(fish=poisson(keys[3], in_schools))

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(_one_hour, models, rng, at)[:, None]

    def residuals(self, model: Passage, own: Values, rows: CountRows) -> np.ndarray:
        from scipy import special

        count = len(rows.fish)
        found = forecasts(model, rows.padded())
        law = CountForecast(*(np.asarray(part)[:count] for part in found))
        place = law.randomised_pit(rows.fish, np.random.default_rng(0))
        return special.ndtri(np.clip(place, 1e-15, 1 - 1e-15))


def _one_hour(model: Passage, key: Array, day: Array) -> Array:
    """Draw the fish in one hour at each of these times, with X from its stationary law."""
    season, rhythm = (
        season_basis(day / model.days, KNOTS, jnp),
        rhythm_basis(day, HARMONICS, 0.0, jnp),
    )
    design = jnp.hstack([season, rhythm, jnp.zeros((len(day), len(model.slopes)))])
    ones = jnp.ones_like(day)
    rows = CountRows(design, ones, _LONG_AGO * ones, 0 * ones, day)
    return CountLikelihood().simulate(key_of(key), model, {}, rows).fish


def _start(rows: CountRows, level: float) -> dict[str, float]:
    """Return starting coefficients of the season, from a moving average of the counts."""
    weights = rows.design[:, :KNOTS].T
    rates = (weights @ rows.fish + 0.5) / (weights @ rows.hours + 0.5 / math.exp(level))
    return {f"season{i + 1}": math.log(rate) for i, rate in enumerate(rates)}


def fit_passage(watches: Watches) -> Optimum:
    """Fit a `Passage` to the fish that went upstream in each watch."""
    rows = CountRows.of(watches, watches.start, watches.length, watches.up)
    level = math.log(rows.fish.sum() / rows.hours.sum())
    spreads = rows.design[:, KNOTS + 2 * HARMONICS :].std(axis=0)
    days = np.array([len(watches.dates)], float)
    spec = PassageSpec(days, np.array([level]), spreads[None], tuple(watches.covariates))
    sample = Sample(CountLikelihood(), rows, np.zeros(len(watches), np.intp))
    (optimum,) = optima(plain_search(spec, [sample], {}, _start(rows, level), starts=1))
    return optimum
