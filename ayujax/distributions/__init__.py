"""Laws for the asymptotic weight, shared by size spectra and individual growth."""

from ayujax.distributions._base import Distribution
from ayujax.distributions._elementary import Constant, Frechet, LogNormal, TruncatedGumbel, Weibull
from ayujax.distributions._gamma import Gamma, InverseGamma

__all__ = [
    "Constant",
    "Distribution",
    "Frechet",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "TruncatedGumbel",
    "Weibull",
]
