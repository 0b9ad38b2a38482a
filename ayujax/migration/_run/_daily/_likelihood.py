"""The parameters of the model of whole days, and the likelihood of a season's counts."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ayujax._base._checks import assemble, namespace_of, on_host
from ayujax._base._types import ByGroup, Models
from ayujax._jax._programs import quick_program
from ayujax._jax._random_keys import key_of
from ayujax._jax._tricks._one_kernel import as_one_kernel_on_cpu
from ayujax._math._differences import with_slopes
from ayujax._math._expansion import Expansion, Point
from ayujax._math._numerics import dot
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._base import Hints, Likelihood, Locate, Table
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Values, positive
from ayujax.migration._run._daily._filter import BLOCK, DayRows, Filtered, filtered
from ayujax.migration._run._daily._model import NODES, WEIGHTS, DailyPassage
from ayujax.migration._run._likelihood import poisson

_TYPICAL = {
    "rise": 12,
    "fall": 12,
    "background": 1e-3,
    "scatter": 0.8,
    "memory": 72,
    "jitter": 0.25,
}
_LOGISTIC = 1.6  # the slope of the logistic function that is nearest to the curve's integral
_LATE = 2.0  # the power of the share of the curve that was counted, in the penalty


def penalised(model: DailyPassage) -> Float[Any, " 9"]:
    """Return the numbers that have a normal penalty. The first three are the run's timing."""
    xp = namespace_of(model.peak)
    logged = [model.rise, model.fall / model.rise, model.height, model.background]
    logged += [model.scatter, model.memory, model.jitter]
    return xp.stack([model.peak, *map(xp.log, logged), xp.arctanh(model.tail)])


def weak_prior(counted: np.ndarray, height: float) -> Float[np.ndarray, "2 9"]:
    """Return the means and standard deviations of `penalised`, for a season that stands alone."""
    laws = {
        "peak": (counted.mean(), max(np.ptp(counted), _TYPICAL["rise"])),
        "rise": (np.log(_TYPICAL["rise"]), 0.7),
        "fall/rise": (0, 0.4),
        "height": (np.log(height), 3),
        "background": (np.log(_TYPICAL["background"]), 2.5),
        "scatter": (np.log(_TYPICAL["scatter"]), 1),
        "memory": (np.log(_TYPICAL["memory"]), 1),
        "jitter": (np.log(_TYPICAL["jitter"]), 0.7),
        "tail": (0, 0.2),
    }
    return np.transpose(list(laws.values()))


def _penalty_scores(model: DailyPassage) -> Array:
    """Return the numbers whose squares add up to twice the penalty.

    The last two favour a curve that lies within the counted dates, since a crew usually counts
    most of a run. Without them, counts that stop early could be the foot of a run of any size.
    """
    inside = jnp.array([1, -1], model.peak.dtype) * (model.peak - model.counted)
    inside /= jnp.stack([model.rise, model.fall])
    ends = jnp.sqrt(2 * _LATE * jax.nn.softplus(-_LOGISTIC * inside) + 1e-12)
    return jnp.append((penalised(model) - model.prior[0]) / model.prior[1], ends)


class DailySpec(ModelSpec):
    """The parameters of a `DailyPassage`, with typical values that are scaled to the counts."""

    counted: Float[Any, "*groups 2"]
    prior: Float[Any, "*groups 2 9"]
    spreads: Float[Any, "*groups covariates"]
    covariates: tuple[str, ...] = eqx.field(static=True)

    @property
    def cost(self) -> int:
        return 10_000  # a loop over the rows is worth optimising at any size

    def parameters(self) -> Sequence[Parameter]:
        def free(name: str, typical: ByGroup, scale: ByGroup) -> Parameter:
            prior = Prior("Normal", typical, 100 * scale)
            return Parameter(name, typical=typical, scale=scale, prior=prior)

        return [
            positive("height", 100, 10),
            free("peak", self.prior[..., 0, 0], 8),
            *(positive(name, typical, 10) for name, typical in _TYPICAL.items()),
            Parameter("tail", -1, 1, typical=0, prior=Prior("Uniform", -1, 1)),
            *(
                free(f"rate:{name}", 0, 1 / self.spreads[..., i])
                for i, name in enumerate(self.covariates)
            ),
        ]

    def build(self, quantities: Values) -> DailyPassage:
        own = {name: quantities[name] for name in ("height", "peak", *_TYPICAL, "tail")}
        tail = own["tail"]
        xp = jnp if isinstance(tail, Array) else np
        slopes = [quantities[f"rate:{name}"] for name in self.covariates]
        return assemble(
            DailyPassage,
            slopes=xp.stack([tail, *slopes], axis=-1)[..., 1:],
            counted=self.counted.reshape(2) * xp.ones_like(tail)[..., None],
            prior=self.prior.reshape(2, -1) * xp.ones_like(tail)[..., None, None],
            **own,
        )

    def covering(self, others: Sequence[Self]) -> Self:
        return self


