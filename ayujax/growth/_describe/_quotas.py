"""Signs that fish were aged by size bin, when the fit takes them as a random sample."""

import math
from collections.abc import Iterator

import numpy as np

from ayujax.fitting._result._advice import in_words, untried
from ayujax.fitting._result._concern import Concern, concern
from ayujax.growth._prepare._outliers import age_bins

_WIDTHS = np.outer(10.0 ** np.arange(-2, 4), [1, 2, 2.5, 3, 4, 5]).repeat(2)
_SHIFTS = np.resize([1e-6, 0.5 + 1e-6], len(_WIDTHS))  # bins start at a multiple, or centre on one
_MOST_BINS = 200
_CONSEQUENCE = (
    "Ages taken by size bin overstate the asymptote and the spread, often by several standard "
    f"errors. {in_words(untried('--stratified'))} It takes the bins' width, and needs rows with no "
    "age for the fish that were only measured."
)


def quota_concerns(size: np.ndarray, fish: np.ndarray) -> Iterator[Concern]:
    """Warn of sampling by quota: many size bins hold the same number of fish, and none more."""
    values, member = np.unique(size, return_inverse=True)
    span = values[-1] - values[0]
    tried = (span / _MOST_BINS < _WIDTHS) & (span / 5 > _WIDTHS)
    widths, room = _WIDTHS[tried], _MOST_BINS + 2
    bins = (values / widths[:, None] + _SHIFTS[tried, None]).astype(int)
    bins += room * np.arange(len(widths))[:, None] - bins[:, :1]
    weights = np.tile(np.bincount(member, fish), len(widths))
    counts = np.bincount(bins.ravel(), weights, room * len(widths)).reshape(-1, room)
    quotas = counts.max(axis=1)
    are_full = counts == quotas[:, None]
    many = are_full.sum(axis=1) >= np.maximum(5, 0.3 * (counts > 0).sum(axis=1))
    for i in np.flatnonzero(many & (quotas >= 3)):
        full = np.flatnonzero(are_full[i])
        covered = int(full[-1] - full[0] + 1)
        chance = math.comb(covered, len(full)) * 0.5 ** (covered - len(full))
        if len(full) >= 0.7 * covered and chance * (6.3 * quotas[i]) ** (-len(full) / 2) < 1e-5:
            yield _equal_bins(len(full), widths[i], quotas[i])
            return


@concern("stratified-sample", "ok")
def _equal_bins(bins: int, width: float, quota: float) -> str:
    return (
        f"The sample looks stratified by size: {bins} bins of width {width:g} hold exactly "
        f"{quota:g} fish each. {_CONSEQUENCE}"
    )


def share_aged_concerns(
    size: np.ndarray, aged: np.ndarray, fish: np.ndarray, by: np.ndarray | None
) -> Iterator[Concern]:
    """Warn if the share of fish that were aged depends on size. The file must hold unaged fish.

    Each group of `by` may have its own share, provided that most unaged fish have a group.
    """
    group = np.zeros(len(size), np.intp) if by is None else np.unique(by, return_inverse=True)[1]
    usual = (np.bincount(group, fish * aged) / np.maximum(np.bincount(group, fish), 1))[group]
    overall = fish @ aged / fish.sum()
    if fish @ (usual == 0) > fish @ ~aged / 2:
        usual = np.full(len(size), overall)
    order = np.argsort(size)
    size, aged, fish, usual = size[order], aged[order], fish[order], usual[order]
    bin_ = age_bins(size, fish * aged, max(15, fish @ aged / 10))
    seen, expected, variance = (
        np.bincount(bin_, fish * column) for column in (aged, usual, usual * (1 - usual))
    )
    if (
        len(seen) < 2
        or not 0 < overall < 0.9
        or np.max(seen / expected) < 2 * np.min(seen / expected)
    ):
        return
    if np.sum((seen - expected) ** 2 / np.maximum(variance, 1e-9)) > 15 + 2 * len(seen):
        shares = seen / np.bincount(bin_, fish)
        yield _unequal_shares(shares.min(), shares.max())


@concern("stratified-sample", "ok")
def _unequal_shares(least_aged: float, most_aged: float) -> str:
    return (
        f"The sample looks stratified by size: from {least_aged:.1%} to {most_aged:.1%} of the "
        f"fish measured were aged, depending on their size. {_CONSEQUENCE}"
    )
