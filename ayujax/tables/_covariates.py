"""A column that may hold numbers or labels."""

from dataclasses import dataclass

import numpy as np

from ayujax.tables._cells._labels import Label
from ayujax.tables._cells._numbers import Number, numbers
from ayujax.tables._cells._text import Cells, Dialect, Parsed


@dataclass(frozen=True)
class Covariate:
    """A column that is read as numbers if most cells are, and otherwise as labels.

    A `factor` is always read as labels. A missing value is NaN, or "".
    """

    name: str
    factor: bool = False

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.name,)

    def _parse(self, cells: Cells, dialect: Dialect) -> Parsed:
        given = ~cells.missing[cells.index]
        numeric = not self.factor and (
            np.isfinite(numbers(cells, dialect)[0])[cells.index].sum() > given.sum() / 2
        )
        kind = Number if numeric else Label
        return kind(self.name, optional=True)._parse(cells, dialect)
