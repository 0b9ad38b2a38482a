"""Rows that lie far from the rest, found without a fit, which they might already have ruined."""

import bisect
import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._result._outlying import Suspects

_FALSE_ALARMS = 0.003  # for each data set
_CODES = (88, 98, 99, 99.9, 888, 998, 999, 999.9, 9999)
_UNITS = (10, 100, 1000, 2.54, 25.4, 2.205, 453.6)  # between metric ones, inches and pounds
_COARSE = 3  # steps of the scale, up to which rounding biases the logarithm of a size


def age_bins(age: np.ndarray, fish: np.ndarray, least: float) -> np.ndarray:
    """Put rows in order of age into bins of whole ages, each with at least `least` fish."""
    ends = np.flatnonzero(np.append(age[1:] != age[:-1], True))
    total = np.cumsum(fish)[ends].tolist()
    cuts = []
    so_far = 0.0
    while (last := bisect.bisect_left(total, so_far + least)) < len(total):
        so_far = total[last]
        if total[-1] - so_far < least:
            break
        cuts.append(last)
    return ends[cuts].searchsorted(np.arange(len(age)))


def _quantiles(value: np.ndarray, fish: np.ndarray, bin_: np.ndarray, share: float) -> np.ndarray:
    order = np.lexsort((value, bin_))
    counts = np.bincount(bin_, fish)
    places = np.cumsum(counts) - (1 - share) * counts
    return value[order][np.searchsorted(np.cumsum(fish[order]), places)]


def _misses(age: np.ndarray, value: np.ndarray, fish: np.ndarray, bin_: np.ndarray) -> np.ndarray:
    """Return each row's distance from a line through the medians of the age bins.

    Beyond the ends of that line, any course from flat to steep counts as no distance.
    """
    x, y = (_quantiles(column, fish, bin_, 0.5) for column in (age, value))
    flat = np.interp(age, x, y)
    slopes = (y[1:] - y[:-1]) / (x[1:] - x[:-1])
    steep = flat + 2 * slopes[0] * np.minimum(age - x[0], 0)
    steep += slopes[-1] * np.maximum(age - x[-1], 0)
    return value - np.clip(value, np.minimum(flat, steep), np.maximum(flat, steep))


