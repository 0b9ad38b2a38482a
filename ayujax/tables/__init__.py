"""Files as people save them in, checked columns out. It knows no models."""

from ayujax.tables._cells._dates import Time
from ayujax.tables._cells._labels import Label
from ayujax.tables._cells._numbers import Number
from ayujax.tables._read import Table, read

__all__ = ["Label", "Number", "Table", "Time", "read"]
