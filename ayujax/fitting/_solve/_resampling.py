"""The weights that a bootstrap gives to rows, and the quantities of its refits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import Box, Values
from ayujax.fitting._solve._covariance import linearised
from ayujax.fitting._solve._estimates import outward_step
from ayujax.fitting._solve._problem import Problem
from ayujax.fitting._solve._search import Minima


class Clusters(NamedTuple):
    """A label for each row of each sample, and what the labels stand for."""

    labels: Sequence[np.ndarray]
    unit: str


class Refits(NamedTuple):
    """The quantities of a bootstrap's refits.

    Attributes:
        unit: What was resampled, in words.
        runaway: 1 or −1 where a quantity stopped only at a limit of the search.
    """

    values: Values
    converged: np.ndarray
    unit: str
    runaway: Values = {}  # noqa: RUF012


def resampled(rng: np.random.Generator, draws: int, units: np.ndarray | int) -> np.ndarray:
    """Return how often each row is drawn. `units` labels the rows' clusters, or counts the rows."""
    if isinstance(units, np.ndarray):
        labels, member = np.unique(units, return_inverse=True)
        return resampled(rng, draws, len(labels))[:, member]
    if units < 3:
        raise InputError(f"A bootstrap cannot resample {units} units. It needs 10 or more.")
    weights = np.empty((draws, units))
    for block in np.array_split(weights, -(-weights.size // 2**15)):  # each stays in the cache
        picks = rng.integers(units, size=block.shape) + units * np.arange(len(block))[:, None]
        block[:] = np.bincount(picks.ravel(), minlength=block.size).reshape(block.shape)
    return weights


def resampled_rows(sample: Sample, rng: np.random.Generator, draws: int) -> np.ndarray:
    """Return the rows' weights in each resample, drawn as the likelihood says or at random."""
    weights = sample.likelihood.resample(sample.rows, sample.weights, rng, draws)
    if weights is not None:
        return weights
    if sample.tally is None:
        return resampled(rng, draws, len(sample))
    total = sample.tally.sum()
    return rng.multinomial(round(total), sample.tally / total, draws).astype(float)


def refits_of(
    problem: Problem,
    found: Minima,
    box: Box,
    unit: str,
    scale_of: Callable[[str], float] = lambda _: 0,
) -> Refits:
    points = found.points
    values = problem.quantities(points.x, points.group)
    signs = {name: np.zeros(len(points.x)) for name in values}
    outward = outward_step(points.point, box.take(points.group % len(box.lower)))
    if (stopped := np.flatnonzero(outward.any(axis=1))).size:
        about = linearised(problem, found.take(stopped), box)
        for name, column in signs.items():
            column[stopped] = about.runaway(name, scale_of(name))
    return Refits(values, found.converged, unit, signs)
