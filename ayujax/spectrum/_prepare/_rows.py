"""A cohort's data: the sizes of single fish, or the total weights of several."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import namespace_of, observations
from ayujax._base._errors import InputError
from ayujax._base._types import Column


class SizeSums(NamedTuple):
    """The sufficient statistics of k sizes x, each of which is the mean of `fish` fish on a date.

    They are the sums of x (`total`), 1/x, ln x, (ln x)² and x².
    """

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
    """Return the statistics of rows that hold one size each, which is the mean of its fish."""
    logs = namespace_of(size).log(size)
    return SizeSums(time, fish, np.ones(size.shape), size, 1 / size, logs, logs * logs, size * size)


def read_rows(time: ArrayLike, size: ArrayLike, count: ArrayLike | None, kind: str) -> SizeSums:
    """Check the user's columns, and return a row of statistics for each of their rows."""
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
