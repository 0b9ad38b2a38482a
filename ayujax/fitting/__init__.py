"""The fitting engine, its one result type, and the uncertainty of any fit. It knows no fish."""

from ayujax.fitting._bayes import Posterior, posterior
from ayujax.fitting._calibrate import calibrate
from ayujax.fitting._draws import Draws, bootstrap
from ayujax.fitting._fit import Fit
from ayujax.fitting._groups import compare_groups
from ayujax.fitting._intervals import average, intervals
from ayujax.fitting._numpyro import default_priors, numpyro_model
from ayujax.fitting._saving import load, save

__all__ = [
    "Draws",
    "Fit",
    "Posterior",
    "average",
    "bootstrap",
    "calibrate",
    "compare_groups",
    "default_priors",
    "intervals",
    "load",
    "numpyro_model",
    "posterior",
    "save",
]
