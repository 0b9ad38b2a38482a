"""Individual growth towards a random asymptote, as the solution of a backward SDE.

A fish weighs W = M·(1 − 𝓔)ᵖ, where M is its expected asymptote and 𝓔 the share of growth that is
still to come. Start with `_models/_growth.py` for that model, and `_models/_paths.py` for its
simulation. `_fit.py` then leads through `_likelihood`, `_solve` and `_describe`.
"""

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
