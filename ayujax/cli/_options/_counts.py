"""The options that say how fish were counted, which `migration fit` and `migration run` share."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import Source
from ayujax.cli._options._parsing import option_group

if TYPE_CHECKING:
    import numpy as np

    from ayujax.tables import Number, Table, Time

_OPTIONS = (
    click.option("--time", metavar="COL", help="Column of dates with times of day."),
    click.option(
        "--date", metavar="COL", help="Column of dates: alone, or if --time holds only the time."
    ),
    click.option(
        "--year", metavar="COL", help="Column of years, for dates like 1-Jun or days of the year."
    ),
    click.option("--month", metavar="COL", help="Column of months, if the date is only the day."),
    click.option("--week", metavar="COL", help="Column of statistical weeks, in place of dates."),
    click.option(
        "--count",
        multiple=True,
        metavar="COL",
        help="Column of counts. Repeat it to add columns up. Without it a row is one fish.",
    ),
    click.option(
        "--blank",
        type=click.Choice(["zero", "missing"]),
        help="Whether a blank count means no fish, or that none was made.  [default: missing]",
    ),
    click.option(
        "--site", metavar="COL", help="Column of banks or lanes, whose counts make up one river's."
    ),
    click.option(
        "--direction", metavar="COL", help="Column that says up or down. Or make counts negative."
    ),
    click.option(
        "--minutes", type=float, metavar="X", help="Length of each count, as in 10 of each hour."
    ),
    click.option("--until", metavar="COL", help="Column of the times at which the counts ended."),
    click.option(
        "--log",
        type=click.Choice(["events", "intervals", "trap"]),
        help="Whether a gap had no fish (events), is missing (intervals), or has its fish in the "
        "next count of a run (trap). By default the first two are told apart.",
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
    time: str | None
    date: str | None
    year: str | None
    month: str | None
    week: str | None
    count: tuple[str, ...]
    blank: Literal["zero", "missing"] | None
    site: str | None
    direction: str | None
    minutes: float | None
    until: str | None
    log: Literal["events", "intervals", "trap"] | None
    interval: float | None
    stamp: Literal["start", "end"]
    outage: tuple[str, ...]

    def __post_init__(self) -> None:
        if not self.dates:
            raise InputError("Name the column of times with --time, or that of dates with --date.")
        if (self.month or self.week) and not self.year:
            flag = "--month" if self.month else "--week"
            raise InputError(f"{flag} needs the column of years too. Name it with --year.")
        if self.week and (self.time or self.date or self.month):
            raise InputError("--week stands in place of --time, --date and --month. Give it alone.")
        if self.year and not self.week and re.search(r"(?i)week(?!day)|wk", self.dates):
            raise InputError(f"{self.dates!r} would be read as days. Give --week {self.dates}.")
        if len({name.casefold() for name in self.count}) < len(self.count):
            raise InputError("--count names a column twice, which would double its fish.")
        if (self.blank or self.site) and not self.count:
            raise InputError("--blank and --site are for a column of counts. Name it with --count.")

    @property
    def dates(self) -> str:
        """The name of the column that holds the dates."""
        return self.date or self.time or self.week or ""

    @property
    def fish(self) -> str:
        """The name of what was counted."""
        return " + ".join(self.count) or "fish"

    def clock(self, name: str | None, tz: str | None) -> "Time":
        """Describe a column of times, whose dates are those of the counts unless it has its own."""
        from ayujax.cli._count_sheet import CountTime
        from ayujax.migration._counts._times import time_zone

        zone = None if tz is None else time_zone(tz)
        return CountTime(self.dates, clock=None if name == self.dates else name, zone=zone)

    def read(
        self, source: Source, tz: str | None, more: Mapping[str, "Number | Time"], whole: bool
    ) -> "Table":
        """Read the counts, their times and `more` columns. `whole` refuses fractions of a fish."""
        from ayujax.cli import _count_sheet as sheet
        from ayujax.tables import Label, Number, Time

        counts = {
            f"count {name}": sheet.Count(name, whole=whole, optional=True) for name in self.count
        }
        # The direction comes first, so that a row that says "no fish" is not taken for a bad time.
        columns = {
            "direction": self.direction and Label(self.direction, optional=bool(self.count)),
            "time": self.clock(self.time, tz),
            "until": self.until and self.clock(self.until, tz),
            **counts,
            "site": self.site and Label(self.site),
            **more,
        }
        times = {key: column for key, column in columns.items() if isinstance(column, Time)}
        if self.year:
            columns |= {key: time.clock and Label(time.clock) for key, time in times.items()}
            columns["year"] = Number(self.year, whole=True, at_least=0)
            columns |= {"month": self.month and Label(self.month), "day": Label(self.dates)}
        table = source.read(columns, any_group=bool(self.count))
        if self.year:
            table = sheet.with_years(table, times, source.date_order, weekly=bool(self.week))
        if self.count:
            table = sheet.without_blanks(table, " or ".join(self.count), self.blank)
        return sheet.without_unlabelled_fish(table, self.direction, source.by)

    def arguments(self, table: "Table", rows: "np.ndarray | slice" = slice(None)) -> dict[str, Any]:
        """Return the arguments that `migration.run` and `migration.daily_counts` share."""
        import numpy as np

        from ayujax.cli._count_sheet import signs

        columns = {name: column[rows] for name, column in table.columns.items()}
        count = columns.get("count")
        log = self.log
        if self.direction:
            log = log or ("events" if count is None else None)
            count = signs(columns["direction"]) * (1 if count is None else np.abs(count))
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


counting_options = option_group(CountingOptions, "counting", _OPTIONS)
