"""Reading files as people save them, into checked columns. It knows no models.

Start reading at `_read.py`. It takes rows of text from `_formats/`, finds their header by
`_header.py`, and has `_cells/` read them as numbers, dates and labels.
"""

from ayujax.tables._cells._dates import Time
from ayujax.tables._cells._labels import Label
from ayujax.tables._cells._numbers import Number
from ayujax.tables._read import Table, read

__all__ = ["Label", "Number", "Table", "Time", "read"]
