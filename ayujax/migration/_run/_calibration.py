"""A check of whether the model's one-step forecasts of the counts are calibrated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ayujax.fitting._inference._residuals import residuals
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import Fit
from ayujax.migration._counts import _diagnosis


class ForecastCalibration(NamedTuple):
    """The probability integral transforms (PIT) of the counts under their one-step forecasts.

    If the forecasts are right, `pit` is uniform and its values are independent.
    """

    pit: np.ndarray
    p_value: float  # of the Kolmogorov-Smirnov test
    distance: float
    correlations: np.ndarray  # of the normal scores, at lags from 1


def calibration(fit: Fit) -> ForecastCalibration:
    """Test the transforms for uniformity, and find their correlations at lags of 1 to 24."""
    from scipy import special

    scores = residuals(fit)
    n = len(scores)
    pit = special.ndtr(scores)
    distance = float(np.abs(np.sort(pit) - (np.arange(n) + 0.5) / n).max() + 0.5 / n)
    centred = scores - scores.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, 25)]
    correlations = np.array(products) / max(centred @ centred, 1e-300)
    return ForecastCalibration(
        pit, float(special.kolmogorov(distance * n**0.5)), distance, correlations
    )


def calibration_concerns(checked: ForecastCalibration) -> Iterator[Concern]:
    """Yield a concern for each fault that is both significant and large enough to matter."""
    if checked.p_value < 0.01 and checked.distance > 0.05:
        side = "low" if checked.pit.mean() > 0.5 else "high"
        yield _diagnosis.miscalibrated(checked.p_value, side)
    lag = checked.correlations[0]
    if abs(lag) > max(0.15, 2.58 / len(checked.pit) ** 0.5):
        yield _diagnosis.correlated_errors(lag)
