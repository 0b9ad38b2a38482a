"""What the fit of a season keeps, so that it can be solved again and give the run's total."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ayujax._base._checks import namespace_of
from ayujax._base._types import Column
from ayujax.fitting._likelihood._arguments import Arguments, Arrays
from ayujax.fitting._likelihood._sample import Sample
from ayujax.migration._counts._watches import Watches
from ayujax.migration._run._daily._filter import DayRows
from ayujax.migration._run._daily._fit import DailyFit
from ayujax.migration._run._likelihood import CountRows


@dataclass(frozen=True, eq=False, kw_only=True)
class WatchArguments(Arguments):
    """The count of each watch can be given again, by the call's rows if each watch had one.

    Attributes:
        days: The model of whole days, unless the counts are shorter and no day lacks them.
    """

    watches: Watches
    days: DailyFit | None
    frozen = ("time", "minutes", "until", "poor", "covariates", "by")

    @staticmethod
    def of(watches: Watches, days: DailyFit | None) -> "WatchArguments":
        source, length = np.arange(len(watches)), len(watches)
        if watches.row is not None:
            source, length = watches.row, watches.rows_given
        columns = {"count": np.bincount(source, watches.up, length)}
        is_group = length > len(source)
        return WatchArguments(source, length, columns, is_group, watches=watches, days=days)

    def replaced(self, samples: Sequence[Sample], arrays: Arrays) -> Sequence[Sample]:
        if not arrays:
            return samples
        (sample,), count = samples, self.column("count", arrays["count"])
        upstream = namespace_of(count).where(count < 0, 0, count)
        return [replace(sample, rows=sample.rows._replace(fish=upstream))]

    def columns_of(self, sample: Sample, rows: CountRows | DayRows) -> dict[str, Column]:
        return {"count": rows.fish}

    def drawn(self, sample: Sample) -> Collection[str]:
        return ("count",)
