"""Differentiable fish-population models on JAX.

Subpackages load on first use, so importing ayujax is instant and changes no JAX setting.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from ayujax._base import _hooks
from ayujax._base._errors import InputError
from ayujax._jax import _source  # noqa: F401 (it notes which files are being imported)
from ayujax._version import __version__

if TYPE_CHECKING:
    from ayujax import (
        distributions,
        fitting,
        growth,
        harvest,
        lengths,
        migration,
        montecarlo,
        published,
        report,
        spectrum,
        stochastic,
        tables,
        tags,
    )

__all__ = [
    "InputError",
    "__version__",
    "distributions",
    "fitting",
    "growth",
    "harvest",
    "lengths",
    "migration",
    "montecarlo",
    "published",
    "report",
    "spectrum",
    "stochastic",
    "tables",
    "tags",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return importlib.import_module(f"ayujax.{name}")
    raise AttributeError(f"module 'ayujax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _render_html(result: object) -> str | None:
    from ayujax.report._write import display

    return display(result)


_hooks.render_html = _render_html
_hooks.load_subpackage = lambda name: getattr(sys.modules[__name__], name, None)
