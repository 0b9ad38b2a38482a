"""Grouping the rows of a table, and leaving out, with a reason, those that cannot be fitted.

This module imports NumPy, so a command imports it only once it runs.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ayujax._base._checks import group_rows
from ayujax._base._errors import InputError
from ayujax.tables import Table
from ayujax.tables._cells._text import Blank, folded, is_missing


def with_tallies(table: Table) -> Table:
    """Give each row a "tally". Rows that tally no fish are passed over, as a filter's are."""
    columns = {"tally": np.ones(len(table)), **table.columns}
    if not (held := columns["tally"] > 0).any():
        raise InputError("Every tally is 0. Check the column given to --tally.")
    empty = table.filtered + int((~held).sum())
    return dataclasses.replace(table, columns=columns, filtered=empty)._keeping(held)


def with_groups(table: Table, keys: Sequence[str]) -> Table:
    """Join these columns of labels into the column "group", as in "north, F".

    A row with none of the labels has the group "". A row with only some of them is left out.
    """
    if not keys:
        return table
    blank = np.array([table[key] == "" for key in keys])
    joined = functools.reduce(lambda left, right: left + ", " + right, (table[key] for key in keys))
    columns = {key: column for key, column in table.columns.items() if key not in keys}
    columns["group"] = np.where(blank.any(axis=0), "", joined)
    partial = np.asarray(blank.any(axis=0) & ~blank.all(axis=0))
    return dataclasses.replace(table, columns=columns).without(partial, "a --by column is blank")


def groups_of(table: Table) -> dict[str | None, np.ndarray]:
    return group_rows(table.columns.get("group"), len(table))


def clusters_of(table: Table) -> dict[str | None, np.ndarray]:
    """Return each group's column "cluster", if that was read."""
    if "cluster" not in table.columns:
        return {}
    return {group: table["cluster"][rows] for group, rows in groups_of(table).items()}


def without_thin_groups(table: Table, column: str, least: int, what: str) -> Table:
    """Leave out, and report, the groups with too few distinct values to fit."""
    if "group" not in table.columns:
        return table
    thin = np.zeros(len(table), bool)
    for rows in groups_of(table).values():
        thin[rows] = len(np.unique(table[column][rows])) < least
    example = str(table["group"][thin.argmax()])
    return table.without(thin, f"in a group with fewer than {least} {what}", example)


def without_thin_ages(table: Table, shared: Sequence[str]) -> Table:
    """Leave out, and report, the groups with one age."""
    if "group" not in table.columns:
        return table
    judged = ~np.isnan(table["age"]) & ~np.isin(table["group"], list(shared))
    thin = np.zeros(len(table), bool)
    for rows in groups_of(table._keeping(judged)).values() if judged.any() else ():
        own = np.flatnonzero(judged)[rows]
        thin[own] = np.ptp(table["age"][own]) == 0
    example = str(table["group"][thin.argmax()])
    return table.without(thin, "in a group with fewer than 2 ages", example)


def complete_if_aged(table: Table, needed: Mapping[str, str | None]) -> Table:
    """Leave out the aged fish that lack one of these columns, which are named by key."""
    for key, name in needed.items():
        if name:
            column = table[key]
            blank = np.isnan(column) if column.dtype.kind == "f" else column == ""
            table = table.without(blank & ~np.isnan(table["age"]), Blank(f"{name} is missing"))
    return table


def matching_labels(table: Table, typed: Sequence[str]) -> list[str]:
    """Return the groups' own spellings of what the user typed, with "" for no label."""
    known = {folded(label): label for label in set(table.columns.get("group", ()))}
    return ["" if is_missing(text) else known.get(folded(text), text) for text in typed]


def without_rows(table: Table, left_out: Mapping[str, np.ndarray]) -> Table:
    """Leave out rows. `left_out` holds their positions in the table, by reason."""
    kept = np.arange(len(table))
    for reason, rows in left_out.items():
        gone = np.isin(kept, rows)
        table = table.without(gone, reason)
        kept = kept[~gone]
    return table
