"""The three laws of a size, each as a scale family about a centre.

A law's power p is that of the sizes whose mean it fits: 1, −1, or 0 for their logarithms.
"""

from typing import NamedTuple

import numpy as np

from ayujax._base._types import Column, Namespace
from ayujax.spectrum._models._parameters import LogMoments
from ayujax.spectrum._prepare._rows import SizeSums

POWERS = {"gamma": 1, "inverse-gamma": -1, "lognormal": 0}


class Location(NamedTuple):
    """The logarithm of a size's power mean, and the Fisher information about it in one size."""

    centre: Column
    precision: Column


def location(law: str, predicted: LogMoments, fish: Column, xp: Namespace = np) -> Location:
    """Return the centre and precision of the mean size of this many fish."""
    cv2 = xp.exp(predicted.log_cv2) / fish
    if law == "gamma":
        return Location(predicted.log_mean, 1 / cv2)
    if law == "lognormal":
        variance = xp.log1p(cv2)
        return Location(predicted.log_mean - variance / 2, 1 / variance)
    return Location(predicted.log_mean - xp.log1p(cv2 / (1 + cv2)), 2 + 1 / cv2)


def mean_residuals(law: str, centre: Column, rows: SizeSums, xp: Namespace = np) -> Column:
    """Return the mean of ((x/centre)ᵖ − 1)/p in each row, which is 0 on average under the model."""
    power = POWERS[law]
    k = xp.where(rows.k > 0, rows.k, 1)
    if not power:
        return rows.logs / k - centre
    sums = rows.total if law == "gamma" else rows.inverses
    return power * (sums / k * xp.exp(-power * centre) - 1)


def deviances(law: str, centre: Column, rows: SizeSums, xp: Namespace = np) -> Column:
    """Add up the deviances of each row's sizes from the centre, for a precision of 1."""
    power = POWERS[law]
    gap = rows.logs - rows.k * centre
    if not power:
        return rows.squared_logs - centre * (rows.logs + gap)
    return 2 * power * (rows.k * mean_residuals(law, centre, rows, xp) - gap)


def normal_scores(law: str, gap: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the deviance residuals of sizes whose logarithms are `gap` above the centre."""
    power = POWERS[law]
    if not power:
        return gap * np.sqrt(precision)
    return np.sign(gap) * np.sqrt(2 * precision * np.abs(np.expm1(power * gap) - power * gap))
