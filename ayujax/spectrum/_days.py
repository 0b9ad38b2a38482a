"""Standard errors that allow for the day, since fish caught together are alike.

The estimates stay those of independent fish. About their curve, a day's mean misses with variance
within/precision + between. Those two come from the restricted likelihood of the linearised model,
and give a sandwich for the covariance. Every step works on all groups at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ayujax.fitting._likelihood._sample import distinct
from ayujax.fitting._solve._estimates import Root
from ayujax.fitting._solve._linked import GROUP
from ayujax.fitting._solve._sandwich import Design
from ayujax.fitting._solve._search import Points
from ayujax.spectrum._form import Moments
from ayujax.spectrum._law import Location, location, misses, scatter
from ayujax.spectrum._rows import Rows

ByRow = Float[np.ndarray, "groups rows"]
ByDay = Float[np.ndarray, "groups days"]
ByGroup = Float[np.ndarray, " groups"]

_STEP = 1e-6
_ROUNDS = 8
_LEAST_WITHIN = 1e-3


class Places(NamedTuple):
    """The day of each row, as an index into an array of this shape."""

    flat: Int[np.ndarray, "groups rows"]
    shape: tuple[int, int]

    @staticmethod
    def of(day: Int[np.ndarray, "groups rows"]) -> "Places":
        groups = len(day)
        days = int(day.max()) + 1
        return Places(day + days * np.arange(groups)[:, None], (groups, days))

    @staticmethod
    def of_table(time: ByRow) -> "Places":
        """A table's rows are in order of time."""
        return Places.of(np.cumsum(np.diff(time, prepend=time[:, :1]) > 0, axis=1))

    def add(self, values: ByRow) -> ByDay:
        size = self.shape[0] * self.shape[1]
        return np.bincount(self.flat.ravel(), values.ravel(), size).reshape(self.shape)

    def to_rows(self, values: ByDay) -> ByRow:
        return values.ravel()[self.flat]


class Days(NamedTuple):
    """How each day's fish lie about the fitted model. A day with no fish has no precision.

    Attributes:
        rows: The law of one size in each row.
        precision: Of a day's miss, if its fish are independent.
        miss: Of its mean, as a share of the fitted one.
        shifts, widenings: The slopes of ln(mean) and of ln(CV²), for each coordinate in `moving`.
        scatter, repeats: A χ² of the fish about their own day's mean, and its degrees of freedom.
    """

    places: Places
    rows: Location
    precision: ByDay
    miss: ByDay
    moving: np.ndarray
    shifts: Float[np.ndarray, "moving groups days"]
    widenings: Float[np.ndarray, "moving groups days"]
    scatter: ByGroup
    repeats: ByGroup


def days_of(
    law: str, rows: Rows, places: Places, points: Points, predict: Callable[[np.ndarray], Moments]
) -> Days:
    """`predict` takes points (any number, groups, coordinates) to the moments of their rows."""
    x, lower, upper, _ = points
    interior = points.interior
    moving = np.flatnonzero(interior.any(axis=0))
    steps = np.where(upper - x > x - lower, _STEP, -_STEP)
    moved = np.tile(x, (1 + len(moving), 1, 1))
    moved[1 + np.arange(len(moving)), :, moving] += (steps * interior).T[moving]
    predicted = predict(moved)
    centres, precisions = location(law, predicted, rows.fish)
    here = Location(centres[0], precisions[0])
    weight = rows.k * here.precision
    precision = places.add(weight)
    share = weight / places.to_rows(np.maximum(precision, 1e-300))

    def slopes(values: Any) -> np.ndarray:
        by_row = (values[1:] - values[0]) * share / steps.T[moving, :, None]
        return np.reshape([places.add(each) for each in by_row], (len(moving), *places.shape))

    own = misses(law, here.centre, rows)
    miss = places.add(share * own)
    between_rows = np.sum(weight * (own - places.to_rows(miss)) ** 2, axis=1)
    return Days(
        places,
        here,
        precision,
        miss,
        moving,
        shifts=slopes(centres),
        widenings=slopes(predicted.log_cv2),
        scatter=between_rows + np.sum(scatter(law, rows) * here.precision, axis=1),
        repeats=rows.k.sum(axis=1) - np.count_nonzero(precision, axis=1),
    )


class Effects(NamedTuple):
    """What the days of each group show.

    Attributes:
        within: The variance of fish about their own day, as a share of the fitted variance.
        between: The variance of the day's effect, as a share of the squared mean.
        freedom: The degrees of freedom of a typical day's variance.
        surprise: The normal score of the daily means' scatter, if the day had no effect.
    """

    within: ByGroup
    between: ByGroup
    freedom: ByGroup
    surprise: ByGroup


def _dot(left: ByDay, right: ByDay) -> ByGroup:
    return np.einsum("gd,gd->g", left, right)


def _unexplained(shifts: np.ndarray, miss: ByDay, weight: ByDay) -> tuple[ByDay, ByDay]:
    """Of weighted least squares: the squared standardised residuals, and 1 − each leverage.

    Gram-Schmidt runs across the groups, and passes over a coordinate that adds no direction.
    """
    root = np.sqrt(weight)
    residual = root * miss
    spare = 1.0 * (weight > 0)
    basis: list[np.ndarray] = []
    for shift in shifts:
        column = root * shift
        before = _dot(column, column)
        for unit in basis:
            column -= unit * _dot(unit, column)[:, None]
        after = _dot(column, column)
        column *= np.where(after > 1e-10 * before + 1e-12, after**-0.5, 0)[:, None]
        basis.append(column)
        residual -= column * _dot(column, residual)[:, None]
        spare -= column * column
    return residual * residual, np.maximum(spare, 0)


