"""What a cohort's sizes show before any curve is fitted to them."""

from typing import NamedTuple

import numpy as np

from ayujax.fitting._inference._student import student_quantile
from ayujax.spectrum._prepare._rows import SizeSums


class Trend(NamedTuple):
    """The course of one group's sizes.

    Attributes:
        first, last: The mean size on the first date and on the last.
        score: The t statistic of the slope of ln size on time.
        holds_means: Whether rows that were given as totals look like means.
    """

    first: float
    last: float
    score: float
    holds_means: bool


def _look_like_means(time: np.ndarray, fish: np.ndarray, mean: np.ndarray) -> bool:
    """Regress ln of each row's weight on ln of its count, beside a smooth course in time.

    The slope is 1 for totals and 0 for means. It is 0 too if fish were added to the scale until
    it showed a set weight, but those weights do not rise through the season.
    """
    degree = min(4, (len(np.unique(time)) - 1) // 2)
    freedom = len(time) - degree - 2
    if freedom < 2 or not degree:
        return False
    course = np.polynomial.legendre.legvander(2 * (time - time.min()) / np.ptp(time) - 1, degree)
    logs = np.log([fish, mean * fish]).T
    smooth = course @ np.linalg.lstsq(course, logs)[0]
    count, weight = (logs - smooth).T
    if count @ count < 1e-9:
        return False
    slope = count @ weight / (count @ count)
    scatter = np.linalg.norm(weight - slope * count) / np.sqrt(freedom)
    margin = student_quantile(0.999, freedom) * scatter / np.linalg.norm(count)
    rise = smooth[time.argmax(), 1] - smooth[time.argmin(), 1]
    return bool(slope < 0.5 and slope + margin < 1 and rise > max(0.2, 4 * scatter))


@np.errstate(all="ignore")
def trends(data: SizeSums) -> list[Trend]:
    """Return the trend of each group of a table."""
    fish = data.k * data.fish

    def mean(sums: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        """Average by fish. `sums` hold the total of each row's k values."""
        return np.sum(data.fish * sums * where, axis=1) / np.sum(fish * where, axis=1)

    first, last = (
        mean(data.total, data.time == end(data.time, axis=1, keepdims=True))
        for end in (np.min, np.max)
    )
    since = data.time - mean(data.k * data.time)[:, None]
    spreads = mean(data.k * since**2) * (mean(data.squared_logs) - mean(data.logs) ** 2)
    correlation = mean(since * data.logs) / np.sqrt(spreads)
    score = correlation * np.sqrt((data.k.sum(axis=1) - 2) / (1 - correlation**2))
    holds_means = np.zeros(len(fish), bool)
    for group in np.flatnonzero((data.fish > 1).any(axis=1)):
        rows = (data.k[group] > 0) & (data.fish[group] > 1)
        columns = (column[group, rows] for column in (data.time, data.fish, data.mean))
        holds_means[group] = _look_like_means(*columns)
    columns = (column.tolist() for column in (first, last, score, holds_means))
    return list(map(Trend._make, zip(*columns, strict=True)))
