"""Recognising a program that is made wholly of our own code, which its source determines.

Nothing here tries to describe a user's code. Whatever cannot be shown to be a plain value, or a
part of ayujax or of a library whose version is in the cache's key, counts as the user's.
"""

import dataclasses
import enum
import functools
import sys
import types

import numpy as np
from jax.tree_util import PyTreeDef

from ayujax._jax import _source
from ayujax._jax._cache import LIBRARIES
from ayujax._jax._snapshot import Frozen, Traced

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
_DEEPEST = 40


class NotOurs(Exception):
    """The item holds something that only tracing it can identify."""


def _name(item: object) -> str:
    """Return the name of a class or function, if importing that name gives this very object."""
    module, name = getattr(item, "__module__", None) or "", getattr(item, "__qualname__", "")
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    if found is not item or module.partition(".")[0] not in ("ayujax", "builtins", *LIBRARIES):
        raise NotOurs
    return f"{module}.{name}"


def _is_written_here(function: types.FunctionType) -> bool:
    """Say whether a function is ours. Its name is no proof, as `functools.wraps` copies it."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    file = function.__code__.co_filename
    at_home = module is not None and vars(module) is function.__globals__
    return at_home and file == getattr(module, "__file__", "") and file.startswith(_source.FOLDER)


def describe(item: object, depth: int = 0) -> str:
    """Return text that is the same in every process, and differs for items that may differ."""
    if depth > _DEEPEST or isinstance(item, Traced | Frozen):
        raise NotOurs

    def of(*parts: object) -> str:
        return "(" + ", ".join(describe(part, depth + 1) for part in parts) + ")"

    if (
        type(item) in _PLAIN
        or item is types.NoneType
        or isinstance(item, np.dtype | np.number | np.bool_)
    ):
        return repr(item)
    if isinstance(item, PyTreeDef):
        return of(item.node_data(), *item.children())
    if isinstance(item, type):
        return _name(item)
    if isinstance(item, enum.Enum):
        return of(type(item), item.name)
    if isinstance(item, tuple | list):
        return of(type(item), *item)
    if type(item) is frozenset:
        return repr(sorted(of(part) for part in item))
    if type(item) is dict:
        return of(*item.items())
    if isinstance(item, types.MethodType):
        return of(item.__self__, item.__func__)
    if isinstance(item, types.FunctionType) and _is_written_here(item):
        code = item.__code__
        place = item.__globals__["__name__"], code.co_qualname, hash(tuple(_columns(code)))
        closure = [cell.cell_contents for cell in item.__closure__ or ()]
        return repr(place) + of(item.__defaults__, item.__kwdefaults__, *closure)
    if type(item) is functools.partial:
        return of(item.func, item.args, item.keywords)
    if hasattr(item, "__qualname__") and not dataclasses.is_dataclass(item):
        return _name(item)
    if dataclasses.is_dataclass(item):
        return of(type(item), *(getattr(item, field.name) for field in dataclasses.fields(item)))
    if hasattr(item, "__dict__") and type(item).__module__ != "builtins":
        return of(type(item), vars(item))
    raise NotOurs


def _columns(code: types.CodeType) -> list[int]:
    """Return where a function stands in its file, which tells apart two lambdas of one line."""
    return [number or 0 for position in code.co_positions() for number in position]
