"""The fitting engine and its one result type. It knows no fish."""

from ayujax.fitting._calibrate import calibrate
from ayujax.fitting._fit import Fit
from ayujax.fitting._saving import load, save

__all__ = ["Fit", "calibrate", "load", "save"]
