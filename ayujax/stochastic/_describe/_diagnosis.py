"""Reasons not to trust a fit of individuals. The checks come first, and their sentences last."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from ayujax.fitting._result._advice import in_words, untried
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._search import SearchResult
from ayujax.stochastic._likelihood._weighings import FishRecords
from ayujax.stochastic._models._parameters import IndividualSpec
from ayujax.stochastic._solve._hints import (
    AGES,
    ERROR,
    HEAD_START,
    JUMPS,
    NOISE,
    POWER,
    RATE,
    REVEAL,
    SPREAD,
)

_SETTLED = 6
_FLAT = 1e-8  # a curvature in ln reveal, whose standard error would be 10,000
_EDGES = {  # what each end of a coordinate means
    RATE: ("growth does not level off", "growth is over at once"),
    HEAD_START: ("t0 is the youngest age", "t0 is far before the youngest age"),
    SPREAD: ("the fish do not differ in their asymptotes", "the asymptotes differ without limit"),
    REVEAL: (
        "the asymptotes keep drifting, as in a random walk",
        "the asymptotes are settled from the start",
    ),
    ERROR: ("no measurement error is seen", "the measurement error is the largest searched"),
    NOISE: ("no environmental noise is seen", "the environmental noise is the largest searched"),
    JUMPS: ("the jumps are rare and large", "all growth comes in jumps (alpha = 0)"),
    POWER: ("p = 1", "p = 30, which is in effect the Gompertz curve"),
}
_AGE_EDGES = {
    HEAD_START: ("the fish start from size 0", "the fish are very old"),
    AGES: ("the fish are of one age", "the ages differ without limit"),
}
_NAMES = {  # the parameter, or the kind of noise, that each coordinate sets
    RATE: "alpha",
    HEAD_START: "t0",
    SPREAD: "spread",
    REVEAL: "reveal",
    ERROR: "measurement",
    NOISE: "noise",
    JUMPS: "jumps",
    POWER: "p",
    AGES: "age_spread",
}


def with_flat_directions_held(searched: SearchResult) -> SearchResult:
    """Put `reveal` on an edge if the likelihood is flat in it, as for settled asymptotes.

    A search stops anywhere on that plateau, and its singular curvature would leave no parameter
    with a standard error.
    """
    best = searched.best
    if best.curvature[0, REVEAL, REVEAL] > _FLAT:
        return searched
    upper = np.where(np.arange(best.points.x.shape[1]) == REVEAL, best.points.x, best.points.upper)
    return dataclasses.replace(
        searched, best=best._replace(points=best.points._replace(upper=upper))
    )


def _shared_deviation(fish: FishRecords, value: Mapping[str, float]) -> float:
    """Return the largest relative gap, beyond chance, of an age's mean weight from the curve."""
    ages, member, count = np.unique(fish.ages[fish.seen], return_inverse=True, return_counts=True)
    rate = value["alpha"] + value.get("jump_rate", 0) * value.get("jump_scale", 0)
    curve = value["asymptote"] * (-np.expm1(-rate * (ages - value["t0"]))) ** value["p"]
    ratio = np.exp(fish.log_weights[fish.seen]) / curve[member]
    mean, square = (np.bincount(member, ratio**n) / count for n in (1, 2))
    beyond = (count >= 20) & ((mean - 1) ** 2 > 25 * (square - mean**2) / count)
    return float(np.abs(mean - 1)[beyond].max(initial=0))


def concerns(optimum: Optimum, fish: FishRecords) -> Iterator[Concern]:
    """Yield the concerns about one fit."""
    (x,), (lower,), (upper,), _ = optimum.point
    low, high = (x <= lower) & (lower < upper), (x >= upper) & (lower < upper)
    spec = cast(IndividualSpec, optimum.spec)
    ages = len(np.unique(fish.ages))
    followed = (fish.seen.sum(axis=1) > 2).sum()
    if ages < 4 - spec.unknown_ages or followed < 10:
        yield _too_few_weighings(ages, followed)
    value, error = optimum.values, optimum.errors
    scale = {**value, "t0": fish.ages.max() - value["t0"]}
    unidentified = ["asymptote", "alpha"] * bool(low[RATE])
    unidentified += [
        name for name in error if name != "shared" and error[name] > abs(scale[name]) / 2
    ]
    unidentified += [
        name for name, sign in optimum.runaway.items() if sign > 0 and name != "reveal"
    ]
    unidentified += ["spread", "reveal"] * bool(low[REVEAL]) + ["reveal"] * bool(low[SPREAD])
    unidentified += [name for name in error if name.startswith("jump") and low[NOISE]]
    youngest = value["age_median"] / 2 if spec.unknown_ages else fish.ages.min() - value["t0"]
    if value["reveal"] * youngest > _SETTLED and not low[SPREAD]:  # any higher rate does as well
        high[REVEAL] = True
        unidentified = [name for name in unidentified if name != "reveal"]
    if not any(e > 0 for e in error.values()):
        unidentified = [name for name in error if error[name] != 0]
    if unidentified:
        yield _undetermined([name for name in error if name in unidentified])
    if spec.unknown_ages:
        yield _unknown_ages()
    elif not spec.effects and (shared := _shared_deviation(fish, value)) > 0.05:
        yield _deviating_together(shared)
    coordinates = _EDGES | _AGE_EDGES if spec.unknown_ages else _EDGES
    if edges := {
        _NAMES[i]: "upper" if high[i] else "lower" for i in coordinates if low[i] or high[i]
    }:
        yield _on_edge(edges, spec.unknown_ages)


@concern("too-few-weighings", "too-few-data")
def _too_few_weighings(ages: int, fish: int) -> str:
    return "Too few weighings: these models need at least 4 ages, and 10 fish weighed 3 times."


@concern("parameters-unidentified", "unidentified")
def _undetermined(names: Sequence[str]) -> str:
    return (
        f"These data cannot identify {', '.join(names)}. Forecasts within the ages sampled do not "
        "depend much on them. Older fish would settle the asymptote, and more frequent weighings "
        "the sources of noise."
    )


@concern("unknown-ages", "ok")
def _unknown_ages() -> str:
    return (
        "The times were taken as a shared clock, and the fish as differing in age. The age of "
        "each at its first weighing is unknown, and counts from size 0."
    )


@concern("shared-deviations", "ok")
def _deviating_together(share: float) -> str:
    return (
        f"At some ages the fish miss the mean curve together, by up to {share:.0%}, as with a "
        "season or a change of feed. That inflates the noise terms, and makes the intervals too "
        f"narrow. {in_words(untried('--shared (shared=True)'))}"
    )


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str], unknown_ages: bool) -> str:
    meanings = _EDGES | _AGE_EDGES if unknown_ages else _EDGES
    ends = {_NAMES[i]: pair for i, pair in meanings.items()}
    listed = "; ".join(ends[name][side == "upper"] for name, side in edges.items())
    return f"The best fit is on an edge of the model: {listed}."
