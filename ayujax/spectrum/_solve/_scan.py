"""A hint for the search: given its rate, a cohort's curve is a straight line in other coordinates.

The logistic's reciprocal and von Bertalanffy's cube root are each A + B·exp(−rate·s), with s the
share of the season gone. So a scan of the rate sees every optimum, and costs no descent.
"""

from typing import NamedTuple

import numpy as np

from ayujax.spectrum._likelihood._law import POWERS, deviances, location
from ayujax.spectrum._models._parameters import CohortSpec, LogMoments
from ayujax.spectrum._prepare._rows import SizeSums
from ayujax.spectrum._solve._hints import GROWTH, LEVEL, LEVELLING, SPREAD

_LOG_RATES = np.linspace(np.log(0.5), np.log(50), 10)
_LARGEST_RESIDUAL = 0.4  # of a mean, relative to it, for which the line is a fair likeness


class _Lines(NamedTuple):
    """Each group's weighted least-squares line A + B·basis, and the variance that it explains."""

    A: np.ndarray
    B: np.ndarray
    explained: np.ndarray


def _lines(basis: np.ndarray, y: np.ndarray, weight: np.ndarray) -> _Lines:
    """Regress y on a basis. The arrays are (groups, dates), and a group's weights add up to 1."""

    def mean(*factors: np.ndarray) -> np.ndarray:
        return np.einsum(",".join(["gd"] * (len(factors) + 1)) + "->g", weight, *factors)

    centre, level = mean(basis), mean(y)
    covariance = mean(basis, y) - centre * level
    slope = covariance / (mean(basis, basis) - centre**2)
    return _Lines(level - slope * centre, slope, slope * covariance)


def _log_cv2(law: str, centre: np.ndarray, data: SizeSums) -> np.ndarray:
    """Return ln CV² about a curve. For single fish it is nearly that of maximum likelihood."""
    power = POWERS[law]
    mean = np.sum(data.fish * deviances(law, centre, data), axis=1) / data.k.sum(axis=1)
    if not power:
        return np.log(np.expm1(mean))
    inverse = mean  # of the shape a. The mean deviance is 2·(ln a − ψ(a)), here as a series
    for _ in range(6):
        inverse = mean / (1 + inverse / 6 - inverse**3 / 60 + inverse**5 / 126)
    return np.log(inverse if power > 0 else inverse / (1 - 2 * inverse))


@np.errstate(all="ignore")
def unimodal_starts(spec: CohortSpec, data: SizeSums) -> np.ndarray:
    """Return a start near each group's optimum, or NaN unless the scan shows just one optimum."""
    x = np.zeros((len(data.k), 5))
    if spec.curve not in ("logistic", "von-bertalanffy"):
        return x + np.nan
    logistic = spec.curve == "logistic"
    power = -1.0 if logistic else 1 / spec.power
    origin = spec.extent.first[:, None] * logistic
    s = (data.time - origin) / (spec.extent.last[:, None] - origin)
    y = np.where(data.k > 0, data.mean, 1) ** power
    weight = data.k * data.fish / y**2
    weight /= weight.sum(axis=1, keepdims=True)
    scan = np.array([_lines(np.exp(-r * s), y, weight).explained for r in np.exp(_LOG_RATES)])
    peaks = (scan[1:-1] > scan[:-2]) & (scan[1:-1] >= scan[2:])
    unimodal = (peaks.sum(axis=0) == 1) & (scan[0] < scan[1]) & (scan[-1] < scan[-2])
    best = 1 + peaks.argmax(axis=0)
    before, at, after = (np.take_along_axis(scan, best[None] + i, 0)[0] for i in (-1, 0, 1))
    shift = (before - after) / (before - 2 * at + after) / 2  # to the top of the parabola
    rate = np.exp(_LOG_RATES[best] + shift * (_LOG_RATES[1] - _LOG_RATES[0]))
    basis = np.exp(-rate[:, None] * s)
    A, B, _ = _lines(basis, y, weight)
    centre = np.log(A[:, None] + B[:, None] * basis) / power
    unimodal &= (
        np.abs(np.log(y) / power - centre).max(axis=1, where=data.k > 0, initial=0)
        < _LARGEST_RESIDUAL
    )
    first = A + B
    last = A + B * np.exp(-rate)
    x[:, SPREAD] = _log_cv2(spec.law, centre, data)
    of_mean_one = LogMoments._make([0 * A, x[:, SPREAD]])
    below_mean = location(spec.law, of_mean_one, np.ones(1)).centre
    x[:, LEVEL] = np.log(last) / power - below_mean
    x[:, GROWTH] = np.log(first / last) if logistic else first / last
    x[:, LEVELLING] = rate - x[:, GROWTH] * logistic
    unimodal &= (B * power < 0) & (x[:, GROWTH] > 0) & (x[:, SPREAD] < 0)
    unimodal &= x[:, LEVELLING] > 0.3
    return np.where(unimodal[:, None], x, np.nan)
