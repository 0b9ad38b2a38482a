"""Fits as JSON.

Strict JSON has no infinity or NaN. The readable part of a record writes both as null, and its
"exact" part keeps what is needed to restore the fit bit for bit.
"""

import dataclasses
import importlib
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ayujax._checks import assemble
from ayujax._errors import InputError
from ayujax._files import write_atomically
from ayujax.fitting._fit import STATUSES, Fit

FORMAT = 1
T = TypeVar("T", bound=type)
_TYPES: dict[str, type] = {}
_NUMBERS = ("parameters", "derived", "standard_errors", "statistics")
_ARRAYS = ("covariance", "history")


def saved_as(name: str) -> Callable[[T], T]:
    """Register a module under "package.Name". The name and its fields are part of the format."""

    def register(cls: T) -> T:
        _TYPES[name] = cls
        return cls

    return register


def _plain(value: Any, not_finite: Callable[[float], Any]) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item, not_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, not_finite) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist(), not_finite)
    return not_finite(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON, with null for any number that is not finite."""
    return json.dumps(_plain(content, lambda _: None), indent=1, allow_nan=False) + "\n"


def _encode(module: Any) -> Any:
    if hasattr(module, "tolist"):
        return _plain(module, repr)
    if isinstance(module, str):
        return {"text": module}
    name = next((name for name, cls in _TYPES.items() if type(module) is cls), None)
    if name is None:
        raise InputError(
            f"Only ayujax's own models can be saved, not a {type(module).__name__}. Use "
            "equinox.tree_serialise_leaves for a model of your own."
        )
    fields = {f.name: _encode(getattr(module, f.name)) for f in dataclasses.fields(module)}
    return {"type": name, "fields": fields}


def _decode(stored: Any) -> Any:
    if not isinstance(stored, dict):
        leaf = np.array(stored, dtype=float)
        if np.isnan(leaf).any():
            raise ValueError("a model parameter is not a number")
        return leaf
    if "text" in stored:
        return str(stored["text"])
    package = stored["type"].partition(".")[0]
    if package in importlib.import_module("ayujax").__all__:
        importlib.import_module(f"ayujax.{package}")  # which registers its types
    cls = _TYPES[stored["type"]]
    return assemble(
        cls, **{f.name: _decode(stored["fields"][f.name]) for f in dataclasses.fields(cls)}
    )


def _record(fit: Fit[Any]) -> dict[str, Any]:
    """One entry of the "fits" list. A fit that did not converge shows no numbers."""
    shown = {part: dict(getattr(fit, part)) for part in _NUMBERS}
    if fit.status == "not-converged":
        shown = {part: dict.fromkeys(numbers) for part, numbers in shown.items()}
    return {
        "model": fit.name,
        "group": fit.group,
        "n": fit.n,
        "status": fit.status,
        "warnings": fit.warnings,
        **shown.pop("statistics"),
        **shown,
        "settings": fit.settings,
    }


def records(
    fits: Sequence[Fit[Any]], more: Sequence[Mapping[str, Any]] = ()
) -> list[dict[str, Any]]:
    return [{**_record(fit), **(entry or {})} for fit, entry in itertools.zip_longest(fits, more)]


def document(
    fits: Sequence[Fit[Any]], extra: Mapping[str, Any], more: Sequence[Mapping[str, Any]] = ()
) -> str:
    """The text of a saved file."""
    entries = records(fits, more)
    for fit, entry in zip(fits, entries, strict=True):
        entry["exact"] = {
            **_plain({part: getattr(fit, part) for part in (*_NUMBERS, *_ARRAYS)}, repr),
            "model": _encode(fit.model),
            "ensemble": None if fit.ensemble is None else _encode(fit.ensemble),
        }
    return to_json({"format": FORMAT, **extra, "fits": entries})


def save(path: str | os.PathLike[str], fits: Fit[Any] | Iterable[Fit[Any]]) -> None:
    """Write one fit, or several, as JSON. The file appears whole or not at all."""
    write_atomically(path, document([fits] if isinstance(fits, Fit) else list(fits), {}))


def _restore(stored: Mapping[str, Any]) -> Fit[Any]:
    exact = stored["exact"]
    if stored["status"] not in STATUSES:
        raise ValueError(f"unknown status {stored['status']!r}")
    numbers: dict[str, Any] = {
        part: {name: v if isinstance(v, int) else float(v) for name, v in exact[part].items()}
        for part in _NUMBERS
    }
    numbers |= {part: np.array(exact[part], dtype=float) for part in _ARRAYS}
    return Fit(
        name=stored["model"],
        model=_decode(exact["model"]),
        ensemble=exact["ensemble"] and _decode(exact["ensemble"]),
        status=stored["status"],
        warnings=tuple(stored["warnings"]),
        n=stored["n"],
        group=stored["group"],
        settings=dict(stored["settings"]),
        **numbers,
    )


def load(path: str | os.PathLike[str]) -> list[Fit[Any]]:
    """The fits in a file written by `save`, or in the fit.json of a command."""
    try:
        content = json.loads(Path(path).read_bytes())
        version = content["format"]
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"{version!r} is no format version")
        if version <= FORMAT:
            return [_restore(stored) for stored in content["fits"]]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged or is not a saved ayujax fit ({cause}). Use the fit.json that "
            "--out writes, or run the fit again."
        ) from None
    raise InputError(
        f"{path} is in format {version}, and this ayujax reads up to format {FORMAT}. "
        "Upgrade ayujax to open it."
    )
