"""Reading a temperature logger's file as it was exported.

This module imports NumPy, so a command imports it only once it runs.
"""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ayujax import tables
from ayujax._base._errors import InputError
from ayujax._base._text import listed
from ayujax.cli._days import DAY_NAMES, DaysOrDates
from ayujax.cli._options._input import Source
from ayujax.growth._models._water import looks_like_fahrenheit
from ayujax.tables import Label, Number, Table, Time
from ayujax.tables._cells._text import folded, plain
from ayujax.tables._formats._source import readings

Readings = tuple[np.ndarray, np.ndarray]  # dates or days, and temperatures in °C

# What a header may be called, from the likeliest to the least.
_DATES = ("date", "time|日時|日付")
_TEMPERATURES = ("water.*temp|temp.*water", r"temp|celsius|fahrenheit|°|\bdeg|水温")
_FAHRENHEIT = re.compile(r"fahrenheit|(°|\*|deg[a-z]*\.?|[(\[_ ]) ?f\b")
_DAY = np.timedelta64(1, "D")
_NEIGHBOURS = 15  # days on each side, with which a day's readings are compared


class Columns(NamedTuple):
    """The logger's own names for its columns. `labels` are those that tell its series apart."""

    time: str
    clock: str | None
    temperature: str
    labels: list[str]


def _first_rows(path: str) -> Iterator[list[str]]:
    for reading in readings(path, None, None):
        try:
            yield from (list(map(plain, row)) for _, row in itertools.islice(reading.rows(), 60))
        except InputError:  # a wrong delimiter can misplace the quotes
            continue


def _matching(header: Sequence[str], typed: str | None, usual: Sequence[str]) -> list[str]:
    """Return the names that match best. Loggers add serial numbers, so a name's start will do."""
    patterns = (
        usual if typed is None else [f"^{re.escape(folded(typed))}{end}" for end in ("$", "")]
    )
    found = ([name for name in header if re.search(p, folded(name))] for p in patterns)
    return next(filter(None, found), [])


def columns_of(
    path: str, time: str | None, temperature: str | None, labels: Sequence[str], dated: bool
) -> Columns:
    """Find the logger's header, and in it any column that the user did not name."""
    for header in _first_rows(path):
        times = _matching(header, time, _DATES if dated else [DAY_NAMES])
        degrees = _matching([n for n in header if n not in times], temperature, _TEMPERATURES)
        if not (times and degrees):
            continue
        for names, option in ((times, "--water-time"), (degrees, "--celsius or --fahrenheit")):
            if len(names) > 1:
                found = listed([repr(name) for name in names])
                raise InputError(f"{path} has the columns {found}. Choose one with {option}.")
        clocks = [name for name in header if re.match(r"time\b(?! ?zone)", folded(name))]
        clock = clocks[0] if dated and clocks and "time" not in folded(times[0]) else None
        own = [label for label in labels if folded(label) in map(folded, header)]
        return Columns(times[0], clock, degrees[0], own)
    if time is None or temperature is None:
        raise InputError(
            f"Cannot tell which columns of {path} hold the {'dates' if dated else 'days'} and the "
            "temperatures. Name them with --water-time, and --celsius or --fahrenheit."
        )
    return Columns(time, None, temperature, [])  # The reader will then list the file's columns.


def _read(path: str, columns: Columns, source: Source) -> Table:
    """Read the file. The options for the fish's file apply only if this one is ambiguous."""
    time = Time(columns.time, clock=columns.clock) if columns.clock else DaysOrDates(columns.time)
    wanted: dict[str, Number | Time | Label] = {
        "time": time,
        "celsius": Number(columns.temperature),
    }
    wanted |= {f"series {name}": Label(name) for name in columns.labels}
    try:
        return tables.read(path, wanted)
    except InputError:
        return tables.read(path, wanted, decimal=source.decimal, date_order=source.date_order)


