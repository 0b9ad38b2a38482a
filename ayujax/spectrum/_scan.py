"""A hint for the search: given its rate, a cohort's curve is a straight line in other coordinates.

The logistic's reciprocal and von Bertalanffy's cube root are each A + B·exp(−rate·s), with s the
share of the season gone. So a scan of the rate sees every optimum, and costs no descent.
"""

from typing import NamedTuple

import numpy as np

from ayujax.spectrum._chart import GROWTH, LEVEL, LEVELLING, SPREAD, log_spread
from ayujax.spectrum._form import CohortForm
from ayujax.spectrum._observation import Rows

_POWERS = {"logistic": -1.0, "von-bertalanffy": 1 / 3}
_LOG_RATES = np.linspace(np.log(0.5), np.log(50), 10)
_LARGEST_MISS = 0.4  # of a mean, relative to it, for which the line is a fair likeness


class _Lines(NamedTuple):
    """Weighted least squares on A + B·basis, for each group."""

    A: np.ndarray
    B: np.ndarray
    explained: np.ndarray


def _lines(basis: np.ndarray, y: np.ndarray, weight: np.ndarray) -> _Lines:
    """The arrays have shape (groups, dates), and each group's weights add up to 1."""

    def mean(*factors: np.ndarray) -> np.ndarray:
        return np.einsum(",".join(["gd"] * (len(factors) + 1)) + "->g", weight, *factors)

    centre, level = mean(basis), mean(y)
    covariance = mean(basis, y) - centre * level
    slope = covariance / (mean(basis, basis) - centre**2)
    return _Lines(level - slope * centre, slope, slope * covariance)


@np.errstate(all="ignore")
def clear_starts(form: CohortForm, data: Rows) -> np.ndarray:
    """A start (groups, 5) close to the optimum. It has a NaN unless the scan shows just one."""
    x = np.zeros((len(data.k), 5))
    if form.curve not in _POWERS:
        return x + np.nan
    power = _POWERS[form.curve]
    logistic = form.curve == "logistic"
    origin = form.extent.first[:, None] * logistic
    s = (data.time - origin) / (form.extent.last[:, None] - origin)
    y = np.where(data.k > 0, data.mean, 1) ** power
    weight = data.k * data.fish / y**2
    weight /= weight.sum(axis=1, keepdims=True)
    scan = np.array([_lines(np.exp(-r * s), y, weight).explained for r in np.exp(_LOG_RATES)])
    peaks = (scan[1:-1] > scan[:-2]) & (scan[1:-1] >= scan[2:])
    clear = (peaks.sum(axis=0) == 1) & (scan[0] < scan[1]) & (scan[-1] < scan[-2])
    best = 1 + peaks.argmax(axis=0)
    before, at, after = (np.take_along_axis(scan, best[None] + i, 0)[0] for i in (-1, 0, 1))
    shift = (before - after) / (before - 2 * at + after) / 2  # to the top of the parabola
    rate = np.exp(_LOG_RATES[best] + shift * (_LOG_RATES[1] - _LOG_RATES[0]))
    basis = np.exp(-rate[:, None] * s)
    A, B, _ = _lines(basis, y, weight)
    first, last = A + B, A + B * np.exp(-rate)
    log_means = np.log(A[:, None] + B[:, None] * basis) / power
    x[:, LEVEL] = np.log(last) / power
    x[:, GROWTH] = np.log(first / last) if logistic else first / last
    x[:, LEVELLING] = rate - x[:, GROWTH] * logistic
    x[:, SPREAD] = log_spread(data, log_means)
    misses = np.where(data.k > 0, np.abs(np.log(y) / power - log_means), 0).max(axis=1)
    clear &= (misses < _LARGEST_MISS) & (B * power < 0) & (x[:, GROWTH] > 0)
    clear &= x[:, LEVELLING] > 0.3
    return np.where(clear[:, None], x, np.nan)
