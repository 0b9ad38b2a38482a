"""Columns as Python users pass them: lists, and arrays from NumPy, pandas, Polars or Arrow."""

import datetime as dt
from numbers import Number
from typing import Literal

import numpy as np

from ayujax._base._errors import InputError

_MISSING_TEXTS = ("", "nan", "NaN", "<NA>", "NaT")
_ADVICE = {
    "dates": "Subtract an origin and divide by a unit, as in (x - x.min()) / ",
    "durations": "Divide them by a unit, as in x / ",
}


def as_array(values: object) -> np.ndarray:
    """Convert to NumPy, keeping any time zone. Polars and Arrow would otherwise give UTC."""
    if getattr(getattr(values, "dtype", None), "time_zone", None):
        values = values.to_list()  # type: ignore[attr-defined]
    elif getattr(getattr(values, "type", None), "tz", None):
        values = values.to_pylist()  # type: ignore[attr-defined]
    return np.asarray(values)


def kind_of_time(values: object) -> Literal["dates", "durations"] | None:
    """Say whether the values are typed as dates or as durations. Text is neither."""
    array = np.asarray(values)
    types = set(map(type, array.flat)) if array.dtype.kind == "O" else {array.dtype.type}
    if any(issubclass(each, dt.timedelta | np.timedelta64) for each in types):
        return "durations"
    dates = (each for each in types if issubclass(each, dt.date | np.datetime64))
    return "dates" if any(each.__name__ != "NaTType" for each in dates) else None


def refuse_times(name: str, values: object) -> None:
    """Refuse dates and durations, which NumPy would count in whichever unit they are stored in."""
    if kind := kind_of_time(values):
        raise InputError(
            f"{name} must be given as numbers, not as {kind}. {_ADVICE[kind]}"
            'np.timedelta64(1, "D") for days, and divide that by 365.25 for years.'
        )


def as_texts(labels: object) -> np.ndarray:
    """Convert labels to text, with "" for one that is missing. The word "None" is a label."""
    if isinstance(getattr(labels, "dtype", None), np.dtype) or hasattr(labels, "to_numpy"):
        given = as_array(labels)
        if given.dtype.str.endswith("[ns]"):  # as objects, these would be whole numbers
            labels = given.astype(given.dtype.str.replace("ns", "us"))
    objects = np.asarray(labels, dtype=object)
    texts = objects.astype(str)
    missing = np.isin(texts, _MISSING_TEXTS)
    if (none := texts == "None").any():
        missing[none] = [label is None for label in objects[none]]
    if isinstance(labels, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(labels)
    return np.where(missing, "", texts)


def as_floats(name: str, values: object) -> np.ndarray:
    """Convert to float64, with NaN for a value that is missing."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must hold numbers only: {error}.") from None
    refuse_times(name, array)
    try:
        if array.dtype.kind == "O":
            array = np.ma.where(as_texts(array) == "", np.nan, array)
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only: {error}.") from None


def holds_numbers(values: object) -> bool:
    """Say whether every value that is not missing is typed as a number."""
    array = np.asarray(values)
    if array.dtype.kind != "O":
        return array.dtype.kind in "fiub"
    present = array[as_texts(array) != ""]
    return all(issubclass(each, Number) for each in set(map(type, present)))


def in_units(unit: np.timedelta64, values: object) -> object:
    """Divide durations by a unit. Anything else is returned as it is."""
    if kind_of_time(values) != "durations":
        return values
    array = np.asarray(values)
    if array.dtype.kind == "O":
        array = np.where(as_texts(array) == "", np.array(None), array)
    return array.astype("timedelta64[us]") / unit
