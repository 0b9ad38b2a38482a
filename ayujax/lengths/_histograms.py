"""Dated lengths as one histogram for each date."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import Column

_MOST_BINS = 79
_MOST_BINS_ASKED = 400


class Histograms(NamedTuple):
    """The fish in each bin on each date. The last bin is open above.

    Unless it is a plus group, that bin holds only the lengths that are far beyond all others.
    """

    time: Float[np.ndarray, " dates"]  # in years
    edges: Float[np.ndarray, " bins"]  # the start of each bin
    counts: Float[np.ndarray, "dates bins"]
    has_plus_group: bool = False

    @property
    def year(self) -> int:
        return math.floor(self.time[0])

    @property
    def width(self) -> float:
        return float(self.edges[1] - self.edges[0])

    @property
    def middles(self) -> np.ndarray:
        return self.edges + self.width / 2

    def bin_of(self, length: Column) -> Column:
        """Return the bin of each length. A length below the first bin is counted in that bin."""
        return namespace_of(length).searchsorted(self.edges[1:], length, "right")

    def date_of(self, time: np.ndarray) -> np.ndarray:
        """Return the place of each time among the dates, or −1 if its day had no fish."""
        days, day = _day(self.time), _day(time)
        return np.where(np.isin(day, days), np.searchsorted(days, day), -1)

    def quantile(self, share: float) -> float:
        below = np.cumsum(self.counts.sum(axis=0))
        return float(self.middles[np.searchsorted(below, share * below[-1])])


def _day(time: np.ndarray) -> np.ndarray:
    return np.floor((time - 2000) * 365.25 + 1e-6)


def _step(lengths: np.ndarray, fish: np.ndarray) -> float:
    """Return the coarsest step to which nearly all lengths were rounded, or 0."""
    gaps, often = np.unique([float(f"{gap:.4g}") for gap in np.diff(lengths)], return_counts=True)
    commonest = lengths[fish.argmax()]
    for step in np.sort(gaps[np.argsort(-often, kind="stable")[:6]])[::-1]:
        steps = (lengths - commonest) / step
        on_it = np.abs(steps - np.round(steps)) < 0.02
        if fish[on_it].sum() >= 0.9 * fish.sum() and on_it.sum() > 2:
            return float(step)
    return 0.0


def _largest_credible(lengths: np.ndarray, fish: np.ndarray) -> float:
    rare = np.cumsum(fish)[:-1] > 0.98 * fish.sum()
    gap = rare & (lengths[1:] > 1.6 * lengths[:-1])
    return lengths[gap.argmax() if gap.any() else -1]


def _edges(
    length: np.ndarray, tally: np.ndarray, width: float | None, plus: float | None
) -> np.ndarray:
    lengths, member = np.unique(length.round(9), return_inverse=True)
    fish = np.bincount(member, tally)
    if len(lengths) < 5:
        raise InputError(f"There are only {len(lengths)} different lengths. A fit needs 5 or more.")
    measured = slice(None) if plus is None else lengths < round(plus, 9)
    lengths, fish = lengths[measured], fish[measured]
    step = _step(lengths, fish)
    reach = (plus or _largest_credible(lengths, fish)) - lengths[0]
    finest = reach / (_MOST_BINS - 2)
    if width is None:
        width = step * math.ceil(finest / step) if step else finest
    elif not 4 <= reach / width <= _MOST_BINS_ASKED:
        raise InputError(
            f"A bin of {width:g} does not suit lengths that span {reach:g}. Choose one that gives "
            f"from 5 to {_MOST_BINS_ASKED} bins."
        )
    elif step and abs(width / step - max(round(width / step), 1)) > 0.01:
        raise InputError(f"The lengths are rounded to {step:g}, so a bin must be a multiple of it.")
    first = lengths[0] - 1e-6 * width
    if step:  # an edge lies halfway between two rounded lengths
        commonest = lengths[fish.argmax()]
        first = commonest + step * (math.floor((lengths[0] - commonest) / step + 0.5) - 0.5)
    if plus is None:
        return first + width * np.arange((lengths[0] + reach - first) // width + 2)
    # The group may be written as its start or as the middle of a bin. Both give the same edge.
    top = first + step * math.floor((plus - first) / step + 0.01) if step else plus
    top = min(top, plus) - 1e-8 * width
    return top - width * np.arange(math.ceil((top - first) / width - 1e-7), -1, -1)


def histograms(
    time: np.ndarray,
    length: np.ndarray,
    tally: np.ndarray,
    width: float | None,
    plus: float | None = None,
) -> Histograms:
    """Count the fish by date and length bin.

    A length is taken as the middle of whatever it was rounded to. Times within a day are one date.
    If `plus` is given, that length stands for every larger fish too.
    """
    if not tally.any():
        raise InputError("There are no fish: every tally is 0.")
    time, length, tally = (column[tally > 0] for column in (time, length, tally))
    edges = _edges(length, tally, width, plus)
    _, date = np.unique(_day(time), return_inverse=True)
    dates = date.max() + 1
    data = Histograms(np.full(dates, np.inf), edges, np.zeros((dates, len(edges))), bool(plus))
    np.minimum.at(data.time, date, time)
    np.add.at(data.counts, (date, data.bin_of(length)), tally)
    return data