def _far(miss: np.ndarray, fish: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Mark the rows that are too far out, by Student's t with Bonferroni's bound.

    The spread is a trimmed one, found apart in each part of the data.
    """
    kept = fish * (np.abs(miss) <= 3.5 * _quantiles(np.abs(miss), fish, part, 0.8)[part])
    freedom = np.maximum(0.7 * np.bincount(part, kept), 3)
    spread = np.sqrt(np.bincount(part, kept * miss**2) / np.bincount(part, kept))
    z = NormalDist().inv_cdf(_FALSE_ALARMS / 2 / fish.sum())
    critical = np.sqrt(freedom * np.expm1(z**2 / (freedom - 1)))
    return np.abs(miss) > (np.maximum(critical, 4.5) * spread)[part]


def _isolated(age: np.ndarray, fish: np.ndarray) -> np.ndarray:
    """Mark the few fish beyond a wide gap in the ages, or at a missing-value code after a gap."""
    before = np.append(np.inf, age[:-1])
    coded = (age[:, None] == _CODES).any(axis=1)
    gap = (age > 4 * before) | (coded & (age > 1.5 * before))
    if not gap.any():
        return gap
    earlier = np.cumsum(fish) - fish
    ages_before = np.cumsum(age != before) - 1
    few = earlier >= np.where(coded, 0.6, 0.95) * fish.sum()
    return np.cumsum(gap & few & (ages_before >= 3)) > 0


def _second_unit(age: np.ndarray, log_size: np.ndarray, fish: np.ndarray) -> Suspects | None:
    """Find rows in a second unit: they make a parallel cloud, far off for the clouds' width."""
    basis = np.vander(np.log1p(20 * (age - age[0]) / (age[-1] - age[0])), 4)
    root = np.sqrt(fish)

    def regressed(columns: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(columns * root[:, None], log_size * root)[0]

    miss = log_size - basis @ regressed(basis)
    middle = (miss.min() + miss.max()) / 2
    if miss.max() - miss.min() < math.log(2):
        return None
    for _ in range(3):
        upper = miss > middle
        if min(fish[upper].sum(), fish[~upper].sum()) < 4:
            return None
        *trend, gap = regressed(np.column_stack([basis, upper]))
        miss = log_size - basis @ trend
        middle = gap / 2
    width = math.sqrt(np.average((miss - gap * upper) ** 2, weights=fish))
    factor = min(_UNITS, key=lambda factor: abs(math.log(factor) - gap))
    if gap < 7 * width or abs(math.log(factor) - gap) > 0.12 + width:
        return None
    fewer = fish[upper].sum() < fish.sum() / 2
    odd = upper == fewer
    if factor < 3 and (fish[odd].sum() < 8 or np.ptp(age[odd]) < np.ptp(age) / 4):
        return None  # a heavy tail among the young can look the same
    return Suspects(odd, "y-multiplied" if fewer else "y-divided", factor)


def _single(age: np.ndarray, log_size: np.ndarray, fish: np.ndarray) -> list[Suspects]:
    total = fish.sum()
    least = max(5 if total >= 30 else 3, total / 200 * ((age[1:] != age[:-1]).sum() >= 150))
    if not (bin_ := age_bins(age, fish, least)).any():
        return []
    miss = _misses(age, log_size, fish, bin_)
    if not (far := np.abs(miss) > 0.2).any():
        return []
    part = age_bins(age, fish, max(25, total / 8))
    far &= _far(miss, fish, part)
    if not far.any():
        return []
    size = np.exp(log_size)
    far &= _far(_misses(age, size, fish, bin_), fish, part) | (np.abs(miss) > 2)
    coded = far & np.isin(size.round(6), _CODES) & (miss > 0.4)
    slipped = far & ~coded & (np.abs(miss) > math.log(4))
    return [
        Suspects(coded, "y-missing-code"),
        Suspects(slipped, "y-slip"),
        Suspects(far & ~coded & ~slipped, "unusual"),
    ]


def _rounded(age: np.ndarray, log_size: np.ndarray, fish: np.ndarray) -> Suspects | None:
    """Find the youngest fish, if the scale was too coarse for them. Rows are in order of age.

    They are chosen by age, since choosing them by size would bias the fit of the others.
    """
    size = np.exp(log_size)
    for step in size.min() / np.arange(1, _COARSE + 1):
        if np.abs(size / step - np.round(size / step)).max() < 1e-6:
            small = fish @ (size < (_COARSE + 0.5) * step)
            young = age <= age[np.searchsorted(np.cumsum(fish), small)]
            enough = small >= 3 and fish[~young].sum() >= 12 and len(np.unique(age[~young])) > 3
            return Suspects(young, "y-rounded", float(f"{step:.6g}")) if enough else None
    return None


def suspects(age: np.ndarray, log_size: np.ndarray, fish: np.ndarray, log: bool) -> list[Suspects]:
    """Find the sets of rows that look like errors, with no fit. Repeated rows cost nothing.

    `log` says whether the fit is in logarithms, where the rounding of small sizes matters.
    """
    _, first, pair = np.unique(age + 1j * log_size, return_index=True, return_inverse=True)
    columns = np.array([age[first], log_size[first], np.bincount(pair, fish)])
    left = np.arange(len(first))
    found = []

    def note(each: Suspects | None) -> np.ndarray:
        if each is None or not each.rows.any():
            return left
        found.append(each._replace(rows=np.flatnonzero(np.isin(pair, left[each.rows]))))
        return left[~each.rows]

    if columns[2].sum() < 12 or columns[0, 0] == columns[0, -1]:
        return []
    isolated = _isolated(columns[0], columns[2])
    oldest = columns[0, isolated.argmax()]
    cause = "x-missing-code" if oldest in _CODES else "x-slip"
    left = note(Suspects(isolated, cause, oldest))
    left = note(_second_unit(*columns[:, left]))
    left = note(_rounded(*columns[:, left]) if log else None)
    for each in _single(*columns[:, left]):
        note(each)
    return found


def suspects_by_group(sample: Sample) -> list[list[Suspects]]:
    """Find each group's suspect rows, counted within it. Means of fish are not judged."""
    rows, log = sample.rows, sample.likelihood.log  # type: ignore[attr-defined]
    log_size = rows.value if log else np.log(rows.value)
    return [
        suspects(rows.age[own], log_size[own], sample.weights[own], log)
        if (rows.fish[own] == 1).all()
        else []
        for own in map(sample.rows_of, range(sample.group.max() + 1))
    ]


def are_suspect(sample: Sample, found: Sequence[Sequence[Suspects]]) -> np.ndarray:
    """Mark the rows of a sample that are among its groups' suspects."""
    marked = np.zeros(len(sample), bool)
    for group, own in enumerate(found):
        for each in own:
            marked[sample.rows_of(group)[each.rows]] = True
    return marked


def discounted(sample: Sample, marked: np.ndarray) -> Sample:
    """Return the sample with next to no weight on some rows, so that its table keeps its shape."""
    tally = sample.weights * np.where(marked, 1e-9, 1)
    return Sample(sample.likelihood, sample.rows, sample.group, tally=tally)
