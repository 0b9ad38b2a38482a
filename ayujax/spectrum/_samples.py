"""A cohort's weighings, reduced to the sums that the likelihoods need."""

from typing import Any, NamedTuple

import numpy as np

from ayujax._checks import group_rows, observations
from ayujax._errors import InputError


class Weighings(NamedTuple):
    """One row per date of single fish, and one per total of several. Padding has k = 0.

    A row holds k weights x, each the mean of `fish` fish, in units of `unit`.
    """

    time: Any
    k: Any
    fish: Any
    mean: Any
    mean_inverse: Any
    mean_log: Any
    log_variance: Any
    variance: Any  # with k − 1
    unit: Any
    first: Any
    last: Any

    @property
    def n(self) -> int:
        return int(self.k.sum())

    @property
    def dates(self) -> int:
        return len(np.unique(self.time[self.k > 0]))


def _summed(time: np.ndarray, x: np.ndarray, fish: np.ndarray, group: np.ndarray) -> Weighings:
    order = np.lexsort((fish, time, group))
    time, x, fish, group = time[order], x[order], fish[order], group[order]
    unit = np.bincount(group, x) / np.bincount(group)
    x = x / unit[group]
    new = np.append(True, (np.diff(time) != 0) | (np.diff(group) != 0) | (np.diff(fish) != 0))
    row, starts = np.cumsum(new) - 1, np.flatnonzero(new)
    k, owner = np.bincount(row), group[starts]
    mean, inverse, log = (np.bincount(row, v) / k for v in (x, 1 / x, np.log(x)))
    log_variance = np.bincount(row, (np.log(x) - log[row]) ** 2) / k
    variance = np.bincount(row, (x - mean[row]) ** 2) / np.maximum(k - 1, 1)
    place = np.arange(len(k)) - np.searchsorted(owner, owner)
    width = next((w for w in (16, 48) if place.max() < w), 2 ** int(place.max()).bit_length())
    last = np.maximum.reduceat(time, np.searchsorted(group, np.arange(len(unit))))

    def padded(values: np.ndarray, blank: Any) -> np.ndarray:
        table = np.full((len(unit), width), blank, float)
        table[owner, place] = values
        return table

    times = padded(time[starts], last[:, None])
    columns = (k, 0), (fish[starts], 1), (mean, 1), (inverse, 1), (log, 0), (log_variance, 0)
    arrays = [padded(*c) for c in (*columns, (variance, 0))]
    return Weighings._make([times, *arrays, unit, times[:, 0], last])


def read_weighings(
    time: Any, mass: Any, count: Any, by: Any
) -> tuple[list[str | None], list[Any], Weighings]:
    """The groups' labels, their (time, mean weight, fish) as given, and their sums by date."""
    time = observations("time", time)
    mass = observations("mass", mass, rows=len(time), above=0)
    fish = observations(
        "count", np.ones(len(time)) if count is None else count, rows=len(time), at_least=1
    )
    if (fish % 1 > 0).any():
        raise InputError("count must hold whole numbers of fish.")
    if time.min() < 0:
        raise InputError("Some weighings come before time 0. Choose an earlier origin.")
    groups, group = group_rows(by, len(time)), np.empty(len(time), int)
    for number, rows in enumerate(groups.values()):
        group[rows] = number
    found = _summed(time, mass / fish, fish, group)
    if (single := found.first == found.last).any():
        label, rows = list(groups.items())[single.argmax()]
        where = "The fish" if label is None else f"The fish of group {label!r}"
        raise InputError(
            f"{where} were all weighed on one date "
            f"(mean {mass[rows].sum() / fish[rows].sum():.4g}). "
            "One date shows the spread of weights but not growth: add other dates, or daily totals."
        )
    given = np.stack([time, mass / fish, fish])
    return list(groups), [given[:, rows] for rows in groups.values()], found
