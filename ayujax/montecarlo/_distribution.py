"""The distribution of a streamed quantity."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tally:
    """How often each value occurred. Statistics that need more observations are NaN."""

    values: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(values: np.ndarray, counts: np.ndarray) -> "Tally":
        seen = counts > 0
        return Tally(values[seen], np.rint(counts[seen]).astype(np.int64))

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    @property
    def total(self) -> float:
        return float(self.values @ self.counts)

    @property
    def mean(self) -> float:
        return self.total / self.n if self.n else math.nan

    def _central(self, order: int) -> float:
        return float((self.values - self.mean) ** order @ self.counts / self.n)

    @property
    def std(self) -> float:
        return math.sqrt(self._central(2) * self.n / (self.n - 1)) if self.n > 1 else math.nan

    @property
    def standard_error(self) -> float:
        """The standard error of the mean."""
        return self.std / math.sqrt(self.n) if self.n else math.nan

    def statistics(self) -> dict[str, float]:
        """Return the mean, standard deviation, skewness, excess kurtosis, minimum and maximum."""
        varies = len(self.values) > 1
        return {
            "mean": self.mean,
            "std": self.std,
            "skewness": self._central(3) / self._central(2) ** 1.5 if varies else math.nan,
            "excess_kurtosis": self._central(4) / self._central(2) ** 2 - 3 if varies else math.nan,
            "min": float(self.values[0]) if self.n else math.nan,
            "max": float(self.values[-1]) if self.n else math.nan,
        }

    def quantile(self, p: float) -> float:
        """Return the least value that has a share `p` of the observations at or below it."""
        return float(self.values[np.searchsorted(np.cumsum(self.counts), p * self.n)])


class ClusteredTally(Tally):
    """A tally with several values from each path, whose standard error the counts cannot give."""

    __slots__ = ("_error",)  # so that it has the same two fields as any tally
    _error: float

    def __init__(self, values: np.ndarray, counts: np.ndarray, error: float) -> None:
        super().__init__(values, counts)
        self._error = error

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray, float]]:
        return ClusteredTally, (self.values, self.counts, self._error)

    @property
    def standard_error(self) -> float:
        return self._error
