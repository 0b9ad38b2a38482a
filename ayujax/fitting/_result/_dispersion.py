"""Finding which parameters of a user's likelihood are the spread of its errors.

A dispersion parameter φ enters each row's log-likelihood as a(φ)·d(θ) + c(φ), where θ stands for
the other parameters. The sigma of a normal or lognormal error is one, and so is the shape of a
gamma. Changing φ then multiplies the effect of every change in θ by one factor, which can be tested
numerically. As in a generalised linear model, an estimated dispersion calls for Student's t.
"""

import numpy as np

from ayujax.fitting._solve._search import SearchResult

_TOLERANCE = 1e-6
_MOST_VALUES = 2**22  # log-likelihoods of single rows that are held at once


def _steps(searched: SearchResult, n: float) -> np.ndarray:
    """Return a step in each coordinate that a typical row can feel, and that stays in the box."""
    (x,), (lower,), (upper,), _ = searched.best.points
    curvature = np.abs(np.diagonal(searched.best.curvature[0]))
    size = np.fmin(0.3 * np.sqrt(n / len(x) / curvature), 0.3)
    room = np.where(upper - x > x - lower, upper - x, lower - x)
    return np.sign(room) * np.minimum(size, np.abs(room) / 2)


@np.errstate(all="ignore")
def dispersions(searched: SearchResult, n: float) -> np.ndarray:
    """Mark the coordinates of a fit to one group of `n` rows that are dispersion parameters."""
    problem, (x,) = searched.problem, searched.best.points.x
    steps = _steps(searched, n)
    moves = np.vstack([0 * x, steps * np.random.default_rng(0).uniform(0.2, 1, (2, len(x)))])
    found = np.zeros(len(x), bool)
    batches = min(len(x), 1 + int(6 * len(x) * n / _MOST_VALUES))
    for tested in np.array_split(np.arange(len(x)), batches):
        own = np.eye(len(x))[tested, None, None]
        # For each tested coordinate: two values of it, by three values of all the others.
        points = x + (1 - own) * moves + own * steps * np.arange(2)[:, None, None]
        parts = range(len(problem.samples))
        terms = np.hstack([problem.row_terms(points.reshape(-1, 1, len(x)), i) for i in parts])
        terms = terms.reshape(len(tested), 2, 3, -1)
        before, after = np.moveaxis(terms[:, :, 1:] - terms[:, :, :1], 1, 0)
        products = before * after[:, ::-1]
        is_one_factor = _are_close(products[:, 0], products[:, 1])
        found[tested] = is_one_factor & ~_are_close(before[:, 0], after[:, 0])
    return found


def _are_close(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).sum(axis=1) <= _TOLERANCE * np.abs(first).sum(axis=1)
