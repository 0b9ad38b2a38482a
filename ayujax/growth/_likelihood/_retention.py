"""The chance that a fish of each size gets into the sample."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ayujax._base._checks import namespace_of, parameter
from ayujax._base._errors import InputError

_MOST_BINS = 400


class StepFunction(NamedTuple):
    """A step function of size for each stratum."""

    edges: Float[Any, " edges"]
    levels: Float[Any, "strata edges+1"]

    def at(self, size: np.ndarray) -> np.ndarray:
        return self.levels[:, np.searchsorted(self.edges, size, side="right")]

    def times(self, other: "StepFunction") -> "StepFunction":
        edges = np.union1d(self.edges, other.edges)
        starts = np.append(-np.inf, edges)
        return StepFunction(edges, self.at(starts) * other.at(starts))


EVERY_FISH = StepFunction(np.empty(0), np.ones((1, 1)))


class LogisticSelectivity(NamedTuple):
    """A gear's selection, by the sizes at which it keeps 50% and 95% of the fish."""

    half: float
    nearly_all: float

    @staticmethod
    def of(selection: Sequence[float]) -> "LogisticSelectivity":
        sizes = np.ravel(parameter("selection", selection, above=0))
        if len(sizes) != 2 or sizes[0] == sizes[1]:
            raise InputError("selection is two different sizes: those of 50% and 95% retention.")
        return LogisticSelectivity(*sizes.tolist())

    @property
    def scale(self) -> float:
        return (self.nearly_all - self.half) / math.log(19)

    def log_chance(self, size: np.ndarray) -> np.ndarray:
        return -namespace_of(size).logaddexp(0, (self.half - size) / self.scale)

    def steps(self, cut: bool) -> StepFunction:
        """Return the logistic curve as a step function, by the trapezoidal rule.

        That is all but exact, unless a limit or a bin's edge `cut`s the integral short.
        """
        step = 0.125 if cut else 0.25
        logits = np.arange(-14, 9, step)
        slope = 1 / (2 + 2 * np.cosh(logits))
        levels = np.cumsum(np.append(math.exp(logits[0] - step / 2), step * slope))
        order = slice(None, None, 1 if self.scale > 0 else -1)
        return StepFunction((self.half + self.scale * logits)[order], levels[None, order])


def resolution(size: np.ndarray) -> float:
    """Return the step to which sizes were rounded, or 0 if they were not."""
    values = np.unique(size)
    step = np.diff(values).min(initial=np.inf)
    places = (values - values[0]) / step
    return float(step) if step < np.inf and np.allclose(places, places.round(), atol=1e-4) else 0.0


def bin_edges(stratified: Any, size: np.ndarray) -> np.ndarray:
    """Return the edges of the size bins, given those edges or a width whose multiples they are."""
    given = np.asarray(parameter("stratified", stratified, at_least=0), float)
    if not given.ndim and given > 0 and np.ptp(size) / given <= _MOST_BINS:
        return given * np.arange(size.min() // given, size.max() // given + 3)
    if given.ndim != 1 or not 0 < len(given) <= _MOST_BINS or (np.diff(given) <= 0).any():
        raise InputError(
            "stratified is the width of the size bins, or their edges in rising order, for at "
            f"most {_MOST_BINS} bins. Check its unit."
        )
    return given


def quotas_of(
    edges: np.ndarray, size: np.ndarray, stratum: np.ndarray, aged: np.ndarray, fish: np.ndarray
) -> StepFunction:
    """Return the share of the fish in each size bin that was aged."""
    bin_ = np.searchsorted(edges * (1 - 1e-9), size, side="right")
    shape = stratum.max() + 1, len(edges) + 1
    cell = np.ravel_multi_index((stratum, bin_), shape)
    taken, measured = (np.bincount(cell, w, math.prod(shape)) for w in (fish * aged, fish))
    # Had an empty bin held a fish, it would have been aged.
    levels = np.where(measured > 0, taken / np.maximum(measured, 1), 1).reshape(shape)
    if step := resolution(size[aged]):  # a fish of 9.6 cm, rounded, is in the bin from 10
        origin = size[aged].min()
        edges = origin + step * (np.ceil((edges - origin) / step - 1e-6) - 0.5)
    return StepFunction(edges, levels)


class Retention(NamedTuple):
    """What decides, besides any size limits, whether a fish is in the sample."""

    quotas: StepFunction | None
    gear: LogisticSelectivity | None
