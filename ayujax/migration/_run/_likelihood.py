"""The round-the-clock model on the fitting core: its parameters, and the likelihood of counts."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ayujax._base._checks import assemble, namespace_of, on_host
from ayujax._base._types import ByGroup, Column, Models
from ayujax._jax._programs import program, quick_program
from ayujax._jax._random_keys import key_of
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._math._expansion import Expansion, Point
from ayujax._math._numerics import dot
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._arguments import Arguments, Arrays
from ayujax.fitting._likelihood._base import Hints, Likelihood, Locate, Table
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Values, positive
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._solve._resampling import resampled
from ayujax.fitting._solve._search import plain_search
from ayujax.migration._counts import _diagnosis
from ayujax.migration._counts._watches import DAY, HOUR, Watches
from ayujax.migration._process._filter import CountForecast, Measurement, Transition, filtered
from ayujax.migration._run._passage import Passage, rhythm_basis, season_basis

KNOTS, HARMONICS = 16, 4
_FOR_EVER = 1e9  # hours before the first count
_TYPICAL = {"shape": 1.0, "memory": 6.0, "clumping": 1.0, "company": 0.3}
_LOG_SPREAD = 2.5  # of the weak penalty around each of those


class Counts(NamedTuple):
    """Spells of time in order. `design` holds the season's splines, the rhythm and covariates."""

    design: Float[Any, "rows terms"]
    hours: Column
    elapsed: Column  # hours from the middle of the one before
    fish: Column
    day: Column

    @staticmethod
    def of(watches: Watches, start: np.ndarray, length: np.ndarray, fish: np.ndarray) -> "Counts":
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
        elapsed = np.append(_FOR_EVER, np.maximum(np.diff(middle), 1) / HOUR)
        return Counts(design, length / HOUR, elapsed, fish, np.floor(first + 1e-9))

    def padded(self) -> "Counts":
        """With more rows, each long after the one before."""
        count = len(self.fish)
        place = np.arange(padded_width(count))
        rows = Counts(*(column[np.minimum(place, count - 1)] for column in self))
        return rows._replace(elapsed=np.where(place < count, rows.elapsed, _FOR_EVER))

    def steps(self, model: Passage) -> tuple[Transition, Measurement]:
        coefficients = jnp.concatenate([model.season, model.rhythm, model.slopes])
        exposure = self.hours * jnp.exp(dot(self.design, coefficients))
        company = jnp.broadcast_to(model.company, exposure.shape)
        measurement = Measurement(exposure, model.clumping / (60 * self.hours), company, self.fish)
        return Transition.stationary(model.shape, self.elapsed / model.memory), measurement


