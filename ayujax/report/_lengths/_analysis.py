"""What a report says about a fit of length frequencies, besides its estimates."""

import math
from typing import NamedTuple

import numpy as np

from ayujax._base._types import Json
from ayujax._jax._precision import in_float64
from ayujax.fitting import Fit
from ayujax.fitting._result._fit import arguments_of
from ayujax.lengths._arguments import DatedLengths
from ayujax.lengths._goodness_of_fit import caught_classes, fitted_shares, goodness_of_fit
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._model import EARLIER, YearClasses


class YearClass(NamedTuple):
    """One year class. `recruitment` is relative to the geometric mean of those that were seen."""

    born: int
    recruitment: float


class LengthAnalysis(NamedTuple):
    data: Histograms
    residuals: np.ndarray  # Pearson's, by date and bin
    classes: list[YearClass]


@in_float64("preparing the report")
def analyse(fit: Fit[YearClasses]) -> LengthAnalysis:
    data = arguments_of(fit, DatedLengths).data
    model = fit.model
    shares = fitted_shares(model, data)
    years = caught_classes(shares, data)
    sizes = np.take(model.recruitment, years - data.year + EARLIER, mode="clip")
    sizes = np.exp(sizes - sizes.sum() / max(len(sizes), 1))
    born = years + math.floor(np.nan_to_num(model.birth))
    classes = list(map(YearClass, born.tolist(), sizes.tolist()))
    return LengthAnalysis(
        data, goodness_of_fit(shares, data, fit.parameters["strays"]).residuals, classes
    )


def summary(fit: Fit[YearClasses]) -> Json:
    """Return the fit's year classes as JSON values."""
    if fit.status == "not-converged":
        return {}
    return {"year_classes": [each._asdict() for each in analyse(fit).classes]}
