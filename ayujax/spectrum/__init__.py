"""A cohort's whole weight distribution through a season, with robust bounds."""

from ayujax.spectrum._fit import compare, fit
from ayujax.spectrum._jacobi import JacobiSpectrum
from ayujax.spectrum._robust import worst_case
from ayujax.spectrum._seasons import seasons
from ayujax.spectrum._shares import BertalanffyShare, LogisticShare
from ayujax.spectrum._spectrum import Cohort, SizeSpectrum

__all__ = [
    "BertalanffyShare",
    "Cohort",
    "JacobiSpectrum",
    "LogisticShare",
    "SizeSpectrum",
    "compare",
    "fit",
    "seasons",
    "worst_case",
]
