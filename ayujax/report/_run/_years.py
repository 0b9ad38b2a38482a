"""The daily mean, standard deviation and CV over several years, for any migration report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import get_args

import numpy as np

from ayujax.migration._counts._years import DailyMoments
from ayujax.report._document._blocks import Block, CsvTable
from ayujax.report._document._pictures import Panel, picture
from ayujax.report._run._figures import Statistic, plot_years


def _panel(days: Mapping[np.datetime64, float], statistic: Statistic) -> Panel:
    return lambda ax: plot_years(days, statistic, ax=ax)


def over_the_years(series: Sequence[tuple[str, Mapping[np.datetime64, float]]]) -> Iterator[Block]:
    """Yield figures and tables of the years, from labelled totals by date.

    Series that share no date are taken as the years of one river, and are joined.
    """
    joined: dict[str, dict[np.datetime64, float]] = {}
    disjoint = len({date for _, days in series for date in days}) == sum(len(d) for _, d in series)
    for label, days in series:
        joined.setdefault("" if disjoint else label, {}).update(days)
    for number, (label, days) in enumerate(joined.items(), 1):
        years = DailyMoments.of(days)
        if len(years.day) < 3:
            continue
        name = "years" + f"-{number}" * (len(joined) > 1)
        caption = f"{label}: " * bool(label)
        caption += f"Each day of the calendar, over up to {years.years.max()} years."
        yield picture(
            name, caption, {i: _panel(days, s) for i, s in enumerate(get_args(Statistic))}
        )
        columns = [str(day)[5:] for day in years.day], *years[1:], years.cv
        yield CsvTable(
            name, ["day", "years", "mean", "std", "cv"], list(zip(*columns, strict=True))
        )
