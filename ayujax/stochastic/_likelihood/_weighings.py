"""Repeated weighings of tagged fish."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float

from ayujax._base._checks import assemble, group_numbers, namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import Column, Index, Models
from ayujax._jax._programs import compiled
from ayujax._jax._random_keys import key_words
from ayujax._math._expansion import Expansion, Point
from ayujax._math._numerics import dot
from ayujax.fitting._inference._draws import simulated
from ayujax.fitting._likelihood._base import Hints, Likelihood, Locate, Table
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import Values
from ayujax.stochastic._likelihood._filter import (
    Filtered,
    run_filter,
    score_in_mixture,
    smooth_cells,
)
from ayujax.stochastic._likelihood._quadrature import Quadrature, rule_around
from ayujax.stochastic._models._environments import NoiseCells, Steady
from ayujax.stochastic._models._growth import IndividualGrowth
from ayujax.stochastic._models._paths import PathSampler

_CELLS = 32
_OUTLYING_LOSS = 8.0  # an excess loss that chance hardly gives
_BLOCK = 32  # fish that are followed together, and fit in the cache


class FishRecords(NamedTuple):
    """The records of each fish in one row, which is padded with repeats of its last weighing."""

    ages: Float[Any, "*fish visits"]
    log_weights: Float[Any, "*fish visits"]
    seen: Bool[Any, "*fish visits"]


def _from_entry(model: IndividualGrowth, fish: FishRecords, score: Array) -> Array:
    """Return a fish's ages as (scores, visits), for each normal score of its age at entry."""
    if model.entry is None:
        return fish.ages[None]
    return model.entry._at_score(score)[:, None] + fish.ages - fish.ages[0]


def filter_fish(
    model: IndividualGrowth, fish: FishRecords, ages: Array, cells: int = _CELLS
) -> Filtered:
    """Filter one fish's weighings, supposing that they were made at these ages."""

    def noise(span: Array) -> NoiseCells:
        steady = isinstance(model.environment, Steady)
        return smooth_cells(model.environment, span, 1 if steady else cells)

    shared = 0 if model.shared is None else model.shared.at(fish.ages)[0]
    found = run_filter(model, noise, ages, fish.log_weights - shared, fish.seen)
    return found._replace(log_densities=found.log_densities - fish.seen * shared)


class AgeMixture(NamedTuple):
    """The ages that a fish may have had, on a first axis. Their masses add up to its density."""

    ages: Array
    log_mass: Array
    filtered: Filtered


def age_mixture(model: IndividualGrowth, fish: FishRecords, cells: int = _CELLS) -> AgeMixture:
    def at(model: IndividualGrowth, rule: Quadrature) -> AgeMixture:
        ages = _from_entry(model, fish, rule.score)
        each = jax.vmap(lambda ages: filter_fish(model, fish, ages, cells))(ages)
        return AgeMixture(ages, rule.log_weight + each.log_densities.sum(axis=1), each)

    if model.entry is None:
        return at(model, Quadrature(jnp.zeros(1), jnp.zeros(1)))
    constant = jax.lax.stop_gradient(model)
    return at(model, rule_around(lambda score: at(constant, Quadrature(score, 0 * score)).log_mass))


def _log_density(model: IndividualGrowth, fish: FishRecords) -> Array:
    if model.entry is None:
        return filter_fish(model, fish, fish.ages).log_densities.sum()
    return logsumexp(age_mixture(model, fish).log_mass)


def _scores(model: IndividualGrowth, rows: FishRecords) -> Array:
    def of_unknown_age(fish: FishRecords) -> Array:
        score = jnp.linspace(-5, 5, 256)  # each weighing is judged before the later ones narrow it
        each = jax.vmap(lambda ages: filter_fish(model, fish, ages))(
            _from_entry(model, fish, score)
        )
        earlier = jnp.cumsum(each.log_densities, axis=1) - each.log_densities
        return score_in_mixture(jax.nn.softmax(earlier - score[:, None] ** 2 / 2, 0), each.scores)

    if model.entry is None:
        return jax.vmap(lambda fish: filter_fish(model, fish, fish.ages).scores)(rows)
    return jax.lax.map(of_unknown_age, rows)


def _standardised_effects(model: IndividualGrowth) -> Array:
    """Return the shared effects over their spread. Half their sum of squares is their penalty."""
    return jnp.zeros(0) if model.shared is None else model.shared.effects / model.shared.spread


def _excess(losses: Array, table: Table) -> Array:
    """Return how far each fish's loss, on the log scale, exceeds what is usual for its visits."""
    fish = table.rows
    losses = losses - jnp.sum(fish.seen * fish.log_weights, axis=1)
    visits = fish.seen.sum(axis=1)
    return losses - visits * dot(table.weights, losses) / dot(table.weights, visits)


def _true_weights(model: IndividualGrowth, key: Array, ages: Array) -> Array:
    """Draw one path of true weights for each row of rising ages."""

    def of_fish(ages: Array, path: Array) -> Array:
        sampler = PathSampler(model, model._elapsed(ages), None, None)
        return sampler(key_words(key), path[None], sampler.weight)[:, 0]

    return jax.vmap(of_fish)(ages, jnp.arange(len(ages), dtype=np.uint32))


