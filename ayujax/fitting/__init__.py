"""The fitting engine, its one result type, and the uncertainty of any fit. It knows no fish.

Start reading at `_own.py`, whose `fit` takes a user's model through the three steps of every fit.
It is prepared by `_parameters/` and `_likelihood/`, solved in pure JAX by `_solve/`, and described
by `_result/`. Then `_inference/` and `_bayes/` work on the `Fit`. `_random_effects/` gives the
same solver a likelihood from which those have been integrated out.
"""

from ayujax.fitting._bayes._numpyro import default_priors, numpyro_model
from ayujax.fitting._bayes._posterior import Posterior, posterior
from ayujax.fitting._calibrate._calibrate import calibrate
from ayujax.fitting._inference._draws import Draws, bootstrap
from ayujax.fitting._inference._groups import compare_groups, share
from ayujax.fitting._inference._intervals import average, intervals
from ayujax.fitting._inference._refit import refit
from ayujax.fitting._inference._residuals import residuals
from ayujax.fitting._own import fit, solve
from ayujax.fitting._random_effects._mixed import mixed
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._rivals import preferred
from ayujax.fitting._result._saving import load, save
from ayujax.fitting._solve._pure import Solution

__all__ = [
    "Concern",
    "Draws",
    "Fit",
    "Posterior",
    "Solution",
    "average",
    "bootstrap",
    "calibrate",
    "compare_groups",
    "default_priors",
    "fit",
    "intervals",
    "load",
    "mixed",
    "numpyro_model",
    "posterior",
    "preferred",
    "refit",
    "residuals",
    "save",
    "share",
    "solve",
]
