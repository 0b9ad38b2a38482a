"""The papers' parameter sets and survey statistics, with citations."""

from ayujax.published._hii import survey
from ayujax.published._sets import citation, model, names

__all__ = ["citation", "model", "names", "survey"]
