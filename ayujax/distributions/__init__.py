"""Probability laws for the asymptotic weight, which size spectra and individual growth share.

Start with `_base.py`, which says what every law offers, and finds it for a user's law with
`_quadrature.py`. `_elementary.py` and `_gamma.py` hold the built-in laws, `_scaled.py` the law of a
weight at a time, and `_tilted.py` the reweighted law behind a robust bound.
"""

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
