"""The options of `growth` that say how its fish were sampled, and the rows that they admit."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import tally_option
from ayujax.cli._options._parsing import option_group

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
    click.option("--plus-group", is_flag=True, help="The oldest age also holds all older fish."),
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
    plus_group: bool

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
        """Return these options as arguments for `growth.compare`."""
        from ayujax.growth._likelihood._retention import bin_edges

        bins: Any = self.stratified
        if bins and self.bin_edge:
            shift = self.bin_edge % bins
            bins = (bin_edges(bins, table["size"]) + shift).clip(0)
        found = {key: self._limit(table, key) for key in self._limits}
        found |= {"selection": self.selection, "stratified": bins}
        found["tally"] = table["tally"] if self.tally else None
        found["plus_group"] = self.plus_group or None
        return {key: value for key, value in found.items() if value is not None}


sampling_options = option_group(SamplingOptions, "sampling", _OPTIONS)
