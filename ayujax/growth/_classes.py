"""Size-at-age data reduced to age classes, which is all that least squares needs."""

from typing import Any, NamedTuple

import numpy as np

from ayujax._checks import observations
from ayujax._errors import InputError


class Rows(NamedTuple):
    """Fish, or summaries of fish, on the scale of the errors (logarithmic or not)."""

    age: np.ndarray
    value: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    squares: np.ndarray  # about the row's own mean
    freedom: np.ndarray  # independent numbers behind the row: 1 for a mean with no spread
    size: np.ndarray  # as given

    def take(self, rows: Any) -> "Rows":
        return Rows(*(column[rows] for column in self))


def read_rows(age: Any, size: Any, count: Any, sd: Any, *, log: bool, geometric: bool) -> Rows:
    age = observations("age", age, at_least=0)
    size = observations("size", size, rows=len(age), above=0)
    value, ones = np.log(size) if log else size, np.ones(len(age))
    if count is None:
        if sd is not None or geometric:
            raise InputError("sd and geometric describe age-class summaries: give count as well.")
        return Rows(age, value, ones, 0 * ones, ones, size)
    if geometric and not log:
        raise InputError("Geometric means need lognormal errors.")
    count = observations("count", count, rows=len(age), at_least=1)
    if (count != np.round(count)).any():
        raise InputError("count must hold whole numbers of fish.")
    if sd is None:
        return Rows(age, value, count, 0 * ones, ones, size)
    # One fish has no standard deviation, so a blank there is not a fault.
    sd = observations("sd", sd, rows=len(age), blank=count == 1, at_least=0)
    variance = sd**2
    if log and not geometric:  # the lognormal with this mean and standard deviation
        variance = np.log1p((sd / size) ** 2)
        value = value - variance * (count - 1) / count / 2
    return Rows(age, value, count, (count - 1) * variance, count, size)


class AgeClasses(NamedTuple):
    age: np.ndarray
    mean: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    pure_error: float
    freedom: float
    log: bool
    largest_mean: float  # arithmetic, as the sigmoid test asks

    @staticmethod
    def of(rows: Rows, log: bool) -> "AgeClasses":
        age, member = np.unique(rows.age, return_inverse=True)
        count = np.bincount(member, rows.count)
        mean = np.bincount(member, rows.count * rows.value) / count
        pure_error = rows.squares.sum() + rows.count @ (rows.value - mean[member]) ** 2
        largest = (np.bincount(member, rows.count * rows.size) / count).max()
        return AgeClasses(age, mean, count, pure_error, rows.freedom.sum(), log, largest)

    @property
    def n(self) -> int:
        return round(self.count.sum())

    @property
    def size(self) -> np.ndarray:
        return np.exp(self.mean) if self.log else self.mean

    @property
    def rises(self) -> bool:
        centred = self.age - np.average(self.age, weights=self.count)
        return bool(self.count @ (centred * (self.mean - self.mean[0])) > 0)

    def pooled(self, bins: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Age, mean and count with neighbouring classes merged, if there are more than `bins`."""
        if len(self.age) <= bins:
            return self.age, self.mean, self.count
        member = np.arange(len(self.age)) * bins // len(self.age)
        count = np.bincount(member, self.count)
        age, mean = (np.bincount(member, self.count * v) / count for v in (self.age, self.mean))
        return age, mean, count


class Sample(NamedTuple):
    """Age classes as the solver sees them: free of units, and padded to a shared length.

    Ages run from 0 (youngest) to 1 (oldest). Sizes are shares of `top`, the largest mean.
    """

    time: Any
    target: Any
    weight: Any
    log: Any
    age0: Any
    span: Any
    top: Any

    @staticmethod
    def of(classes: AgeClasses, length: int) -> "Sample":
        age, mean, count = classes.pooled(length)
        age0, span, top = classes.age[0], np.ptp(classes.age), classes.size.max()
        target = mean - np.log(top) if classes.log else mean / top
        padding = (0, length - len(age))
        return Sample(
            np.pad((age - age0) / span, padding),
            np.pad(target, padding),
            np.pad(np.sqrt(count), padding),
            classes.log,
            age0,
            span,
            top,
        )


def padded_length(classes: list[AgeClasses]) -> int:
    """One of a few lengths, so that most data sets share a compiled program."""
    most = max(len(c.age) for c in classes)
    return 24 if most <= 24 else 96 if most <= 96 else 2 ** int(np.ceil(np.log2(most)))
