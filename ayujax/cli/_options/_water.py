"""The options that make a cohort's growth follow a logger's temperatures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._parsing import option_group

if TYPE_CHECKING:
    import numpy as np

    from ayujax.cli._logger import Readings
    from ayujax.cli._options._input import Source
    from ayujax.growth._models._responses import AnyResponse
    from ayujax.spectrum._prepare._seasons import Seasons
    from ayujax.tables import Table

_AFTER_THE_LAST = 183  # days of temperatures that a fit keeps, for a harvest that ends later

warmer_option = click.option(
    "--warmer",
    type=click.FloatRange(-15, 15),
    metavar="DEGREES",
    help="Run a cohort that follows the water under water this many degrees Celsius warmer.",
)
_OPTIONS = (
    click.option("--water", metavar="FILE", help="A logger's temperatures, which growth follows."),
    click.option("--water-time", metavar="COL", help="Its column of times, if that is in doubt."),
    click.option("--celsius", metavar="COL", help="Its column of temperatures, if in doubt."),
    click.option("--fahrenheit", metavar="COL", help="The same, in degrees Fahrenheit."),
    click.option(
        "--site",
        metavar="COL",
        help="Fit one curve and response to all the sites in this column, each with its own water.",
    ),
    click.option(
        "--response",
        type=click.Choice(["q10", "degree-days", "cardinal"], case_sensitive=False),
        help="How growth responds to temperature.  [default: q10]",
    ),
    click.option(
        "--reference",
        type=float,
        metavar="DEGREES",
        help="For q10: the temperature to which r refers. By default the mean, rounded.",
    ),
    click.option(
        "--thermal-limits",
        type=(float, float),
        metavar="LOW HIGH",
        help="For cardinal: the temperatures outside which fish do not grow.",
    ),
    click.option(
        "--all-readings", is_flag=True, help="Keep days when the logger seems out of the water."
    ),
    warmer_option,
)


@dataclass(frozen=True)
class WaterOptions:
    water: str | None
    water_time: str | None
    celsius: str | None
    fahrenheit: str | None
    site: str | None
    response: str | None
    reference: float | None
    thermal_limits: tuple[float, float] | None
    all_readings: bool
    warmer: float | None

    def __post_init__(self) -> None:
        given = [
            name for name, value in vars(self).items() if not (value is None or value is False)
        ]
        if given and not self.water:
            option = given[0].replace("_", "-")
            raise InputError(f"--{option} needs a logger's file. Give --water FILE.")
        if self.celsius and self.fahrenheit:
            raise InputError("Give --celsius or --fahrenheit, not both.")
        if (self.response == "cardinal") != (self.thermal_limits is not None):
            raise InputError("Give --response cardinal and --thermal-limits LOW HIGH together.")
        if self.reference is not None and self.response not in (None, "q10"):
            raise InputError("--reference belongs to --response q10.")

    def chosen_response(self) -> "str | AnyResponse":
        from ayujax import growth

        if self.thermal_limits:
            low, high = self.thermal_limits
            if not low < high:
                raise InputError("Give --thermal-limits the lower temperature first.")
            return growth.Cardinal(low, (low + 3 * high) / 4, high)
        if self.reference is not None:
            return growth.Q10(2.0, self.reference)
        return self.response or "q10"

    def read(
        self, source: "Source", fish: "Table", seasons: "Seasons", shift: float
    ) -> "tuple[Table, Readings | Mapping[object, Readings]]":
        """Return the logger's table, and each fit's series in days from that fit's origin.

        `fish` has a column "series NAME" for the site and each grouping. If it has day numbers,
        `shift` is the number of day 0.
        """
        import numpy as np

        from ayujax._base._checks import group_rows
        from ayujax._base._text import listed
        from ayujax.cli._logger import columns_of, read_logger, series_keys
        from ayujax.spectrum._prepare._seasons import site_label

        path, dated = str(self.water), bool(seasons.origins)
        labels = [name for name in (self.site, *source.groupings) if name]
        columns = columns_of(path, self.water_time, self.celsius or self.fahrenheit, labels, dated)
        table, series = read_logger(
            path, columns, source, fahrenheit=bool(self.fahrenheit), every_reading=self.all_readings
        )
        if dated == (table["time"].dtype.kind == "f"):
            raise InputError(
                "One file has dates and the other day numbers. Give both the same kind, with "
                "--date and --water-time."
            )
        keys = series_keys(fish, columns.labels)
        found: dict[object, Readings] = {}
        for group, rows in group_rows(seasons.group, len(fish)).items():
            sites = fish["site"][rows] if self.site else None
            for site, own in group_rows(sites, len(rows)).items():
                label, key = site_label(group, site), keys[rows[own[0]]]
                if key not in series:
                    raise InputError(
                        f"{table.name} has no series for {label or 'these fish'}, only for "
                        f"{listed(list(series)) or 'single times'}. Add its readings, or leave out "
                        "its fish with --where."
                    )
                times, celsius = series[key]
                days = (
                    (times - seasons.origins[label]) / np.timedelta64(1, "D")
                    if dated
                    else times - shift
                )
                found[label] = _around(days, celsius, seasons.day[rows[own]].max())
        return table, found.get(None, found)


def _around(days: "np.ndarray", celsius: "np.ndarray", last: float) -> "Readings":
    """Keep the readings of one season from a longer record, unless the record misses it wholly."""
    first, end = days.searchsorted([0, last + _AFTER_THE_LAST])
    kept = slice(max(first - 1, 0), end + 1) if first < end else slice(None)
    return days[kept], celsius[kept]


water_options = option_group(WaterOptions, "water", _OPTIONS)
