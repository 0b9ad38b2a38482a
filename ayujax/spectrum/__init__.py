"""A cohort's whole weight distribution through a season, with robust bounds on its mean.

A fish weighs W = K·f(t): its own asymptotic weight K, times a share f that grows towards 1. Start
with `_models/_spectrum.py` for that model. `_fit.py` then leads through `_prepare`, `_likelihood`,
`_solve` and `_describe`. For growth that follows the water, start with `_models/_forced.py`.
"""

from ayujax.spectrum._fit import compare, fit
from ayujax.spectrum._models._jacobi import JacobiSpectrum
from ayujax.spectrum._models._robust import worst_case
from ayujax.spectrum._models._shares import BertalanffyShare, LogisticShare
from ayujax.spectrum._models._spectrum import Cohort, SizeSpectrum
from ayujax.spectrum._prepare._seasons import seasons
from ayujax.spectrum._under import under

__all__ = [
    "BertalanffyShare",
    "Cohort",
    "JacobiSpectrum",
    "LogisticShare",
    "SizeSpectrum",
    "compare",
    "fit",
    "seasons",
    "under",
    "worst_case",
]
