"""Dates as decimal years, for models whose clock is the calendar."""

import datetime as dt
import math
from typing import Any

import numpy as np

from ayujax._base._checks import observations
from ayujax._base._columns import as_array, as_texts, in_units, kind_of_time
from ayujax._base._errors import InputError

YEAR = np.timedelta64(round(365.25 * 86400), "s")
_EPOCH = np.datetime64("2000-01-01", "s")


def _dates(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "US" or all(isinstance(value, str) for value in values.flat):
        from ayujax.tables._cells._dates import from_text

        return from_text(name, list(values.flat))[0].reshape(values.shape)
    if values.dtype.kind == "O":  # each is read as its own clock shows it
        clocks = [v.replace(tzinfo=None) if isinstance(v, dt.datetime) else v for v in values.flat]
        values = np.where(
            as_texts(values) == "",
            np.array(None),
            np.reshape(np.array(clocks, object), values.shape),
        )
    try:
        return values.astype("datetime64[s]")
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read {name}. Give numbers, or dates written in full, as in 2021-05-01."
        ) from None


def are_dates(values: Any) -> bool:
    """Tell whether the values are dates, or text that can only be meant as dates."""
    column = np.asarray(values)
    if column.dtype.kind == "O" and any(isinstance(value, str) for value in column.flat):
        return True
    return column.dtype.kind in "US" or kind_of_time(column) == "dates"


def years(values: Any, name: str = "the dates") -> Any:
    """Convert dates and durations to years of 365.25 days. Numbers stay as they are."""
    if not are_dates(values):
        return in_units(YEAR, values)
    return 2000 + (_dates(name, as_array(values)) - _EPOCH) / YEAR


def column_of_years(name: str, values: Any, rows: int | None = None) -> np.ndarray:
    return observations(name, years(values, name), rows=rows)


def date_of(year: float) -> dt.date:
    return dt.date(2000, 1, 1) + dt.timedelta(days=math.floor((year - 2000) * 365.25 + 1e-6))


def day_and_month(year: float) -> str:
    """Write a time of year in words, as in "3 April"."""
    day = date_of(2001 + year % 1)
    return f"{day.day} {day:%B}"
