"""Telling our own programs, which the source code determines, from those with a user's code."""

import dataclasses
import enum
import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ayujax._snapshot import Traced

_KNOWN = {"ayujax", "builtins", "diffrax", "equinox", "jax", "jaxlib", "numpy", "numpyro", "optax"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, enum.Enum, range)


class _Foreign(Exception):
    pass


def describe(item: Any) -> str | None:
    """Text that is the same in every process. None if the item holds code that is not ours."""
    try:
        return _describe(item, 0)
    except _Foreign:
        return None


def _name(item: Any) -> str:
    module = getattr(item, "__module__", None) or ""
    if module.partition(".")[0] not in _KNOWN:
        raise _Foreign
    return f"{module}.{item.__qualname__}"


def _describe(item: Any, depth: int) -> str:
    if depth > 40 or isinstance(item, jax.Array):
        raise _Foreign

    def of(*parts: Any) -> str:
        return "(" + ", ".join(_describe(part, depth + 1) for part in parts) + ")"

    if isinstance(item, _PLAIN):
        return repr(item)
    if isinstance(item, np.ndarray | np.generic):
        return of(item.dtype, item.shape, hashlib.sha256(item.tobytes()).hexdigest())
    if isinstance(item, Traced):
        return item.digest
    if isinstance(item, PyTreeDef):
        return of(item.node_data(), *item.children())
    if isinstance(item, type):
        return _name(item)
    if isinstance(item, tuple | list):
        return of(type(item), *item)
    if isinstance(item, set | frozenset):
        return repr(sorted(of(part) for part in item))
    if isinstance(item, dict):
        return of(*item.items())
    if isinstance(item, types.ModuleType):
        return item.__name__
    if isinstance(item, types.MethodType):
        return of(item.__self__, item.__func__)
    if isinstance(item, types.FunctionType):
        closure = [cell.cell_contents for cell in item.__closure__ or ()]
        return _name(item) + of(item.__code__.co_firstlineno, item.__defaults__, *closure)
    if isinstance(item, functools.partial):
        return of(item.func, item.args, item.keywords)
    if callable(item) and hasattr(item, "__qualname__"):  # a function under a decorator
        return _name(item) + of(getattr(item, "__wrapped__", None))
    if dataclasses.is_dataclass(item):
        return of(type(item), *(getattr(item, field.name) for field in dataclasses.fields(item)))
    if hasattr(item, "__dict__"):
        return of(type(item), vars(item))
    raise _Foreign
