"""The precision that a season's total would have under other schedules of counting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ayujax._base._checks import whole_number
from ayujax.fitting._result._fit import Fit, arguments_of
from ayujax.migration._counts._watches import Watches
from ayujax.migration._run._arguments import WatchArguments
from ayujax.migration._run._passage import Passage
from ayujax.migration._run._predict import SeasonCells, dispersion, smoothed_rates

_MINUTES_A_DAY = 1440


class Schedule(NamedTuple):
    """A plan to count for `minutes` of each hour, in `hours` hours of each day from `first`.

    Attributes:
        effort: Hours of counting a day.
        error: The standard error of the season's total, as a share of it.
    """

    minutes: int
    hours: float
    first: float
    effort: float
    error: float


class _SeasonByMinute(NamedTuple):
    """A season like the one observed, as arrays with the shape (days, minutes of the day)."""

    fish: np.ndarray
    count_variance: np.ndarray  # the variance of each count given X
    pulse_std: np.ndarray  # the standard deviation that X would give it about its present level
    memory: float

    @staticmethod
    def of(model: Passage, watches: Watches) -> "_SeasonByMinute":
        cells = SeasonCells.of(watches)
        rates = smoothed_rates(model, cells)
        ratio, _ = dispersion(model, watches, np.ones(len(watches)))
        minutes = 60 * cells.rows.hours
        clock = np.arange(len(watches.dates) * _MINUTES_A_DAY) + 0.5
        starts = np.maximum.accumulate(watches.days(cells.start)) * _MINUTES_A_DAY
        cell = (np.searchsorted(starts, clock) - 1).clip(0)
        inside = (clock > starts[0]) & (clock < starts[-1] + minutes[-1])
        inside &= watches.hours.hold(60 * clock)
        pulse_std = rates.exposure * np.sqrt(ratio * rates.law.mean / model.shape)
        columns = (rates.fish, ratio * rates.count_variance, pulse_std)
        each = (((c / minutes)[cell] * inside).reshape(-1, _MINUTES_A_DAY) for c in columns)
        return _SeasonByMinute._make([*each, 60 * float(model.memory)])

    def error(self, weight: np.ndarray) -> float:
        """Return the relative standard error of a total that gives each minute this weight.

        The true total gives every minute a weight of 1.
        """
        excess = weight - 1
        signal = (excess * self.pulse_std).ravel()
        size = 2 ** (2 * len(signal)).bit_length()
        power = np.abs(np.fft.rfft(signal, size)) ** 2
        products = np.fft.irfft(power, size)[: len(signal)]
        pulses = 2 * products @ np.exp(-np.arange(len(signal)) / self.memory) - products[0]
        return float(
            np.sqrt(max(pulses, 0) + np.sum(excess**2 * self.count_variance)) / self.fish.sum()
        )


def schedules(fit: Fit[Passage], minutes: Sequence[int], hours: Sequence[int]) -> list[Schedule]:
    """Find the error of counting so many minutes an hour, and of one block of hours a day."""
    watches = arguments_of(fit, WatchArguments).watches
    season = _SeasonByMinute.of(fit.model, watches)
    window = watches.hours
    minute = np.arange(_MINUTES_A_DAY)
    found = []
    for count in minutes:
        count = whole_number("minutes", count, most=60)
        error = season.error((minute % 60 < count) * 60 / count)
        found.append(
            Schedule(count, window.length, window.first, window.length * count / 60, error)
        )
    by_minute = season.fish.sum(axis=0)
    for count in hours:
        count = whole_number("hours", count, most=int(window.length))
        shifts = np.arange(24 if window.length == 24 else window.length - count + 0.5)
        firsts = (window.first + shifts) % 24
        blocks = (minute - 60 * firsts[:, None]) % _MINUTES_A_DAY < 60 * count
        best = np.argmax(blocks @ by_minute)
        error = season.error(blocks[best] * by_minute.sum() / (blocks[best] @ by_minute))
        found.append(Schedule(60, count, float(firsts[best]), count, error))
    return found