def _at_ages(model: IndividualGrowth, key: Array, histories: "Histories", at: Array) -> Array:
    """Draw the recorded weights of 16 new fish, whose ages are known."""
    ages = jnp.tile(at, (16, 1))
    of_known_age = assemble(IndividualGrowth, **vars(model) | {"entry": None})
    rows = histories.simulate(
        key, of_known_age, {}, FishRecords(ages, ages, jnp.ones_like(ages, bool))
    )
    return jnp.exp(rows.log_weights)


class Histories(Likelihood):
    """The likelihood whose independent rows are fish, each with its whole history of weighings."""

    unit = "fish"
    has_information = True

    @property
    def hints(self) -> Hints:
        return Hints(cost=10, tolerance=1e-6, block=_BLOCK, draws=200)

    def log_density(self, model: IndividualGrowth, own: Values, rows: FishRecords) -> Array:
        return jax.vmap(_log_density, (None, 0))(model, rows)

    def penalties(self, model: IndividualGrowth) -> Array:
        return jnp.square(_standardised_effects(model)) / 2

    def count(self, rows: FishRecords) -> np.ndarray:
        return rows.seen.sum(axis=1)

    def simulate(
        self, key: Array, model: IndividualGrowth, own: Values, rows: FishRecords
    ) -> FishRecords:
        """Draw new fish at the same times, with new unknown ages and shared effects if any."""
        for_entry, for_paths, for_errors, for_times = jax.random.split(key, 4)
        scores = jax.random.normal(for_entry, (len(rows.ages), 1))
        ages = jax.vmap(_from_entry, (None, 0, 0))(model, rows, scores)[:, 0]
        found = jnp.log(_true_weights(model, for_paths, ages))
        found += model.measurement * jax.random.normal(for_errors, ages.shape)
        if model.shared is not None:
            occasion = jnp.searchsorted(jnp.sort(rows.ages, axis=None), rows.ages)
            found += model.shared.spread * jax.random.normal(for_times, (ages.size,))[occasion]
        last = jnp.take_along_axis(found, self.count(rows)[:, None] - 1, axis=1)
        return rows._replace(log_weights=jnp.where(rows.seen, found, last))

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(_at_ages, models, rng, self, at)

    def residuals(self, model: IndividualGrowth, own: Values, rows: FishRecords) -> Array:
        return compiled(_scores, model, rows, effort="least")(model, rows)

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        """Expand the loss, with the outer product of the fishes' scores as its curvature.

        That of an outlying fish is too large by about its excess loss, and would stall the search,
        so it is scaled down.
        """

        def loss(x: Array, fish: FishRecords) -> Array:
            return -_log_density(locate(x)[0], fish)

        x = point.x
        of_fish = functools.partial(jax.value_and_grad(loss), x)
        losses, scores = jax.lax.map(of_fish, table.rows, batch_size=_BLOCK)
        weighted = table.weights * scores.T
        tempered = weighted / jnp.maximum(_excess(losses, table) / _OUTLYING_LOSS, 1)
        effects = _standardised_effects(locate(x)[0])
        slopes = (
            jax.jacfwd(lambda x: _standardised_effects(locate(x)[0]))(x)
            if effects.size
            else scores[:0]
        )
        return Expansion(
            jnp.sum(table.weights * losses) + jnp.sum(effects**2) / 2,
            weighted.sum(axis=1) + dot(effects, slopes),
            dot(tempered, scores) + dot(slopes.T, slopes),
        )


class NoisyHistories(Histories):
    """The same with environmental noise, where the filter's error limits the search."""

    @property
    def hints(self) -> Hints:
        return super().hints._replace(tolerance=5e-4)


def visits_of(member: np.ndarray, age: Column) -> tuple[Index, Index, np.ndarray]:
    """Put each fish's records in order of age, which may be traced.

    Returns the record at each (fish, visit), the visit of each record, and which visits are real.
    """
    xp, counts = namespace_of(age), np.bincount(member)
    order, starts = xp.lexsort((age, member)), np.cumsum(counts) - counts
    visits = np.arange(counts.max())
    index = order[starts[:, None] + np.minimum(visits, counts[:, None] - 1)]
    return index, xp.argsort(order) - starts[member], visits < counts[:, None]


def sample_of(ids: np.ndarray, age: np.ndarray, mass: np.ndarray) -> Sample:
    """Gather the records by fish, and refuse data in which too few fish were weighed again."""
    _, member = group_numbers(ids, len(age), "fish")
    index, place, seen = visits_of(member, age)
    if np.count_nonzero(np.ptp(age[index], axis=1)) < 2:
        raise InputError(
            "Fewer than two fish were weighed at more than one age. Check the id column; for "
            "fish weighed once, fit a growth curve or a cohort instead."
        )
    fish = FishRecords(age[index], np.log(mass[index]), seen)
    return Sample(Histories(), fish, np.zeros(len(index), np.intp), member, place)
