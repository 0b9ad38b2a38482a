"""Fits as JSON.

Strict JSON has no infinity or NaN. The readable part of a record writes both as null, and its
"exact" part keeps what is needed to restore the fit bit for bit.
"""

import dataclasses
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np

from ayujax._base import _hooks
from ayujax._base._checks import assemble
from ayujax._base._errors import InputError
from ayujax._base._files import write_atomically
from ayujax.fitting._result._concern import STATUSES, Concern, plain
from ayujax.fitting._result._consistency import disagreements, in_the_covariances_order
from ayujax.fitting._result._fit import Fit, Scales

FORMAT = 1
T = TypeVar("T", bound=type)
_TYPES: dict[str, type] = {}
_NUMBERS = ("parameters", "derived", "standard_errors", "statistics")
_ARRAYS = ("covariance", "history")
_KINDS: dict[str, tuple[Any, str]] = {
    "model": (str, "a name"),
    "group": (str | int | float | None, "a label"),
    "n": (int | float, "a number"),
    "warnings": (list, "a list"),
    "settings": (dict, "an object"),
    **dict.fromkeys(("parameters", "derived", "standard_errors", "exact"), (dict, "an object")),
}


def saved_as(name: str) -> Callable[[T], T]:
    """Register a module under "package.Name". The name and its fields are part of the format."""

    def register(cls: T) -> T:
        _TYPES[name] = cls
        return cls

    return register


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON, with null for any number that is not finite."""
    return json.dumps(plain(content, lambda _: None), indent=1, allow_nan=False) + "\n"


def _encode(part: Any) -> Any:
    if hasattr(part, "tolist") and np.asarray(part).dtype.kind == "f":
        return plain(part, repr)
    if isinstance(part, str):
        return {"text": part}
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        name = next((name for name, cls in _TYPES.items() if type(part) is cls), None)
        kind = {"type": name} if name else {"class": type(part).__name__}
        kept = (f for f in dataclasses.fields(part) if getattr(part, f.name) is not f.default)
        return {**kind, "fields": {f.name: _encode(getattr(part, f.name)) for f in kept}}
    # The rest are found only in users' own models.
    if hasattr(part, "tolist"):
        return {"array": part.tolist(), "dtype": str(part.dtype)}
    if part is None or isinstance(part, int | float):
        return {"value": repr(part) if isinstance(part, float) else part}
    if type(part) in (list, tuple):
        return {type(part).__name__: [_encode(item) for item in part]}
    if type(part) is dict and all(isinstance(key, str) for key in part):
        return {"dict": {key: _encode(item) for key, item in part.items()}}
    raise InputError(
        f"A saved model holds modules, arrays, numbers and text, but not a {type(part).__name__}."
        " Make it a method or a field's default, or use equinox.tree_serialise_leaves."
    )


def _decode(stored: Any, classes: Mapping[str, type]) -> Any:
    if not isinstance(stored, dict):
        leaf = np.array(stored, dtype=float)
        if np.isnan(leaf).any():
            raise ValueError("a model parameter is not a number")
        return leaf
    match stored:
        case {"text": text}:
            return str(text)
        case {
            "array": values,
            "dtype": "bool"
            | "int8"
            | "int16"
            | "int32"
            | "int64"
            | "uint8"
            | "uint16"
            | "uint32"
            | "uint64" as dtype,
        }:
            return np.array(values, dtype)
        case {"value": value}:
            return float(value) if isinstance(value, str) else value
        case {"list": items} | {"tuple": items}:
            return (list if "list" in stored else tuple)(_decode(item, classes) for item in items)
        case {"dict": items}:
            return {key: _decode(item, classes) for key, item in items.items()}
        case {"class": name} if name not in classes:
            raise _NeedsClass(name)
        case {"class": name}:
            cls = classes[name]
        case _:
            _hooks.load_subpackage(stored["type"].partition(".")[0])  # which registers its types
            if (found := _TYPES.get(stored["type"])) is None:
                raise ValueError(f"ayujax has no model {stored['type']!r}")
            cls = found
    fields = stored["fields"]
    own = dataclasses.fields(cls)
    if "class" in stored and (unknown := fields.keys() - {field.name for field in own}):
        raise ValueError(f"{cls.__name__} no longer has the field {min(unknown)!r}")
    values = {f.name: f.default for f in own if f.default is not dataclasses.MISSING}
    values |= {
        f.name: _decode(fields[f.name], classes)
        for f in own
        if f.name in fields or f.name not in values
    }
    for field in own if "type" in stored else ():
        if values[field.name] is not field.default and not _suits(field.type, values[field.name]):
            raise ValueError(f"the {field.name} of its {cls.__name__} is of the wrong type")
    return assemble(cls, **values)


def _suits(annotation: Any, value: object) -> bool:
    """Whether a field of one of our models can hold this: a module, text or numbers."""
    kinds = (annotation, *get_args(annotation))
    if any(map(dataclasses.is_dataclass, kinds)):
        return dataclasses.is_dataclass(value)
    if annotation is Any and dataclasses.is_dataclass(value):
        return True
    return isinstance(value, str if str in kinds else np.ndarray | int | float)


class _NeedsClass(Exception):
    pass


def _record(fit: Fit) -> dict[str, Any]:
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
        "concerns": [each._record() for each in fit.concerns],
        **shown.pop("statistics"),
        **shown,
        "settings": fit.settings,
    }


def records(fits: Sequence[Fit], more: Sequence[Mapping[str, Any]] = ()) -> list[dict[str, Any]]:
    return [{**_record(fit), **(entry or {})} for fit, entry in itertools.zip_longest(fits, more)]


def document(
    fits: Sequence[Fit], extra: Mapping[str, Any], more: Sequence[Mapping[str, Any]] = ()
) -> str:
    """The text of a saved file."""
    entries = records(fits, more)
    for fit, entry in zip(fits, entries, strict=True):
        entry["exact"] = {
            **plain({part: getattr(fit, part) for part in (*_NUMBERS, *_ARRAYS)}, repr),
            "model": _encode(fit.model),
            "ensemble": None if fit.ensemble is None else _encode(fit.ensemble),
        }
        if any(disagreements(fit)):  # The caller changed one part of it, and it must still open.
            entry["exact"]["altered"] = True
        if fit._scales is not None:
            positive = sorted(fit._scales.positive & fit.standard_errors.keys())
            entry["exact"]["scales"] = {"positive": positive, "freedom": repr(fit._scales.freedom)}
    return to_json({"format": FORMAT, **extra, "fits": entries})


def save(path: str | os.PathLike[str], fits: Fit | Iterable[Fit]) -> None:
    """Write one fit, or several, as JSON. The file appears whole or not at all."""
    write_atomically(path, document([fits] if isinstance(fits, Fit) else list(fits), {}))


def _unequal_copies(stored: Mapping[str, Any], fit: Fit) -> Iterator[str]:
    """Compare the readable part of a record with its exact part, from which `fit` was restored."""
    expected = plain(_record(fit), lambda _: None)
    pairs = [(stored, expected, {*fit.statistics, *stored.keys() & {"log_likelihood", "aicc"}})]
    for part in ("parameters", "derived", "standard_errors"):
        pairs.append((stored[part], expected[part], {*stored[part], *expected[part]}))
    for shown, exact, names in pairs:
        for name in sorted(names):
            if shown[name] != exact[name]:
                one, other = json.dumps(shown[name]), json.dumps(exact[name])
                yield f'its two copies of {name} are {one} and, under "exact", {other}'


def _concerns(stored: Mapping[str, Any]) -> Iterator[Concern]:
    """Join each saved concern to its warning. Files from before 0.3.0 have only the warnings."""
    if "concerns" not in stored:
        return
    entries, warnings = stored["concerns"], stored["warnings"]
    if not isinstance(entries, list) or len(entries) != len(warnings):
        raise ValueError("its 'concerns' is not a list with one entry for each warning")
    for entry, message in zip(entries, warnings, strict=True):
        match entry:
            case {"code": str(code), "status": status, "numbers": dict(numbers)} if (
                status in STATUSES
            ):
                yield Concern(code, status, numbers, message)
            case _:
                raise ValueError("one of its concerns lacks a code, a known status or its numbers")


def _restore(stored: Mapping[str, Any], classes: Mapping[str, type], path: Path) -> Fit:
    for key, (kind, described) in _KINDS.items():
        if not isinstance(stored[key], kind):
            raise ValueError(f"its {key!r} is not {described}")
    if not all(isinstance(warning, str) for warning in stored["warnings"]):
        raise ValueError("a warning is not text")
    exact = stored["exact"]
    if (scales := exact.get("scales")) is not None:
        scales = Scales(frozenset(scales["positive"]), float(scales["freedom"]))
    if stored["status"] not in STATUSES:
        raise ValueError(f"unknown status {stored['status']!r}")
    numbers: dict[str, Any] = {
        part: {name: v if isinstance(v, int) else float(v) for name, v in exact[part].items()}
        for part in _NUMBERS
    }
    for part in _ARRAYS:
        try:
            numbers[part] = np.array(exact[part], dtype=float)
        except (ValueError, TypeError):
            raise ValueError(f"its {part} is not a complete table of numbers") from None
    fit = Fit(
        name=stored["model"],
        model=_decode(exact["model"], classes),
        ensemble=None if exact["ensemble"] is None else _decode(exact["ensemble"], classes),
        status=stored["status"],
        warnings=tuple(stored["warnings"]),
        concerns=tuple(_concerns(stored)),
        n=stored["n"],
        group=stored["group"],
        settings=dict(stored["settings"]),
        _scales=scales,
        _file=path.absolute(),
        **numbers,
    )
    others: Iterable[str] = ()
    if not exact.get("altered"):
        fit = in_the_covariances_order(fit)
        others = disagreements(fit)
    if fault := next(itertools.chain(_unequal_copies(stored, fit), others), None):
        where = "" if fit.group is None else f" for {fit.group}"
        raise InputError(
            f"{path} is damaged or has been edited, and its {fit.name} fit{where} disagrees with "
            f"itself: {fault}. Run the fit again. To try other values, build the model in Python."
        )
    return fit


def load(path: str | os.PathLike[str], classes: type | Iterable[type] = ()) -> list[Fit]:
    """The fits in a file written by `save`, or in the fit.json of a command.

    Args:
        classes: For a model of your own, its class, or a list with those of its parts. A file
            holds numbers and names only, and loading it runs none of your code.
    """
    known = {cls.__name__: cls for cls in ([classes] if isinstance(classes, type) else classes)}
    try:
        content = json.loads(Path(path).read_bytes())
        version = content["format"]
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"{version!r} is no format version")
        if version <= FORMAT:
            if not isinstance(content["fits"], list):
                raise ValueError("its 'fits' is not a list")
            return [_restore(stored, known, Path(path)) for stored in content["fits"]]
    except InputError:
        raise
    except _NeedsClass as error:
        raise InputError(
            f"{path} holds a model of your own. Open it in Python, and give its class: "
            f"ayujax.fitting.load(path, [{', '.join([*known, str(error)])}])."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged or is not a saved ayujax fit ({cause}). Use the fit.json that "
            "--out writes, or run the fit again."
        ) from None
    raise InputError(
        f"{path} is in format {version}, and this ayujax reads up to format {FORMAT}. "
        "Upgrade ayujax to open it."
    )
