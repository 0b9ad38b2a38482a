"""Individual growth towards a random asymptote: the backward SDE models."""

from ayujax.stochastic._describe._forecast import forecast
from ayujax.stochastic._fit import compare, fit
from ayujax.stochastic._models._environments import (
    Brownian,
    CompoundPoisson,
    GammaProcess,
    Subordinator,
)
from ayujax.stochastic._models._growth import IndividualGrowth
from ayujax.stochastic._models._means import estimate, expectation
from ayujax.stochastic._models._paths import sample_paths, solution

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