def _in_celsius(table: Table, column: str, fahrenheit: bool) -> Table:
    degrees, notes = table["celsius"], table.notes
    where = f"{column} in {table.name} runs from {degrees.min():g} to {degrees.max():g}"
    if not fahrenheit and _FAHRENHEIT.search(folded(column)):
        fahrenheit = True
        notes = (*notes, f"The header {column!r} says Fahrenheit, so it was converted to Celsius.")
    if fahrenheit and np.median(degrees) < 31:
        raise InputError(f"{where}, which in Fahrenheit is ice. Is it Celsius? Use --celsius.")
    if not fahrenheit and looks_like_fahrenheit(degrees):
        raise InputError(f"{where}, which looks like Fahrenheit. Name it with --fahrenheit.")
    columns = {**table.columns, "celsius": (degrees - 32) / 1.8 if fahrenheit else degrees}
    return dataclasses.replace(table, columns=columns, notes=notes)


def series_keys(table: Table, labels: Sequence[str]) -> np.ndarray:
    """Return the series of each row, in a form that is the same in both files."""
    keys = np.full(len(table), "", object)
    for name in labels:
        texts, member = np.unique(table[f"series {name}"].astype(str), return_inverse=True)
        keys += np.array([folded(text) + ", " for text in texts], object)[member]
    return np.char.rstrip(keys.astype(str), ", ")


def _whole_days(time: np.ndarray) -> np.ndarray:
    return np.floor(time) if time.dtype.kind == "f" else time.astype("datetime64[D]")


def _in_the_air(time: np.ndarray, celsius: np.ndarray) -> np.ndarray:
    """Mark the readings of days that swing far more than their neighbours, or lie far from them."""
    dates, member = np.unique(_whole_days(time), return_inverse=True)
    high, low = np.full((2, len(dates)), [[-np.inf], [np.inf]])
    np.maximum.at(high, member, celsius)
    np.minimum.at(low, member, celsius)
    own = np.array([high - low, np.bincount(member, celsius) / np.bincount(member)])
    day = dates.astype(float)
    near = (np.abs(day - each) <= _NEIGHBOURS for each in day)
    usual_swing, usual_mean = np.transpose([np.median(own[:, days], axis=1) for days in near])
    swings = own[0] > np.maximum(2.5 * usual_swing, usual_swing + 4)
    return (swings | (np.abs(own[1] - usual_mean) > 6))[member]


def _without_air(table: Table, labels: Sequence[str]) -> Table:
    keys, dry = series_keys(table, labels), np.zeros(len(table), bool)
    for key in np.unique(keys):
        dry[keys == key] = _in_the_air(table["time"][keys == key], table["celsius"][keys == key])
    days = [
        f"day {d:g}" if isinstance(d, float) else d
        for d in np.unique(_whole_days(table["time"][dry]))
    ]
    reason = (
        f"the logger seems to have been out of the water on {listed(days, 6)}, when its readings "
        "are unlike those of the days around; --all-readings keeps them"
    )
    return table.without(dry, reason)


def _as_series(time: np.ndarray, celsius: np.ndarray, name: str) -> Readings:
    """Put the readings in order. Daily values each hold for their whole day."""
    order = np.argsort(time, kind="stable")
    time, celsius = time[order], celsius[order]
    waits = np.diff(time) / (1 if time.dtype.kind == "f" else _DAY)
    if np.mean((waits == 0) & (np.diff(celsius) != 0)) > 0.1:
        raise InputError(
            f"{name} has different temperatures for the same time, such as "
            f"{time[np.argmin(waits)]}. If it holds several sites or years, give their column to "
            "--site or --by, under the same name in both files. Otherwise add the times of day."
        )
    if np.median(waits) != 1 or (time != _whole_days(time)).any():
        return time, celsius
    time, first = np.unique(time, return_index=True)
    ends = np.column_stack([time, time + (1 if time.dtype.kind == "f" else _DAY)])
    return ends.ravel(), celsius[first].repeat(2)


def read_logger(
    path: str, columns: Columns, source: Source, *, fahrenheit: bool, every_reading: bool
) -> tuple[Table, dict[str, Readings]]:
    """Return the account of the file's rows, and its series by their `series_keys`."""
    table = _in_celsius(_read(path, columns, source), columns.temperature, fahrenheit)
    impossible = np.abs(table["celsius"] - 20) > 25
    table = table.without(impossible, "no water is colder than −5 °C or warmer than 45 °C")
    if not every_reading:
        table = _without_air(table, columns.labels)
    keys, series = series_keys(table, columns.labels), {}
    for key in np.unique(keys).tolist():
        if (rows := keys == key).sum() > 1:
            series[key] = _as_series(table["time"][rows], table["celsius"][rows], table.name)
    return table, series
