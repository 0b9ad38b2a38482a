"""The options that say how fish were counted, which `migration fit` and `migration run` share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import Source
from ayujax.cli._options._parsing import option_group

if TYPE_CHECKING:
    import numpy as np

    from ayujax.tables import Table

_OPTIONS = (
    click.option("--time", required=True, metavar="COL", help="Column of dates with times of day."),
    click.option(
        "--date", metavar="COL", help="Column of dates, if --time holds only the time or the hour."
    ),
    click.option("--count", metavar="COL", help="Column of counts. Without it a row is one fish."),
    click.option(
        "--direction", metavar="COL", help="Column that says up or down. Or make counts negative."
    ),
    click.option(
        "--minutes", type=float, metavar="X", help="Length of each count, as in 10 of each hour."
    ),
    click.option("--until", metavar="COL", help="Column of the times at which the counts ended."),
    click.option(
        "--log",
        type=click.Choice(["events", "intervals"]),
        help="Whether a gap means no fish (events) or is missing (intervals). Detected by default.",
    ),
    click.option("--interval", type=float, help="Minutes per count, or per bin of events (10)."),
    click.option(
        "--stamp",
        type=click.Choice(["start", "end"]),
        default="start",
        show_default=True,
        help="Which end of its interval a time marks.",
    ),
    click.option(
        "--outage", multiple=True, metavar="START/END", help="Counter not working. Repeatable."
    ),
)
_SIGNS = dict.fromkeys(("up", "upstream", "u", "us", "+", "1", "+1"), 1)
_SIGNS |= dict.fromkeys(("down", "downstream", "d", "dn", "ds", "-1"), -1)


def _outage(text: str) -> tuple["np.datetime64", "np.datetime64"]:
    import numpy as np

    from ayujax.tables._cells._dates import date

    first, _, last = (part.strip() for part in text.partition("/"))
    start, end = date(first), date(last or first)
    if ":" not in (last or first):  # a date alone means the whole of that day
        end = end + np.timedelta64(1, "D")
    if not start < end:
        raise InputError(
            f"Cannot read --outage {text!r}. Write 2025-09-03, or START/END as in "
            "2025-09-03T08:00/2025-09-05T12:00."
        )
    return start, end


@dataclass(frozen=True)
class CountingOptions:
    time: str
    date: str | None
    count: str | None
    direction: str | None
    minutes: float | None
    until: str | None
    log: Literal["events", "intervals"] | None
    interval: float | None
    stamp: Literal["start", "end"]
    outage: tuple[str, ...]

    def clock(self, name: str | None, tz: str | None) -> Any:
        """A column of times, whose dates are those of the counts unless it has its own."""
        from ayujax.migration._counts._times import time_zone
        from ayujax.tables import Time

        zone = None if tz is None else time_zone(tz)
        if name == self.time and not self.date:
            return Time(self.time, zone=zone)
        return name and Time(self.date or self.time, clock=name, zone=zone)

    def read(self, source: Source, tz: str | None, more: Mapping[str, Any]) -> "Table":
        from ayujax.tables import Label, Number

        columns = {
            "time": self.clock(self.time, tz),
            "until": self.clock(self.until, tz),
            "count": self.count and Number(self.count, whole=True),
            "direction": self.direction and Label(self.direction),
        }
        table = source.read({**columns, **more})
        if self.direction is None:
            return table
        neither = _signs(table["direction"]) == 0
        example = str(table["direction"][neither.argmax()])
        return table.without(neither, f"{self.direction} is neither up nor down", example)

    def arguments(self, table: "Table", rows: "np.ndarray | slice" = slice(None)) -> dict[str, Any]:
        """Those of `migration.run` and `migration.daily_counts`."""
        import numpy as np

        columns = {name: column[rows] for name, column in table.columns.items()}
        count = columns.get("count")
        log = self.log
        if self.direction:
            log = log or ("events" if count is None else None)
            count = _signs(columns["direction"]) * (1 if count is None else np.abs(count))
        return {
            "time": columns["time"],
            "count": count,
            "until": columns.get("until"),
            "minutes": self.minutes,
            "log": log,
            "interval": self.interval,
            "stamp": self.stamp,
            "outages": [_outage(text) for text in self.outage],
        }


def _signs(labels: "np.ndarray") -> "np.ndarray":
    import numpy as np

    distinct, member = np.unique(labels, return_inverse=True)
    return np.array([_SIGNS.get(str(label).casefold(), 0) for label in distinct])[member]


counting_options = option_group(CountingOptions, "counting", _OPTIONS)
