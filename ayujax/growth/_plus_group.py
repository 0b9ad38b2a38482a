"""A plus group: an oldest age class that also holds every older fish.

Its fish are taken to be spread over the ages A, A + 1, … as a constant survival s leaves them. They
are fitted at the one age at which a curve that nears its asymptote at the rate K has their mean
size, which is A + ln((1 − s·exp(−K))/(1 − s))/K.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ayujax._base._text import listed
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._result._concern import concern
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._result._outlying import changes
from ayujax.growth._prepare._data import GroupedRows, by_least_squares
from ayujax.growth._solve._search import Candidate

_ROUNDS = 2  # of fitting K, which has little effect on the age


def _survival(steps: np.ndarray, fish: np.ndarray) -> float:
    """Estimate survival from the commonest age onwards, as Robson and Chapman (1961) do.

    `steps` counts each row's age classes back from the plus group, where it is 0.
    """
    below = np.bincount(np.round(steps).astype(int), fish)[1:]
    if not below.any():
        return 0.0
    peak = below.argmax() + 1
    survived = fish @ np.maximum(peak - steps, 0)
    return survived / (survived + below[:peak].sum())


def at_effective_age(groups: GroupedRows, sample: Sample, kind: str) -> tuple[GroupedRows, Sample]:
    """Return the same fish, with those of the oldest age moved to the age that stands for them."""
    rows = sample.rows
    ages = np.unique(rows.age)
    step = np.median(np.diff(ages))
    fish = sample.weights * rows.fish
    if rows.caught is not None and rows.caught.share is not None:
        fish = fish / rows.caught.share
    members = map(sample.rows_of, range(len(groups.labels)))
    s = np.array([_survival((ages[-1] - rows.age[own]) / step, fish[own]) for own in members])

    def aged(K: np.ndarray) -> Sample:
        K = np.maximum(np.nan_to_num(K), 1e-6 / step)
        more = np.log1p(-s * np.expm1(-K * step) / (1 - s)) / K
        age = rows.age + (rows.age == ages[-1]) * more[sample.group]
        return dataclasses.replace(sample, rows=rows._replace(age=age))

    found, curve = aged(0 * s), Candidate.of("von-bertalanffy", kind, {})
    for _ in range(_ROUNDS):
        fitted = optima(curve.solve(by_least_squares(found)))
        found = aged(np.array([optimum.values["K"] for optimum in fitted]))
    assert groups.call is not None
    age = groups.call.columns["age"].copy()
    age[groups.source] = found.rows.age
    call = dataclasses.replace(groups.call, columns={**groups.call.columns, "age": age})
    return groups._replace(call=call), found


def piled_up(plain: Sample) -> dict[int, tuple[float, float]]:
    """Find the groups whose numbers fall with age, and then jump at the oldest.

    Each has its fish of that age, and the mean number of the two ages before.
    """
    classes = plain.table.rows
    every, last = np.arange(len(classes.age)), np.count_nonzero(classes.fish, axis=1) - 1
    oldest, *earlier = (classes.fish[every, np.maximum(last - back, 0)] for back in range(3))
    before = np.mean(earlier, axis=0)
    commonest = np.where(np.arange(classes.fish.shape[1]) < last[:, None], classes.fish, 0).max(1)
    jumps = (oldest > 2 * before) & (oldest - before > 3 * np.sqrt(oldest / 2 + before))
    found = jumps & (2 * before < commonest) & (classes.age[every, last] == classes.age.max())
    return {group: (oldest[group], before[group]) for group in np.flatnonzero(found).tolist()}


@concern("plus-group", "ok")
def looks_like_plus_group(
    age: float,
    fish: float,
    before: float,
    model: str,
    as_given: Mapping[str, float],
    as_plus_group: Mapping[str, float],
) -> str:
    return (
        f"Age {age:g} looks like a plus group, which holds the older fish too: it has {fish:,.0f} "
        f"fish, and the two ages before it about {before:,.0f} each. Taken as one, it gives the "
        f"{model} fit {listed(changes(as_given, as_plus_group))}. If it is one, use "
        "--plus-group (plus_group=True)."
    )
