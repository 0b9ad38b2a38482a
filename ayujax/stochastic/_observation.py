"""Repeated weighings of tagged fish."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ayujax._checks import group_numbers
from ayujax._errors import InputError
from ayujax._programs import program
from ayujax._types import Models
from ayujax.fitting._draws import simulated
from ayujax.fitting._form import Values
from ayujax.fitting._observation import Expansion, Locate, Observation, Table
from ayujax.fitting._sample import Sample
from ayujax.stochastic._environments import Cells, Steady
from ayujax.stochastic._filter import Followed, follow, smooth_cells
from ayujax.stochastic._model import IndividualGrowth
from ayujax.stochastic._paths import sample_paths

_CELLS = 32


class Fish(NamedTuple):
    """One row per fish, padded with repeats of its last weighing."""

    ages: Float[Any, "*fish visits"]
    log_weights: Float[Any, "*fish visits"]
    seen: Bool[Any, "*fish visits"]


def followed(model: IndividualGrowth, fish: Fish) -> Followed:
    """One fish, through its weighings."""
    cells = 1 if isinstance(model.environment, Steady) else _CELLS

    def noise(span: Array) -> Cells:
        return smooth_cells(model.environment, span, cells)

    return follow(model, noise, *fish)


@program
def _scores(model: IndividualGrowth, fish: Fish) -> Array:
    return jax.vmap(followed, (None, 0))(model, fish).scores


def _sample(model: IndividualGrowth, key: Array, at: Array) -> Array:
    return sample_paths(model, at, key=key, paths=16)


class Histories(Observation):
    unit = "fish"
    draws = 200
    tolerance = 1e-6

    def log_likelihood(self, model: IndividualGrowth, own: Values, rows: Fish) -> Array:
        return jax.vmap(followed, (None, 0))(model, rows).log_density

    def count(self, rows: Fish) -> np.ndarray:
        return rows.seen.sum(axis=1)

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        true = simulated(_sample, models, rng, at)
        return true * np.exp(models.measurement[:, None, None] * rng.normal(size=true.shape))

    def residuals(self, model: IndividualGrowth, own: Values, rows: Fish) -> Array:
        return _scores(model, rows)

    def width(self, rows: int) -> int:
        return rows + -rows % 32

    def lanes(self, width: int) -> int:
        return max(1, 32 // width)

    def expand(self, locate: Locate, x: Array, table: Table) -> Expansion:
        """With the outer product of the fishes' scores as its curvature."""

        def loss(x: Array, fish: Fish) -> Array:
            return -followed(locate(x)[0], fish).log_density

        losses, scores = jax.vmap(jax.value_and_grad(loss), (None, 0))(x, table.rows)
        weighted = table.copies * scores.T
        curvature = jnp.matmul(weighted, scores, precision="highest")
        return Expansion(jnp.sum(table.copies * losses), weighted.sum(axis=1), curvature)


def sample_of(ids: np.ndarray, age: np.ndarray, mass: np.ndarray) -> Sample:
    _, member = group_numbers(ids, len(age), "fish")
    order = np.lexsort((age, member))
    counts = np.bincount(member)
    starts = np.cumsum(counts) - counts
    visits = np.arange(counts.max())
    index = order[starts[:, None] + np.minimum(visits, counts[:, None] - 1)]
    if np.count_nonzero(np.ptp(age[index], axis=1)) < 2:
        raise InputError(
            "Fewer than two fish were weighed at more than one age. Check the id column; for "
            "fish weighed once, fit a growth curve or a cohort instead."
        )
    place = np.argsort(order) - starts[member]
    fish = Fish(age[index], np.log(mass[index]), visits < counts[:, None])
    return Sample(Histories(), fish, np.zeros(len(counts), np.intp), member, place)
