"""Fits as JSON.

Strict JSON has no infinity or NaN. The readable part of a record writes both as null, and its
"exact" part keeps what is needed to restore the fit bit for bit.
"""

import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._files import write_atomically
from ayujax.fitting._result._concern import STATUSES, Concern, plain
from ayujax.fitting._result._consistency import disagreements, in_the_covariances_order
from ayujax.fitting._result._fit import Fit, Scales
from ayujax.fitting._result._model_file import NeedsClass, decode, encode

FORMAT = 1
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


def to_json(content: Mapping[str, Any]) -> str:
    """Write strict JSON, with null for any number that is not finite."""
    return json.dumps(plain(content, lambda _: None), indent=1, allow_nan=False) + "\n"


def _record(fit: Fit) -> dict[str, Any]:
    """Return one entry of the "fits" list. A fit that did not converge shows no numbers."""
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
    """Return the text of a saved file."""
    entries = records(fits, more)
    for fit, entry in zip(fits, entries, strict=True):
        entry["exact"] = {
            **plain({part: getattr(fit, part) for part in (*_NUMBERS, *_ARRAYS)}, repr),
            "model": encode(fit.model),
            "ensemble": None if fit.ensemble is None else encode(fit.ensemble),
        }
        if any(disagreements(fit)):  # The caller changed one part of it, and it must still open.
            entry["exact"]["altered"] = True
        if fit._scales is not None:
            positive = sorted(fit._scales.positive & fit.standard_errors.keys())
            ranges = {n: ends for n, ends in fit._scales.ranges.items() if n in fit.standard_errors}
            scales = {"positive": positive, "freedom": repr(fit._scales.freedom), "ranges": ranges}
            entry["exact"]["scales"] = plain(scales, repr)
    return to_json({"format": FORMAT, **extra, "fits": entries})


def save(path: str | os.PathLike[str], fits: Fit | Iterable[Fit]) -> None:
    """Write one fit, or several, as JSON. The file appears whole or not at all.

    Args:
        path: The file to write, which replaces any file of that name.
        fits: The fits. Their estimates, errors and warnings are saved, and their data are not.
    """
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
        ranges = {
            n: (float(low), float(high)) for n, (low, high) in scales.get("ranges", {}).items()
        }
        scales = Scales(frozenset(scales["positive"]), float(scales["freedom"]), ranges)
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
        model=decode(exact["model"], classes),
        ensemble=None if exact["ensemble"] is None else decode(exact["ensemble"], classes),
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
    """Return the fits in a file written by `save`, or in the fit.json of a command.

    Args:
        path: The JSON file.
        classes: For a model of your own, its class, or a list with those of its parts. A file holds
            numbers and names only, and loading it runs none of your code.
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
    except NeedsClass as error:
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
