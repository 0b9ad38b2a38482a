"""Each date's fish as a multinomial sample of the catch."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._base._types import Column
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._jax._tricks._elementary import fast_log, polynomial
from ayujax._math._expansion import Expansion, Point
from ayujax._math._numerics import dot
from ayujax.fitting._likelihood._base import Hints, Likelihood, Locate, Table
from ayujax.fitting._likelihood._design import AtOptimum, Design
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import Values
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._jackknife import jackknife, shortfall
from ayujax.lengths._model import TINY, ClassMixture, Components, YearClasses
from ayujax.lengths._model_error import EXACT_UP_TO, shares_of_other_stocks

MOST_FISH = 1000  # that one date counts for, so that no great haul outweighs the others
RECRUITMENT_SD = 0.6


def _mills_series() -> list[Any]:
    """Fit the normal tail, divided by exp(−z²/2), as a polynomial in 3/(3 + |z|)."""
    z = np.linspace(0, 8, 200)
    ratio = [math.erfc(each / math.sqrt(2)) / 2 * math.exp(each**2 / 2) for each in z]
    return np.polynomial.Polynomial.fit(3 / (3 + z), ratio, 11).convert().coef.tolist()


_MILLS = _mills_series()


def _centred_cdf(z: Array, bell: Array) -> Array:
    """Return Φ(z) − 1/2 from `bell` = exp(−z²/2), in a tenth of the error function's time."""
    return jnp.sign(z) * (0.5 - bell * polynomial(_MILLS, 3 / (3 + jnp.abs(z))))


class DateRows(NamedTuple):
    year: Column  # since the first
    phase: Column
    counts: Float[Any, "*dates bins"]

    @property
    def weighted(self) -> Any:
        fish = self.counts.sum(axis=-1, keepdims=True)
        return self.counts * (MOST_FISH / fish.clip(min=MOST_FISH))


class _Parts(NamedTuple):
    """All that the loss needs of a model. None has both an axis of classes and one of bins."""

    components: Components
    selection: Array
    strays: Array | float
    pulls: Array


class MultinomialCatches(Likelihood):
    """The loss has weak penalties too, so that what the data cannot see stays finite."""

    edges: Float[Any, " edges"]  # padded with empty bins, before the open one
    top: Float[Any, ""]  # the length at which that starts

    unit = "dates"
    has_information = True
    by_row = False
    objection = (
        "The fish of one date are alike, so this likelihood would overstate what they tell. "
        "Use intervals or the bootstrap, and lengths.fit(fixed=...) to hold a parameter."
    )

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-5, block=4, draws=200)

    @property
    def _uniform_share(self) -> Array:
        return 1 / jnp.sum(jnp.diff(self.edges) > 0)

    def _chances(self, model: ClassMixture, rows: DateRows) -> Float[Array, "dates bins"]:
        shares = model.catch(rows.year, rows.phase, self.edges).sum(axis=1)
        return shares + model.strays * (self._uniform_share - shares)

    def log_density(self, model: ClassMixture, own: Values, rows: DateRows) -> Array:
        return jnp.sum(rows.weighted * jnp.log(self._chances(model, rows)), axis=1)

    def _penalty_residuals(self, model: ClassMixture) -> Array:
        """Return the residuals of the penalty, which is half the sum of their squares."""
        reach = self.top - self.edges[0]
        pulls = [
            model.season_cos / 0.7,
            model.season_sin / 0.7,
            jnp.maximum(model.season_cos**2 + model.season_sin**2 - 1, 0) / 0.05,
            jnp.log(model.strays / 1e-3),
            jnp.log(model.cv / 0.08),
            jnp.log(model.birth_spread / 0.08),
            jnp.log(model.Z) / 2,
            2 * (model.L50 - self.edges[0]) / reach,
            jnp.log(10 * model.selection_width / reach),
        ]
        return jnp.append(jnp.stack(pulls), model.recruitment / RECRUITMENT_SD)

    def penalties(self, model: ClassMixture) -> Array:
        return self._penalty_residuals(model) ** 2 / 2

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        """Expand the loss with the expected information.

        The chain rule through the bins is written as a matrix product.
        """
        x, rows = point.x, table.rows

        def parts(x: Array) -> tuple[_Parts, _Parts]:
            model = fusion_barrier(locate(x)[0])
            components = model.components(rows.year, rows.phase)
            selection = model.selection(self.edges)
            found = fusion_barrier(
                _Parts(components, selection, model.strays, self._penalty_residuals(model))
            )
            return found, found

        slopes, (components, selection, strays, pulls) = jax.jacfwd(parts, has_aux=True)(x)
        weight, mean, sd = (part[..., None] for part in components)
        z = fusion_barrier((self.edges - mean) * fusion_barrier(1 / sd))
        bell = fusion_barrier(jnp.exp(-jnp.minimum(z * z, 200) / 2))
        density = bell * fusion_barrier(weight / (sd * math.sqrt(math.tau)))
        within = jnp.diff(fusion_barrier(_centred_cdf(z, bell)))
        by_part = fusion_barrier(jnp.hstack([within, -jnp.diff(density), -jnp.diff(z * density)]))
        present = dot(components.weight[:, None], by_part[:, : within.shape[1]])[:, 0]
        change = dot(jnp.hstack(slopes.components).swapaxes(1, 2), by_part)
        change = fusion_barrier(selection * change + present[:, None] * slopes.selection.T)
        total = jnp.sum(selection * present, axis=1, keepdims=True) + TINY
        shares = fusion_barrier(selection * present / total)
        change = (change - shares[:, None] * change.sum(axis=2, keepdims=True)) / total[:, None]
        change = (1 - strays) * change + slopes.strays[:, None] * (
            self._uniform_share - shares[:, None]
        )
        chance = shares + strays * (self._uniform_share - shares)
        relative = fusion_barrier((change / chance[:, None]).swapaxes(0, 1).reshape(len(x), -1))
        counts = table.weights[:, None] * rows.weighted
        expected = counts.sum(axis=1, keepdims=True) * chance
        return Expansion(
            jnp.sum(pulls**2) / 2 - jnp.sum(counts * fast_log(chance)),
            dot(pulls, slopes.pulls) - dot(relative, counts.ravel()),
            dot(slopes.pulls.T, slopes.pulls) + dot(relative * expected.ravel(), relative.T),
        )

    @property
    def at_random(self) -> bool:
        return False

    def score_variance(self, at: AtOptimum) -> tuple[Array, Array, Array]:
        (chance, pulls), (change, pulled) = at.by_row(
            lambda _, model, own, rows: (self._chances(model, rows), self._penalty_residuals(model))
        )
        counts = at.table.weights[:, None] * at.table.rows.weighted
        fish, relative = counts.sum(axis=1), change / chance[..., None]
        gradients = -dot(counts[:, None], relative)[:, 0]
        curvatures = fish[:, None, None] * dot(relative.swapaxes(1, 2), change)
        penalty = dot(pulls, pulled), dot(pulled.T, pulled)
        variance, freedom, effect = jackknife(fish, gradients, curvatures, penalty)
        # One Newton step gives the shift in the estimates, had the catch been of another stock.
        missed = at.evaluate(lambda _, model, own, rows: self._missed(model, rows), at.point.x)
        shifts = jnp.sum((fish[:, None] * missed)[..., None] * relative, axis=(1, 2))
        other_faults = curvatures.sum(axis=0) * fish.sum() / EXACT_UP_TO
        return variance + dot(shifts.T, shifts) + other_faults, freedom, effect

    def _missed(self, model: ClassMixture, rows: DateRows) -> Float[Array, "2 dates bins"]:
        """Return how each bin's chance would change in each of the stocks that the model is not."""
        place = rows.year, rows.phase, self.edges
        change = shares_of_other_stocks(model, *place) - model.catch(*place).sum(axis=1)
        return (1 - model.strays) * change

    def missed_variance(self, refits: np.ndarray, design: Design) -> np.ndarray | None:
        """Return the covariance that the bootstrap misses.

        Reweighting a few dates cannot move the fit in every direction, and moves no penalty.
        """
        return shortfall(refits, design) if len(refits) > 1 else None

    def count(self, rows: DateRows) -> np.ndarray:
        return rows.counts.sum(axis=1)

    def resample(
        self, rows: DateRows, tally: np.ndarray, rng: np.random.Generator, draws: int
    ) -> np.ndarray:
        """Draw Dirichlet weights for the dates, which unlike whole copies lose no year class."""
        return len(tally) * rng.dirichlet(np.ones(len(tally)), draws)

    def curve(self, model: YearClasses, at: Array) -> Array:
        return model(at)


