"""A cohort's data: the sizes of single fish, or the total weights of several."""

from typing import Any, NamedTuple

import numpy as np

from ayujax._base._checks import namespace_of, observations
from ayujax._base._errors import InputError
from ayujax._base._types import Column


class SizeSums(NamedTuple):
    """Sums over k weights x, each the mean of `fish` fish on one date."""

    time: Column
    fish: Column
    k: Column
    total: Column
    inverses: Column
    logs: Column
    squared_logs: Column
    squares: Column

    @property
    def mean(self) -> Column:
        return self.total / (self.k + (self.k == 0))

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self.squares - self.total * self.mean, 0) / np.maximum(self.k - 1, 1)


def rows_of(time: Column, size: Column, fish: Column) -> SizeSums:
    """One for each size, which is the mean of its fish."""
    logs = namespace_of(size).log(size)
    return SizeSums(time, fish, np.ones(size.shape), size, 1 / size, logs, logs * logs, size * size)


def read_rows(time: Any, size: Any, count: Any, kind: str) -> SizeSums:
    time = observations("time", time)
    size = observations(kind, size, rows=len(time), above=0)
    if time.min() < 0:
        raise InputError("Some weighings come before time 0. Choose an earlier origin.")
    if count is None:
        return rows_of(time, size, np.ones(len(time)))
    fish = observations("count", count, rows=len(time), at_least=1)
    if (fish % 1 > 0).any():
        raise InputError("count must hold whole numbers of fish.")
    if kind == "length" and (fish > 1).any():
        raise InputError("A count goes with a total weight. Give each length a row of its own.")
    return rows_of(time, size / fish, fish)
