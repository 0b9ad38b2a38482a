"""A hint for the search: given its rate, a cohort's curve is a straight line in other coordinates.

The logistic's reciprocal and von Bertalanffy's cube root are each A + B·exp(−rate·s), with s the
share of the season gone. So a scan of the rate sees every optimum, and costs no descent.
"""

from typing import NamedTuple

import numpy as np

from ayujax.spectrum._chart import GROWTH, LEVEL, LEVELLING, SPREAD
from ayujax.spectrum._form import CohortForm, Moments
from ayujax.spectrum._law import POWERS, location, misses
from ayujax.spectrum._rows import Rows

_LOG_RATES = np.linspace(np.log(0.5), np.log(50), 10)
_MOST_STEPS = 60
_SETTLED = 1e-11  # the fall in the deviance, times the CV², that is not worth a step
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


def _polished(law: str, power: float, s: np.ndarray, data: Rows, x: np.ndarray) -> np.ndarray:
    """(groups, 3): A, B and the rate for the law's centre, by Fisher scoring from `x`.

    A step here costs a sixth of one of the search, which then has only to confirm the optimum.
    """
    x = x.copy()
    fish = data.k * data.fish
    going = np.flatnonzero(np.isfinite(x).all(axis=1))
    sums = np.stack([s, fish, data.k, data.total, data.inverses, data.logs])
    for _ in range(_MOST_STEPS):
        if not going.size:
            break
        share, weight, k, total, inverses, logs = sums[:, going] if len(going) < len(x) else sums
        A, B, rate = x[going].T[:, :, None]
        basis = np.exp(-rate * share)
        line = A + B * basis
        rows = data._replace(k=k, total=total, inverses=inverses, logs=logs)
        miss = misses(law, np.log(line) / power, rows)
        slopes = np.stack([np.ones_like(line), basis, -B * share * basis], axis=1) / line[:, None]
        weighted = slopes * weight[:, None]
        score = np.einsum("gid,gd->gi", weighted, miss * power)
        information = weighted @ slopes.swapaxes(1, 2)
        sound = np.abs(np.linalg.det(information)) > 0
        information[~sound], score[~sound] = np.eye(3), np.nan
        step = np.linalg.solve(information, score[..., None])[..., 0]
        x[going] += step
        going = going[np.einsum("gi,gi->g", step, score) > _SETTLED]
    x[going] = np.nan
    return x


def _log_cv2(law: str, centre: np.ndarray, data: Rows) -> np.ndarray:
    """Nearly that of maximum likelihood, if the fish are weighed singly."""
    power = POWERS[law]
    gap = data.logs - data.k * centre
    deviance = data.squared_logs - centre * (data.logs + gap)
    if power:
        deviance = 2 * power * (data.k * misses(law, centre, data) - gap)
    mean = np.sum(data.fish * deviance, axis=1) / data.k.sum(axis=1)
    if not power:
        return np.log(np.expm1(mean))
    inverse = mean  # of the shape a. The mean deviance is 2·(ln a − ψ(a)), here as a series
    for _ in range(6):
        inverse = mean / (1 + inverse / 6 - inverse**3 / 60 + inverse**5 / 126)
    return np.log(inverse if power > 0 else inverse / (1 - 2 * inverse))


@np.errstate(all="ignore")
def clear_starts(form: CohortForm, data: Rows) -> np.ndarray:
    """A start (groups, 5) close to the optimum. It has a NaN unless the scan shows just one."""
    x = np.zeros((len(data.k), 5))
    if form.curve not in ("logistic", "von-bertalanffy"):
        return x + np.nan
    logistic = form.curve == "logistic"
    power = -1.0 if logistic else 1 / form.power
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
    rough = np.log(A[:, None] + B[:, None] * basis) / power
    clear &= (
        np.abs(np.log(y) / power - rough).max(axis=1, where=data.k > 0, initial=0) < _LARGEST_MISS
    )
    begun = np.where(clear[:, None], np.column_stack([A, B, rate]), np.nan)
    A, B, rate = _polished(form.law, power, s, data, begun).T
    first = A + B
    last = A + B * np.exp(-rate)
    centre = np.log(A[:, None] + B[:, None] * np.exp(-rate[:, None] * s)) / power
    x[:, SPREAD] = _log_cv2(form.law, centre, data)
    of_mean_one = Moments._make([0 * A, x[:, SPREAD]])
    below_mean = location(form.law, of_mean_one, np.ones(1)).centre
    x[:, LEVEL] = np.log(last) / power - below_mean
    x[:, GROWTH] = np.log(first / last) if logistic else first / last
    x[:, LEVELLING] = rate - x[:, GROWTH] * logistic
    clear &= (B * power < 0) & (x[:, GROWTH] > 0) & (x[:, SPREAD] < 0)
    clear &= x[:, LEVELLING] > 0.3
    return np.where(clear[:, None], x, np.nan)