def padded_width(rows: int) -> int:
    """One of two sizes to each doubling, so that seasons share a compiled program."""
    unit = 2 ** max(rows.bit_length() - 2, 11)
    return -(-rows // unit) * unit


class PassageSpec(ModelSpec):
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
        def free(name: str, typical: Any, scale: Any) -> Parameter:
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

        def stacked(names: list[str]) -> Any:
            return xp.stack([shape, *(quantities[name] for name in names)], axis=-1)[..., 1:]

        season, rhythm, slopes = map(stacked, self._names())
        days = self.days.reshape(()) * xp.ones_like(shape)
        own = {name: quantities[name] for name in _TYPICAL}
        return assemble(Passage, season=season, rhythm=rhythm, slopes=slopes, days=days, **own)

    def covering(self, others: Sequence[Self]) -> Self:
        return self


def _roughness(model: Passage) -> Array:
    """Standard scores of a weak penalty. It keeps finite what hours or weeks of zeros would not."""
    step = 0.5 * jnp.sqrt(model.days / (KNOTS - 3))
    order = np.repeat(np.arange(1, HARMONICS + 1), 2)
    own = [jnp.log(getattr(model, name) / typical) for name, typical in _TYPICAL.items()]
    scores = jnp.diff(model.season) / step, model.rhythm * order / 2, jnp.stack(own) / _LOG_SPREAD
    return jnp.concatenate(scores)


def _forecasts(model: Passage, rows: Counts) -> CountForecast:
    transitions, measurements = rows.steps(model)
    return CountForecast.of(filtered(transitions, measurements), measurements)


forecasts = program(_forecasts)


def _poisson(key: Array, mean: Array) -> Array:
    """JAX's sampler works in float32 and is wrong for large means, where a skewed normal serves."""
    exact, normal = jax.random.split(key)
    z = jax.random.normal(normal, mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(mean > 1e4, large, jax.random.poisson(exact, jnp.minimum(mean, 1e4)))


def _pulses(key: Array, shape: Array, transitions: Transition) -> Array:
    """X at each count, by the exact step of a stationary CIR process: a Poisson mix of gammas."""

    def advance(x: Array, step: tuple[Array, Transition]) -> tuple[Array, Array]:
        (first, second), transition = step
        scale = transition.inflow / shape
        x = scale * jax.random.gamma(
            second, shape + _poisson(first, transition.persistence * x / scale)
        )
        return x, x

    keys = jax.random.split(key, (len(transitions.persistence), 2))
    return lax.scan(advance, jnp.ones_like(transitions.persistence[0]), (keys, transitions))[1]


class CountLikelihood(Likelihood):
    """A row is a count, judged given those before it."""

    unit = "days"
    has_information = True

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-4, block=2048, draws=200)

    def log_density(self, model: Passage, own: Values, rows: Counts) -> Array:
        return forecasts(model, rows).log_probability(rows.fish)

    def penalties(self, model: Passage) -> Array:
        return jnp.square(_roughness(model)) / 2

    def regularisation(self, model: Passage) -> Array:
        roughness = on_host(quick_program(_roughness)(model))
        return (roughness**2).sum() / 2

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        """Fisher scoring. For the size, the squared score stands in for the information."""

        def numbers(x: Array) -> tuple[Passage, Array]:
            model, _ = locate(x)
            return model, _roughness(model)

        x = point.x
        directions = jnp.eye(len(x))
        along = jax.vmap(lambda change: jax.jvp(numbers, (x,), (change,)), out_axes=(None, 0))
        (model, scores), (changes, bends) = fusion_barrier(along(directions))
        # What does not depend on the direction is computed once, and not fused into each.
        law, linear = fusion_barrier(
            jax.linearize(lambda model: _forecasts(model, table.rows), model)
        )
        slopes = fusion_barrier(jax.vmap(linear)(changes))
        terms, pull = jax.vjp(lambda law: law.log_probability(table.rows.fish), law)
        (pulls,) = pull(table.weights)
        of_mean = table.weights / (jnp.exp(-law.log_mean) + jnp.exp(-law.log_size))
        of_size = pulls.log_size**2 / jnp.maximum(table.weights, 1)
        loss = jnp.sum(scores**2) / 2 - dot(table.weights, terms)
        gradient = dot(bends, scores)
        curvature = dot(bends, bends.T)
        for slope, score, weight in zip(
            slopes, *fusion_barrier((pulls, (of_mean, of_size))), strict=True
        ):
            gradient -= dot(slope, score)
            curvature += dot(slope * weight, slope.T)
        return Expansion(loss, gradient, curvature)

    def resample(
        self, rows: Counts, tally: np.ndarray, rng: np.random.Generator, draws: int
    ) -> np.ndarray:
        """The filter still sees every count. What is resampled is each day's say in the fit."""
        return resampled(rng, draws, rows.day)

    def simulate(self, key: Array, model: Passage, own: Values, rows: Counts) -> Counts:
        """As in the likelihood, X keeps its value at the middle of a watch throughout it."""
        keys = jax.random.split(key, 4)
        transitions, measurement = rows.steps(model)
        surges = jax.random.gamma(keys[0], 1 / measurement.noise) * measurement.noise
        mean = measurement.exposure * _pulses(keys[1], model.shape, transitions) * surges
        in_schools = jax.random.gamma(keys[2], mean / measurement.company) * measurement.company
        return rows._replace(fish=_poisson(keys[3], in_schools))

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(_one_hour, models, rng, at)[:, None]

    def residuals(self, model: Passage, own: Values, rows: Counts) -> np.ndarray:
        from scipy import special

        count = len(rows.fish)
        found = forecasts(model, rows.padded())
        law = CountForecast(*(np.asarray(part)[:count] for part in found))
        place = law.randomised_pit(rows.fish, np.random.default_rng(0))
        return special.ndtri(np.clip(place, 1e-15, 1 - 1e-15))


def _one_hour(model: Passage, key: Array, day: Array) -> Array:
    """Fish in one hour at the rate of each time, with X at its stationary law."""
    season, rhythm = (
        season_basis(day / model.days, KNOTS, jnp),
        rhythm_basis(day, HARMONICS, 0.0, jnp),
    )
    design = jnp.hstack([season, rhythm, jnp.zeros((len(day), len(model.slopes)))])
    ones = jnp.ones_like(day)
    rows = Counts(design, ones, _FOR_EVER * ones, 0 * ones, day)
    return CountLikelihood().simulate(key_of(key), model, {}, rows).fish


@dataclass(frozen=True, eq=False, kw_only=True)
class WatchArguments(Arguments):
    """The count of each watch can be given again, by the call's rows if each watch had one."""

    watches: Watches
    frozen = ("time", "minutes", "until", "poor", "covariates", "by")

    @staticmethod
    def of(watches: Watches) -> "WatchArguments":
        source, length = np.arange(len(watches)), len(watches)
        if watches.row is not None:
            source, length = watches.row, watches.rows_given
        columns = {"count": np.bincount(source, watches.up, length)}
        return WatchArguments(source, length, columns, length > len(source), watches=watches)

    def replaced(self, samples: Sequence[Sample], arrays: Arrays) -> Sequence[Sample]:
        if not arrays:
            return samples
        (sample,), count = samples, self.column("count", arrays["count"])
        upstream = namespace_of(count).where(count < 0, 0, count)
        return [replace(sample, rows=sample.rows._replace(fish=upstream))]

    def columns_of(self, sample: Sample, rows: Counts) -> dict[str, Column]:
        return {"count": rows.fish}

    def drawn(self, sample: Sample) -> Collection[str]:
        return ("count",)


def _start(rows: Counts, level: float) -> dict[str, float]:
    """The season from a moving average of the counts."""
    weights = rows.design[:, :KNOTS].T
    rates = (weights @ rows.fish + 0.5) / (weights @ rows.hours + 0.5 / math.exp(level))
    return {f"season{i + 1}": math.log(rate) for i, rate in enumerate(rates)}


def fit_counts(watches: Watches) -> Fit[Passage]:
    """To the fish that went upstream."""
    rows = Counts.of(watches, watches.start, watches.length, watches.up)
    level = math.log(rows.fish.sum() / rows.hours.sum())
    spreads = rows.design[:, KNOTS + 2 * HARMONICS :].std(axis=0)
    days = np.array([len(watches.dates)], float)
    spec = PassageSpec(days, np.array([level]), spreads[None], tuple(watches.covariates))
    sample = Sample(CountLikelihood(), rows, np.zeros(len(watches), np.intp))
    (optimum,) = optima(plain_search(spec, [sample], {}, _start(rows, level), starts=1))
    optimum.arguments = WatchArguments.of(watches)
    with_fish = int(np.count_nonzero(rows.fish))
    concerns = [_diagnosis.too_few_counts(with_fish)] if with_fish < 20 else []
    return optimum.fit("round-the-clock", concerns)
