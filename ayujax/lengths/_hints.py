"""Hints for the search, whose likelihood has many modes: a grid, and then short descents."""

import dataclasses

import numpy as np

from ayujax.fitting._parameters._links import plain_box
from ayujax.fitting._parameters._spec import Box, Values
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import Points, best_of_each, coarse_pass
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._likelihood import DateRows
from ayujax.lengths._model import EARLIER

_RATES = np.geomspace(0.08, 6, 20)
_BIRTHS = 6
_BANDS = 10  # of K, in each of which the best two points of the grid descend
_MODES = 5
_MOST_DATES = 40  # beyond which the scouts see the dates pooled by month
LINF, RATE, BIRTH = range(3)
_YEAR = 2  # in the coordinate of birth
_RECRUITS = 11  # the first coordinate of recruitment


def box_of(problem: SeparateProblem, start: Values) -> tuple[Box, np.ndarray]:
    return plain_box(problem.spec.parameters(), start, problem.fixed, 1)


def _points(problem: SeparateProblem, starts: list[Values]) -> Points:
    box, _ = box_of(problem, {})
    x = np.stack([box_of(problem, start)[1] for start in starts], axis=1)
    return Points.within(x, box.lower, box.upper)


def _grid(problem: SeparateProblem, data: Histograms) -> Points:
    """Return a grid of starts in K, Linf and the time of birth.

    Each has Beverton and Holt's estimate of mortality, from the fish above the commonest length.
    """
    fish = data.counts.sum(axis=0)[:-1]
    peak = min(data.middles[fish.argmax()], data.quantile(0.6))
    above = data.middles[:-1] >= peak
    mean = np.average(data.middles[:-1][above], weights=fish[above]) + data.width / 4
    selection = {"L50": data.quantile(0.08), "cv": 0.07}
    beyond = np.array([1.1, 1.6] if data.has_plus_group else [0.95, 1.25])
    curves = [
        {"Linf": Linf, "K": K, "Z": K * np.clip((Linf - mean) / (mean - peak), 0.5, 8)}
        for K in _RATES
        for Linf in data.quantile(0.995) * beyond
    ]
    points = _points(problem, [curve | selection for curve in curves])
    x = np.repeat(points.x, _BIRTHS, axis=0)
    x[:, BIRTH] = np.tile(_YEAR * np.arange(_BIRTHS) / _BIRTHS, len(curves))
    return Points.within(x[None], points.lower[:1], points.upper[:1])


def _by_month(problem: SeparateProblem) -> SeparateProblem:
    """Pool the dates by month, laying every year over one, with all classes equally strong."""
    (sample,) = problem.samples
    rows = sample.rows
    _, month = np.unique(np.floor(12 * rows.phase), return_inverse=True)
    member = np.eye(month.max() + 1)[month].T
    fish = rows.weighted.sum(axis=1)
    phase = member @ (fish * rows.phase) / (member @ fish)
    pooled = DateRows(np.full(len(phase), -2.0 * EARLIER), phase, member @ rows.weighted)
    sample = dataclasses.replace(sample, rows=pooled, group=np.zeros(len(phase), np.intp))
    return dataclasses.replace(problem, samples=(sample,))


def within_the_year(points: Points) -> np.ndarray:
    """Return the same points with births from 0 to 1, and the classes renumbered to match."""
    x = points.x.copy()
    if points.lower[0, BIRTH] == points.upper[0, BIRTH]:
        return x
    for row in x:
        years = int(row[BIRTH] // _YEAR)
        row[BIRTH] -= _YEAR * years
        row[_RECRUITS:] = np.roll(row[_RECRUITS:], years)
    return x


def same_mode(x: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell whether each of the other points is on the same mode as x, in K and time of birth."""
    gap = ((others[:, BIRTH] - x[BIRTH]) / _YEAR + 0.5) % 1 - 0.5
    return (np.abs(others[:, RATE] - x[RATE]) < 0.12) & (np.abs(gap) < 0.1)


def modes(problem: SeparateProblem, data: Histograms) -> np.ndarray:
    """Return rough coordinates of the best few distinct modes of the likelihood."""
    if len(data.time) > _MOST_DATES:
        problem = _by_month(problem)
    grid = _grid(problem, data)
    loss = coarse_pass(problem, grid).loss
    band = np.arange(len(loss)) * _BANDS // len(loss)
    found = coarse_pass(
        problem, grid.take(best_of_each(loss, band, 2)), iterations=20, tolerance=0.01
    )
    order = np.argsort(found.loss)
    x = within_the_year(found.points)[order]
    # A gap that no likeness of fish within dates could excuse.
    hopeless = 50 + problem.samples[0].rows.weighted.sum(axis=1).mean() / 2
    x = x[found.loss[order] <= found.loss.min() + hopeless]
    return x[[not same_mode(x[i], x[:i]).any() for i in range(len(x))]][:_MODES]


def for_one_cohort(problem: SeparateProblem, data: Histograms) -> np.ndarray:
    """Return starts whose curves pass through the mean length of the first date."""
    first = np.average(data.middles, weights=data.counts[0])
    last = max(np.average(data.middles, weights=data.counts[-1]), 1.05 * first)
    span = max(np.ptp(data.time), 0.05)
    starts: list[Values] = []
    for Linf in last * np.array([1.05, 1.3, 2.5]):
        K = np.log((Linf - first) / (Linf - last)) / span
        birth = data.time[0] - data.year + np.log1p(-first / Linf) / K
        starts.append({"Linf": Linf, "K": K, "birth": birth, "cv": 0.12})
    return _points(problem, starts).x
