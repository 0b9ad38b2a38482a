"""A model as JSON values, and back. A file holds numbers and names only, and never code."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args, get_origin

import numpy as np

from ayujax._base import _hooks
from ayujax._base._checks import assemble
from ayujax._base._errors import InputError
from ayujax.fitting._result._concern import plain

T = TypeVar("T", bound=type)
SAVED_TYPES: dict[str, type] = {}
_WHOLE_TYPES = {"bool", *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64))}


def saved_as(name: str) -> Callable[[T], T]:
    """Register a module under "package.Name". The name and its fields are part of the format."""

    def register(cls: T) -> T:
        SAVED_TYPES[name] = cls
        return cls

    return register


def encode(part: Any) -> Any:
    if hasattr(part, "tolist") and np.asarray(part).dtype.kind == "f":
        rows = np.asarray(part)
        if rows.ndim == 2 and len(rows) > 1 and rows.size > 1000 and (rows == rows[0]).all():
            return {"repeated": encode(rows[0]), "times": len(rows)}  # a series, in every draw
        return plain(part, repr)
    if isinstance(part, str):
        return {"text": part}
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        name = next((name for name, cls in SAVED_TYPES.items() if type(part) is cls), None)
        kind = {"type": name} if name else {"class": type(part).__name__}
        kept = (f for f in dataclasses.fields(part) if getattr(part, f.name) is not f.default)
        return {**kind, "fields": {f.name: encode(getattr(part, f.name)) for f in kept}}
    # The rest are found only in users' own models.
    if hasattr(part, "tolist"):
        return {"array": part.tolist(), "dtype": str(part.dtype)}
    if part is None or isinstance(part, int | float):
        return {"value": repr(part) if isinstance(part, float) else part}
    if type(part) in (list, tuple):
        return {type(part).__name__: [encode(item) for item in part]}
    if type(part) is dict and all(isinstance(key, str) for key in part):
        return {"dict": {key: encode(item) for key, item in part.items()}}
    raise InputError(
        f"A saved model holds modules, arrays, numbers and text, but not a {type(part).__name__}."
        " Make it a method or a field's default, or use equinox.tree_serialise_leaves."
    )


def decode(stored: Any, classes: Mapping[str, type]) -> Any:
    if not isinstance(stored, dict):
        leaf = np.array(stored, dtype=float)
        if np.isnan(leaf).any():
            raise ValueError("a model parameter is not a number")
        return leaf
    match stored:
        case {"repeated": list(row), "times": int(times)}:
            return np.broadcast_to(decode(row, classes), (times, len(row)))
        case {"text": text}:
            return str(text)
        case {"array": values, "dtype": str(dtype)} if dtype in _WHOLE_TYPES:
            return np.array(values, dtype)
        case {"value": value}:
            return float(value) if isinstance(value, str) else value
        case {"list": items} | {"tuple": items}:
            return (list if "list" in stored else tuple)(decode(item, classes) for item in items)
        case {"dict": items}:
            return {key: decode(item, classes) for key, item in items.items()}
        case {"class": name} if name not in classes:
            raise NeedsClass(name)
        case {"class": name}:
            cls = classes[name]
        case _:
            _hooks.load_subpackage(stored["type"].partition(".")[0])  # which registers its types
            if (found := SAVED_TYPES.get(stored["type"])) is None:
                raise ValueError(f"ayujax has no model {stored['type']!r}")
            cls = found
    fields = stored["fields"]
    own = dataclasses.fields(cls)
    if "class" in stored and (unknown := fields.keys() - {field.name for field in own}):
        raise ValueError(f"{cls.__name__} no longer has the field {min(unknown)!r}")
    values = {f.name: f.default for f in own if f.default is not dataclasses.MISSING}
    values |= {
        f.name: decode(fields[f.name], classes)
        for f in own
        if f.name in fields or f.name not in values
    }
    for field in own if "type" in stored else ():
        if values[field.name] is not field.default and not _suits(field.type, values[field.name]):
            raise ValueError(f"the {field.name} of its {cls.__name__} is of the wrong type")
    return assemble(cls, **values)


def _suits(annotation: Any, value: object) -> bool:
    """Tell whether a field of one of our models can hold this value: a module, text or numbers."""
    kinds = (annotation, *get_args(annotation))
    if any(map(dataclasses.is_dataclass, kinds)):
        return dataclasses.is_dataclass(value)
    takes_a_function = any(get_origin(kind) is Callable for kind in kinds)
    if (annotation is Any or takes_a_function) and dataclasses.is_dataclass(value):
        return True
    return isinstance(value, str if str in kinds else np.ndarray | int | float)


class NeedsClass(Exception):
    """The file holds a user's own model, whose class was not given."""
