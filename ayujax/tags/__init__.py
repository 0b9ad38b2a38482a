"""Growth from tag returns: a length at release, a length at recapture, and the time between."""

from ayujax.tags._fit import compare, fit
from ayujax.tags._model import Fabens, Francis, RandomAsymptote

__all__ = ["Fabens", "Francis", "RandomAsymptote", "compare", "fit"]