class DirichletCatches(MultinomialCatches):
    """Catches that can be drawn, since the fit has measured what `YearClasses` does not hold."""

    strays: Float[Any, ""]
    correlation: Float[Any, ""]  # the correlation between two fish of one date

    def simulate(self, key: Array, model: YearClasses, own: Values, rows: DateRows) -> DateRows:
        """Draw Dirichlet-multinomial counts, with as many fish on each date as were measured."""
        for_shares, for_fish = jax.random.split(key)
        chance = self._chances(model._mixture._replace(strays=self.strays), rows)
        drawn = jax.random.loggamma(for_shares, chance * (1 / self.correlation - 1))
        shares = jax.nn.softmax(jnp.where(jnp.diff(self.edges) > 0, drawn, -jnp.inf))
        fish = jnp.maximum(rows.counts.sum(axis=1).round(), 1)
        return rows._replace(counts=jax.random.multinomial(for_fish, fish, shares))


def correlation_within_dates(data: Histograms, effect: float) -> float:
    """Return the correlation within dates that gives the weighted counts this design effect."""
    fish = data.counts.sum(axis=1)
    counted = np.minimum(fish, MOST_FISH)
    plain, rise = (np.average(counted / fish * n, weights=counted) for n in (1, fish - 1))
    return float(np.clip((effect - plain) / max(rise, 1e-9), 1e-6, 0.5))


def open_edges(data: Histograms) -> np.ndarray:
    return np.append(data.edges, 1e3 * data.edges[-1])


def padded_bins(data: Histograms) -> np.ndarray:
    """Return the place of each bin among padded ones, with which data sets share a program."""
    bins = len(data.edges)
    return np.append(np.arange(bins - 1), bins - 1 + -bins % 16)


def sample_of(data: Histograms) -> Sample:
    last = len(data.edges) - 1
    padding = np.full(padded_bins(data)[-1] - last, last)
    edges = np.insert(open_edges(data), padding, data.edges[-1])
    counts = np.insert(data.counts, padding, 0, axis=1)
    rows = DateRows(np.floor(data.time) - data.year, data.time % 1, counts)
    return Sample(
        MultinomialCatches(edges, np.array(data.edges[-1])), rows, np.zeros(len(counts), np.intp)
    )
