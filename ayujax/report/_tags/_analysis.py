"""What a report says about a fit of tag returns, besides its estimates."""

from typing import NamedTuple

import numpy as np

from ayujax._jax._precision import in_float64
from ayujax.fitting import Fit, residuals
from ayujax.fitting._result._estimation import estimation_of
from ayujax.tags._likelihood import Otoliths, Returns


class Study(NamedTuple):
    returns: Returns
    otoliths: Otoliths | None
    residuals: np.ndarray  # of the returns


@in_float64("preparing the report")
def study(fit: Fit) -> Study:
    tagged, *aged = estimation_of(fit).optimum().problem.samples
    return Study(tagged.rows, aged[0].rows if aged else None, residuals(fit)[: len(tagged)])
