"""The fit of the model of whole days to many seasons at once, which may share their timing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._solve._search import plain_search
from ayujax.migration._run._daily._filter import DayRows
from ayujax.migration._run._daily._likelihood import DailyLikelihood, DailySpec, weak_prior

_YEAR = 365.2425
# How the peak, ln(rise) and ln(fall/rise) differ between years, until a river's own years show it.
_USUAL_SPREADS = np.array([7, 0.3, 0.3])
_USUAL_YEARS = 2  # that those count for


class DailyRecord(NamedTuple):
    """A whole season as periods of a day or more, both watched and not.

    Attributes:
        unwatched: The days' worth of fish that are to be predicted in each period.
        shares: The share of each period that belongs to each date.
        first: The first of those dates.
    """

    periods: DayRows
    unwatched: np.ndarray
    shares: Float[np.ndarray, "periods dates"]
    first: np.datetime64

    @property
    def counts(self) -> DayRows:
        return select(self.periods, self.periods.effort > 0)

    @property
    def counted(self) -> np.ndarray:
        """The times at which counting began and ended."""
        return self.counts.day[[0, -1]] + [-0.5, 0.5]


class DailyFit(NamedTuple):
    """A season's best fit, and the number of other years from which it took its timing."""

    record: DailyRecord
    optimum: Optimum
    other_years: int = 0


def _start(counts: DayRows) -> tuple[float, float, float]:
    """Return a rough height, peak and width. Square roots keep one pulse from setting them."""
    rate = counts.fish / counts.effort
    weight = np.sqrt(rate)
    peak = np.average(counts.day, weights=weight)
    variance = np.average((counts.day - peak) ** 2, weights=weight)
    return np.average(rate, weights=weight), peak, np.sqrt(variance / 2) + 1


def _optima(
    records: Sequence[DailyRecord], priors: Sequence[np.ndarray], covariates: tuple[str, ...]
) -> list[Optimum]:
    """Fit each record under its prior, as the groups of one problem."""
    if not records:
        return []
    each = [record.counts for record in records]
    rows = DayRows(*map(np.concatenate, zip(*each, strict=True)))
    group = np.repeat(np.arange(len(each)), [len(counts.day) for counts in each])
    spreads = np.array([counts.covariates.std(axis=0) for counts in each])
    counted = np.array([record.counted for record in records])
    spec = DailySpec(counted, np.array(priors), np.where(spreads > 0, spreads, 1), covariates)
    height, peak, width = np.transpose([_start(counts) for counts in each])
    start = {"height": height, "peak": peak, "rise": width, "fall": width}
    return optima(plain_search(spec, [Sample(DailyLikelihood(), rows, group)], {}, start, starts=1))


def _timing(other: DailyFit, record: DailyRecord) -> list[float] | None:
    """Return another year's peak on this record's calendar, with its ln(rise) and ln(fall/rise).

    The result is None unless that run was seen both to rise and to fall.
    """
    peak, rise, fall = (other.optimum.values[name] for name in ("peak", "rise", "fall"))
    first, last = other.record.counted
    if not (other.optimum.converged and first + rise < peak < last - fall):
        return None
    peak += (other.record.first - record.first).astype(int)
    middle = record.shares.shape[1] / 2
    return [peak - _YEAR * round((peak - middle) / _YEAR), np.log(rise), np.log(fall / rise)]


def _with_timing(prior: np.ndarray, timings: np.ndarray) -> np.ndarray:
    """Replace a prior's timing by that of a new year, given the timings of other years."""
    years, mean = len(timings), timings.mean(axis=0)
    squares = np.sum((timings - mean) ** 2, axis=0) + _USUAL_YEARS * _USUAL_SPREADS**2
    variance = squares / (years - 1 + _USUAL_YEARS) * (1 + 1 / years)
    return np.hstack([[mean, np.sqrt(variance)], prior[:, len(mean) :]])


def fit_days(
    records: Sequence[DailyRecord], groups: Sequence[str | None], covariates: tuple[str, ...]
) -> list[DailyFit]:
    """Fit every season alone, and then those with gaps again, with their group's usual timing."""
    priors = [weak_prior(record.counted, _start(record.counts)[0]) for record in records]
    fits = list(map(DailyFit, records, _optima(records, priors, covariates)))
    borrowed = {}
    for i, record in enumerate(records):
        others = (fit for j, fit in enumerate(fits) if j != i and groups[j] == groups[i])
        if record.unwatched.any():
            borrowed[i] = [timing for fit in others if (timing := _timing(fit, record))]
    again = [i for i, timings in borrowed.items() if timings]
    priors = [_with_timing(priors[i], np.array(borrowed[i])) for i in again]
    for i, optimum in zip(
        again, _optima([records[i] for i in again], priors, covariates), strict=True
    ):
        fits[i] = DailyFit(records[i], optimum, len(borrowed[i]))
    return fits