def _scored(days: Days, groups: np.ndarray, within: ByGroup, between: ByGroup) -> Effects:
    """One step of Fisher scoring: a regression of the squared residuals on 1/precision."""
    precision = days.precision[groups]
    own = 1 / (within[:, None] + precision * between[:, None])
    weight = precision * own
    squares, spare = _unexplained(days.shifts[:, groups], days.miss[groups], weight)
    repeats = days.repeats[groups]
    scatter = days.scatter[groups]
    of_within = _dot(spare * own, own) + repeats / within**2
    of_both = _dot(spare * own, weight)
    of_between = _dot(spare * weight, weight)
    for_within = _dot(squares, own) + scatter / within**2
    for_between = _dot(squares, weight)
    determinant = of_within * of_between - of_both**2
    left = spare.sum(axis=1)
    separable = (determinant > 1e-6 * of_within * of_between) & (left > 0.5)
    within = (for_within * of_between - for_between * of_both) / determinant
    within = np.where(separable, np.maximum(within, _LEAST_WITHIN), 1)
    between = np.where(separable, np.maximum(for_between - within * of_both, 0) / of_between, 0)
    typical = within * precision.sum(axis=1) / _dot(precision, precision) + between
    freedom = np.minimum(of_between * typical**2, left)
    # Paulson's normal score of the ratio of the two mean squares.
    ratio = np.cbrt(squares.sum(axis=1) / left * repeats / scatter)
    above = 2 / (9 * left)
    below = 2 / (9 * repeats)
    surprise = ((1 - below) * ratio - 1 + above) / np.sqrt(below * ratio**2 + above)
    return Effects(within, between, freedom, np.where(separable, np.nan_to_num(surprise), 0))


@np.errstate(all="ignore")
def effects_of(days: Days) -> Effects:
    count = len(days.miss)
    found = _scored(days, np.arange(count), np.ones(count), np.zeros(count))
    going = np.flatnonzero(found.between > 0)
    for _ in range(_ROUNDS):
        if not going.size:
            break
        before = found.between[going]
        again = _scored(days, going, found.within[going], before)
        found.within[going] = again.within
        found.between[going] = again.between
        found.freedom[going] = again.freedom
        going = going[(np.abs(again.between - before) > 1e-3 * before) & (again.between > 0)]
    return found


def variance_ratios(days: Days, effects: Effects) -> ByDay:
    """Each day's variance, over what the fit gives it for independent fish."""
    return effects.within[:, None] + days.precision * effects.between[:, None]


@np.errstate(all="ignore")
def design_of(days: Days, effects: Effects, root: Root, inflation: ByGroup) -> Design:
    """`root` is that of independent fish, whose variances have been raised by `inflation`.

    No error is made smaller than that, and a group whose days show no effect keeps it.
    """
    freedom = np.full(len(root), np.inf)
    groups = np.flatnonzero((effects.between > 0) & np.isfinite(root).all(axis=(1, 2)))
    scale = inflation[groups, None]
    precision = days.precision[groups]
    ratio = np.maximum(variance_ratios(days, effects)[groups] / scale, 1)
    # A day's miss is the score of its mean, and the square of it is a part of the spread's.
    of_mean = np.sqrt(precision * (ratio - 1) / scale)
    of_spread = np.sqrt((ratio**2 - 1) / 2) * (precision > 0)
    scores = [days.shifts[:, groups] * of_mean, days.widenings[:, groups] * of_spread]
    whitened = np.concatenate(scores, axis=2).transpose(1, 2, 0) @ root[groups][:, days.moving]
    variance = np.eye(root.shape[2]) + whitened.swapaxes(1, 2) @ whitened
    sound = np.abs(variance).max(axis=(1, 2), keepdims=True, initial=0) < 1e12
    widened = root.copy()
    widened[groups] = root[groups] @ np.linalg.cholesky(
        np.where(sound, variance, np.eye(root.shape[2]))
    )
    freedom[groups] = effective_freedom(effects.freedom[groups], precision, ratio)
    return Design(widened, freedom)


def effective_freedom(freedom: ByGroup, precision: ByDay, ratio: ByDay) -> ByGroup:
    """Those of the days, raised smoothly to infinity as their part of the variance vanishes."""
    share = 1 - precision.sum(axis=1) / _dot(precision, ratio)
    return np.maximum(freedom, 1) / np.sqrt(np.maximum(share, 1e-30))


def design_by_row(law: str, problem: Any, points: Points, root: Root, inflation: ByGroup) -> Design:
    """For one data set under any parameters: fixed, shared by groups, or set by covariates."""
    (sample,) = problem.samples
    keys = [sample.rows.time]
    for columns in getattr(problem, "columns", ()):
        keys += [np.unique(columns[GROUP], return_inverse=True)[1]] if GROUP in columns else []
    places = Places.of(distinct(keys)[1][None])

    def predict(x: np.ndarray) -> Moments:
        return Moments(*(part[:, None] for part in problem.row_predictions(x, 0)))

    days = days_of(law, Rows(*(column[None] for column in sample.rows)), places, points, predict)
    return design_of(days, effects_of(days), root, inflation)
