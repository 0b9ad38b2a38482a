"""What a report says about a fit of tag returns, besides its estimates."""

from typing import NamedTuple

import numpy as np

from ayujax._jax._precision import in_float64
from ayujax.fitting import Fit, residuals
from ayujax.fitting._result._optimum import optimum_of
from ayujax.tags._likelihood import Otoliths, Returns


class TagAnalysis(NamedTuple):
    returns: Returns
    otoliths: Otoliths | None
    residuals: np.ndarray  # of the returns


@in_float64("preparing the report")
def analyse(fit: Fit) -> TagAnalysis:
    tagged, *aged = optimum_of(fit).problem.samples
    return TagAnalysis(tagged.rows, aged[0].rows if aged else None, residuals(fit)[: len(tagged)])
