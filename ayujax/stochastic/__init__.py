"""Individual growth towards a random asymptote: the backward SDE models."""

from ayujax.stochastic._environments import Brownian, CompoundPoisson, GammaProcess, Subordinator
from ayujax.stochastic._fit import compare, fit
from ayujax.stochastic._forecast import forecast
from ayujax.stochastic._means import estimate, expectation
from ayujax.stochastic._model import IndividualGrowth
from ayujax.stochastic._paths import sample_paths, solution

__all__ = [
    "Brownian",
    "CompoundPoisson",
    "GammaProcess",
    "IndividualGrowth",
    "Subordinator",
    "compare",
    "estimate",
    "expectation",
    "fit",
    "forecast",
    "sample_paths",
    "solution",
]
