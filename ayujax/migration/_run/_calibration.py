"""Whether the model's one-step forecasts of the counts are calibrated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ayujax.fitting._inference._residuals import residuals
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import Fit
from ayujax.migration._counts import _diagnosis
from ayujax.migration._run._passage import Passage


class Calibration(NamedTuple):
    """Of the one-step forecasts. If they are right, `places` are uniform and independent."""

    places: np.ndarray
    p_value: float  # of the Kolmogorov-Smirnov test
    distance: float
    correlations: np.ndarray  # of the normal scores, at lags from 1


def calibration(fit: Fit[Passage]) -> Calibration:
    from scipy import special

    scores = residuals(fit)
    n = len(scores)
    places = special.ndtr(scores)
    distance = float(np.abs(np.sort(places) - (np.arange(n) + 0.5) / n).max() + 0.5 / n)
    centred = scores - scores.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, 25)]
    correlations = np.array(products) / max(centred @ centred, 1e-300)
    return Calibration(places, float(special.kolmogorov(distance * n**0.5)), distance, correlations)


def calibration_concerns(checked: Calibration) -> Iterator[Concern]:
    """Only of faults that are both sure and large enough to matter."""
    if checked.p_value < 0.01 and checked.distance > 0.05:
        side = "low" if checked.places.mean() > 0.5 else "high"
        yield _diagnosis.miscalibrated(checked.p_value, side)
    lag = checked.correlations[0]
    if abs(lag) > max(0.15, 2.58 / len(checked.places) ** 0.5):
        yield _diagnosis.correlated_errors(lag)
