"""Growth, mortality and recruitment from dated length frequencies, with no ages.

Start reading at `_model.py`, and then `_fit.py`, which prepares the data by `_histograms.py`,
searches from the starts in `_hints.py`, and describes the result by `_diagnosis.py`.
"""

from ayujax.lengths._fit import compare, fit
from ayujax.lengths._model import YearClasses

__all__ = ["YearClasses", "compare", "fit"]
