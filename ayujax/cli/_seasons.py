"""Calendar dates as days of a season."""

import dataclasses
import re
from typing import TYPE_CHECKING

import numpy as np

from ayujax._errors import InputError
from ayujax.cli._input import groups_of
from ayujax.tables._dates import date

if TYPE_CHECKING:
    from ayujax.tables import Table

_DAY = np.timedelta64(1, "D")


def day_of(option: str, text: str, near: np.datetime64, *, before: bool) -> np.datetime64:
    """A date, or the MM-DD that last came before `near`, or next comes after it."""
    years = [""]
    if re.fullmatch(r"\d\d?-\d\d?", text):
        year = near.astype("datetime64[Y]")
        years = [f"{year}-", f"{year - 1 if before else year + 1}-"]
    found = [date(year + text).astype("datetime64[D]") for year in years]
    if np.isnat(found[0]):
        raise InputError(f"Cannot read {option} {text!r}. Write a date as 2021-05-01, or as 05-01.")
    return found[-1] if (found[0] > near if before else found[0] < near) else found[0]


def split_years(table: "Table") -> "Table":
    """Give each calendar year its own group, wherever a group's dates cannot be one season."""
    dates = table["date"].astype("datetime64[D]")
    labels, split = np.empty(len(table), object), False
    for group, rows in groups_of(table).items():
        days = np.unique(dates[rows])
        new_year = np.diff(days.astype("datetime64[Y]")).astype(int) > 0
        labels[rows] = group
        if days[-1] - days[0] > 365 * _DAY or (np.diff(days)[new_year] > 150 * _DAY).any():
            prefix, split = "" if group is None else f"{group} ", True
            labels[rows] = [
                prefix + year for year in dates[rows].astype("datetime64[Y]").astype(str)
            ]
    if not split:
        return table
    note = (
        "The dates span several years, so each calendar year is fitted as its own cohort. Use "
        "--one-cohort if they are the same fish."
    )
    columns = {**table.columns, "group": labels}
    return dataclasses.replace(table, columns=columns, notes=(*table.notes, note))


def origins(table: "Table", origin: str | None) -> dict[str | None, np.datetime64]:
    """Day 0 of each group. A date applies to a later year's group by its month and day."""
    found = {}
    for group, rows in groups_of(table).items():
        first = table["date"][rows].min().astype("datetime64[D]")
        start = first if origin is None else day_of("--origin", origin, first, before=True)
        if group is not None and not 0 * _DAY <= first - start <= 365 * _DAY:
            same_year = start.astype("datetime64[Y]") == first.astype("datetime64[Y]")
            start = start if same_year else day_of("--origin", str(start)[5:], first, before=True)
        if start > first:
            raise InputError(
                f"--origin {start} is after the first weighing, on {first}. Move it earlier."
            )
        found[group] = start
    return found
