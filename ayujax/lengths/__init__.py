"""Growth, mortality and recruitment from dated length frequencies, with no ages."""

from ayujax.lengths._fit import compare, fit
from ayujax.lengths._model import YearClasses

__all__ = ["YearClasses", "compare", "fit"]
