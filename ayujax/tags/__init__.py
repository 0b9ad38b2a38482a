"""Growth from tag returns: a length at release, a length at recapture, and the time between.

Start reading at `_model.py`, and then `_fit.py`, which calls `_prepare.py`, searches from the
starts in `_hints.py`, and describes the result by `_diagnosis.py`.
"""

from ayujax.tags._fit import compare, fit
from ayujax.tags._model import Fabens, Francis, RandomAsymptote

__all__ = ["Fabens", "Francis", "RandomAsymptote", "compare", "fit"]