class DailyLikelihood(Likelihood):
    """The likelihood of each count given the counts before it. A row is one count."""

    unit = "days"
    has_information = True

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-3, block=BLOCK, draws=200)

    def log_density(self, model: DailyPassage, own: Values, rows: DayRows) -> Array:
        return filtered(model, rows).log_density

    def penalties(self, model: DailyPassage) -> Array:
        return _penalty_scores(model) ** 2 / 2

    def regularisation(self, model: DailyPassage) -> Array:
        return (on_host(quick_program(_penalty_scores)(model)) ** 2).sum() / 2

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        """Expand the loss, with the outer products of the counts' scores as their information."""

        def terms(x: Array) -> tuple[Array, Array]:
            model, _ = locate(x)
            return filtered(model, table.rows).log_density, _penalty_scores(model)

        linearised = as_one_kernel_on_cpu(lambda point: with_slopes(terms, point))
        (densities, scores), (slopes, score_slopes) = linearised(point)
        weighted = slopes.T * table.weights
        return Expansion(
            jnp.sum(scores**2) / 2 - dot(table.weights, densities),
            dot(scores, score_slopes) - weighted.sum(axis=1),
            dot(score_slopes.T, score_slopes) + dot(weighted, slopes),
        )

    def simulate(self, key: Array, model: DailyPassage, own: Values, rows: DayRows) -> DayRows:
        def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            persistence, shock = step
            x = persistence * x + jnp.sqrt(1 - persistence**2) * shock
            return x, x

        first, second = jax.random.split(key)
        persistence = rows.persistence(model.memory)
        shocks, noise = jax.random.normal(first, (2, len(persistence)), persistence.dtype)
        _, x = lax.scan(advance, shocks[0], (persistence, shocks))
        pulse = model._tilt(model.scatter * (x + model.jitter * noise))
        rate = jnp.exp(model._log_curve(rows.day, rows.covariates) + pulse)
        return rows._replace(fish=poisson(second, rows.effort * rate))

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(_one_day, models, rng, at)[:, None] / 24

    def residuals(self, model: DailyPassage, own: Values, rows: DayRows) -> np.ndarray:
        from scipy import special

        count = len(rows.fish)
        found = Filtered(*(np.asarray(part)[:count] for part in _filtered(model, rows.padded())))
        lower, upper = (_chance_below(rows.fish + more, model, found, rows) for more in (0, 1))
        place = lower + np.random.default_rng(0).uniform(size=count) * (upper - lower)
        return special.ndtri(np.clip(place, 1e-15, 1 - 1e-15))


_filtered = quick_program(filtered)


def _chance_below(
    fish: np.ndarray, model: DailyPassage, found: Filtered, rows: DayRows
) -> np.ndarray:
    """Return the forecast's chance that each count is below a number of fish.

    That is the chance that a gamma variable of that shape exceeds the count's mean. The quadrature
    is over whichever of the two varies less.
    """
    from scipy import special

    log_curve, tilt = found.log_curve + np.log(rows.effort), model._tilt
    std = np.sqrt(found.forecast_variance + (model.scatter * model.jitter) ** 2)
    shape, nodes = np.maximum(fish, 0.01), NODES[:, None]
    by_mean = special.gammaincc(shape, np.exp(log_curve + tilt(found.forecast + std * nodes)))
    gamma = special.gammaincinv(shape, special.ndtr(nodes)) + 1e-300
    by_gamma = special.ndtr((tilt.inverse(np.log(gamma) - log_curve) - found.forecast) / std)
    return (fish > 0) * (WEIGHTS @ np.where(std**2 * shape < 1, by_mean, by_gamma))


def _one_day(model: DailyPassage, key: Array, day: Array) -> Array:
    """Draw the fish of one day around each of these times, with x from its stationary law."""
    first, second = jax.random.split(key_of(key))
    pulse = model._tilt(model._tilt.scale * jax.random.normal(first, day.shape))
    return poisson(second, jnp.exp(model._log_curve(day, None) + pulse))
