"""The fitting engine, its one result type, and the uncertainty of any fit. It knows no fish."""

from ayujax.fitting._bayes import Posterior, posterior
from ayujax.fitting._calibrate import calibrate
from ayujax.fitting._draws import Draws, bootstrap
from ayujax.fitting._fit import Fit
from ayujax.fitting._groups import compare_groups, share
from ayujax.fitting._intervals import average, intervals
from ayujax.fitting._numpyro import default_priors, numpyro_model
from ayujax.fitting._own import fit
from ayujax.fitting._refit import refit
from ayujax.fitting._residuals import residuals
from ayujax.fitting._rivals import preferred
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
    "fit",
    "intervals",
    "load",
    "numpyro_model",
    "posterior",
    "preferred",
    "refit",
    "residuals",
    "save",
    "share",
]
