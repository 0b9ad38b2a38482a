"""The options of `growth` that say how its fish were sampled, and the rows that they admit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import groups_of, option_group, tally_option

if TYPE_CHECKING:
    from ayujax.tables import Table

_OPTIONS = (
    tally_option,
    click.option("--smallest", metavar="X|COL", help="No smaller fish could be in the sample."),
    click.option("--largest", metavar="X|COL", help="No larger fish could be in the sample."),
    click.option(
        "--selection",
        nargs=2,
        type=float,
        metavar="L50 L95",
        help="The sizes at which the gear keeps 50% and 95% of the fish.",
    ),
    click.option(
        "--stratified",
        type=click.FloatRange(0, min_open=True),
        metavar="BIN",
        help="Ages were taken by size bins this wide. Rows with no age were only measured.",
    ),
    click.option("--bin-edge", type=float, metavar="X", help="Any edge of those bins, if not 0."),
)


def _number(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


@dataclass(frozen=True)
class SamplingOptions:
    tally: str | None
    smallest: str | None
    largest: str | None
    selection: tuple[float, float] | None
    stratified: float | None
    bin_edge: float | None

    def __post_init__(self) -> None:
        if self.bin_edge is not None and self.stratified is None:
            raise InputError("--bin-edge places the bins of --stratified. Give that as well.")

    @property
    def _limits(self) -> dict[str, str]:
        given = {"smallest": self.smallest, "largest": self.largest}
        return {key: text for key, text in given.items() if text is not None}

    def columns(self) -> dict[str, Any]:
        from ayujax.tables import Number

        named = {key: text for key, text in self._limits.items() if _number(text) is None}
        limits = {key: Number(name, at_least=0, optional=True) for key, name in named.items()}
        return {"tally": self.tally and Number(self.tally, at_least=0, whole=True), **limits}

    def _limit(self, table: "Table", key: str) -> Any:
        return table.columns.get(key, _number(self._limits[key]))

    def within_limits(self, table: "Table") -> "Table":
        for key in self._limits:
            sign, side = (-1, "below") if key == "smallest" else (1, "above")
            beyond = sign * (table["size"] - self._limit(table, key)) > 0
            table = table.without(beyond, f"the fish is {side} its size limit")
        return table

    def options(self, table: "Table") -> dict[str, Any]:
        """For `growth.compare`."""
        from ayujax.growth._likelihood._retention import bin_edges

        bins: Any = self.stratified
        if bins and self.bin_edge:
            shift = self.bin_edge % bins
            bins = (bin_edges(bins, table["size"]) + shift).clip(0)
        found = {key: self._limit(table, key) for key in self._limits}
        found |= {"selection": self.selection, "stratified": bins}
        found["tally"] = table["tally"] if self.tally else None
        return {key: value for key, value in found.items() if value is not None}


sampling_options = option_group(SamplingOptions, "sampling", _OPTIONS)


def matching_labels(table: "Table", typed: Sequence[str]) -> list[str]:
    """The groups' own spellings of what the user typed, with "" for no label."""
    from ayujax.tables._cells._text import folded, is_missing

    known = {folded(label): label for label in set(table.columns.get("group", ()))}
    return ["" if is_missing(text) else known.get(folded(text), text) for text in typed]


def complete_if_aged(table: "Table", needed: Mapping[str, str | None]) -> "Table":
    """Without the aged fish that lack one of these columns, which are named by key."""
    import numpy as np

    for key, name in needed.items():
        if name:
            column = table[key]
            blank = np.isnan(column) if column.dtype.kind == "f" else column == ""
            table = table.without(blank & ~np.isnan(table["age"]), f"{name} is missing")
    return table


def without_thin_ages(table: "Table", shared: Sequence[str]) -> "Table":
    """Leave out, and report, the groups with one age."""
    import numpy as np

    if "group" not in table.columns:
        return table
    judged = ~np.isnan(table["age"]) & ~np.isin(table["group"], list(shared))
    thin = np.zeros(len(table), bool)
    for rows in groups_of(table._keeping(judged)).values() if judged.any() else ():
        own = np.flatnonzero(judged)[rows]
        thin[own] = np.ptp(table["age"][own]) == 0
    example = str(table["group"][thin.argmax()])
    return table.without(thin, "in a group with fewer than 2 ages", example)
