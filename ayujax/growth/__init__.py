"""Growth curves, their fits to size-at-age data, and the length-weight relation.

Start reading at `_fit.py`. The curves are in `_models/` and the ways of seeing fish in
`_likelihood/`. A fit then passes through `_prepare/`, `_solve/` and `_describe/`, in that order.
"""

from ayujax.growth._allometry import LengthWeight, fit_length_weight
from ayujax.growth._describe._exponents import exponent_map
from ayujax.growth._describe._screening import screen, sigmoid_test
from ayujax.growth._fit import compare, fit
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._models._forced import Forced
from ayujax.growth._models._length import Gompertz, Logistic, Richards, VonBertalanffy
from ayujax.growth._models._putter import Putter
from ayujax.growth._models._rate_curve import RateCurve
from ayujax.growth._models._registry import MODELS
from ayujax.growth._models._responses import Q10, Cardinal, DegreeDays
from ayujax.growth._models._schnute import Schnute
from ayujax.growth._models._somers import Somers

__all__ = [
    "MODELS",
    "Q10",
    "Cardinal",
    "DegreeDays",
    "Forced",
    "Gompertz",
    "GrowthCurve",
    "LengthWeight",
    "Logistic",
    "Putter",
    "RateCurve",
    "Richards",
    "Schnute",
    "Somers",
    "VonBertalanffy",
    "compare",
    "exponent_map",
    "fit",
    "fit_length_weight",
    "screen",
    "sigmoid_test",
]
