"""How a result shows itself in a notebook."""

import importlib


class Displayed:
    def _repr_html_(self) -> str | None:
        # By name, as reports are a layer above the results.
        return importlib.import_module("ayujax.report._write").display(self)
