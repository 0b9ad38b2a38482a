"""Standard errors for rows that are not a random sample: drawn by quota, or alike in clusters."""

from typing import NamedTuple

import numpy as np

from ayujax.fitting._likelihood._sample import select
from ayujax.fitting._solve._estimates import Root, root_of
from ayujax.fitting._solve._search import SearchResult

_STEP = 1e-5


class Design(NamedTuple):
    """For each group, a root of the coordinates' covariance, and its degrees of freedom.

    Wald intervals follow from these, and a profile is widened as much as its standard error is.
    """

    root: Root
    freedom: np.ndarray


def scores(searched: SearchResult, part: int) -> np.ndarray:
    """(rows, coordinates): the slopes of each row's log-likelihood at its group's optimum."""
    points = searched.best.points
    shifts = _STEP * np.eye(points.x.shape[1])[:, None] * points.interior
    terms = searched.problem.row_terms(points.x + np.vstack([shifts, -shifts]), part)
    return np.subtract(*np.split(terms, 2)).T / (2 * _STEP)


@np.errstate(invalid="ignore")
def sandwich(searched: SearchResult) -> Design:
    groups, size = searched.best.points.x.shape
    variance = np.zeros((groups, size, size))
    freedom = np.full(groups, np.inf)
    for part, sample in enumerate(searched.problem.samples):
        slopes = scores(searched, part)
        for group in range(groups):
            own = sample.rows_of(group)
            found, left = sample.likelihood.score_variance(
                slopes[own], select(sample.rows, own), sample.weights[own]
            )
            variance[group] += found
            freedom[group] = min(freedom[group], left)
    root = root_of(searched, np.ones(groups), np.full(groups, np.inf))
    # In units of the plain errors this is near the identity, and so is well conditioned.
    ratio = root.swapaxes(1, 2) @ variance @ root
    sound = np.isfinite(ratio).all(axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(sound, ratio, np.eye(size)))
    return Design(root @ (vectors * np.sqrt(values.clip(0))[:, None]), freedom)
