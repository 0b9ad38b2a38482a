"""The papers' parameter sets and survey statistics, with citations.

Start with `_sets.py`, which lists the models by name. `_hii.py` holds the Hii River tables.
"""

from ayujax.published._hii import survey
from ayujax.published._sets import citation, model, names

__all__ = ["citation", "model", "names", "survey"]
