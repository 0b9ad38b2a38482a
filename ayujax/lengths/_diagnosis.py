"""Reasons not to trust a fit of length frequencies. The checks come first, then their sentences."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ayujax._base._text import number
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.lengths._hints import same_mode
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._jackknife import ASSUMED_FISH, FEWEST_DATES

_AS_GOOD, _WORTH_NAMING = 4, 10  # in deviance


class Mode(NamedTuple):
    """Another peak of the likelihood. `behind` is its deviance, scaled as the errors are."""

    Linf: float
    K: float
    Z: float
    behind: float


def rival_modes(optimum: Optimum, effect: float) -> list[Mode]:
    searched = optimum.searched
    found = searched.candidates.take(np.argsort(searched.candidates.loss))
    x = found.points.x
    values = searched.problem.quantities(x)
    behind = 2 * (found.loss - found.loss[0]) / effect
    distinct = [i for i in range(1, len(x)) if not same_mode(x[i], x[:i]).any()]
    return [
        Mode(values["Linf"].item(i), values["K"].item(i), values["Z"].item(i), behind.item(i))
        for i in distinct
        if behind[i] < _WORTH_NAMING
    ]


def _within_intervals(mode: Mode, optimum: Optimum) -> bool:
    """Tell whether another peak gives a Linf and a K that the best fit's errors already allow."""
    value, error = optimum.values, optimum.errors
    return all(abs(getattr(mode, name) - value[name]) <= 2 * error[name] for name in ("Linf", "K"))


def _dates(data: Histograms, one_cohort: bool) -> Iterator[Concern]:
    dates = len(data.time)
    if one_cohort and dates < FEWEST_DATES:
        yield _too_few_dates(dates, FEWEST_DATES)
    elif dates == 1:
        yield _single_date(ASSUMED_FISH)
    elif dates < FEWEST_DATES:
        yield _assumed_variation(dates, ASSUMED_FISH)
    if data.counts.sum() < 100:
        yield _too_few_fish(data.counts.sum(), 100)
    for end, rest in ((data.time[0], data.time[1:]), (data.time[-1], data.time[:-1])):
        if dates > 2 and (gap := np.abs(rest - end).min()) > max(10, 3 * np.ptp(rest)):
            yield _isolated_date(math.floor(end), gap)


def _largest_fish(data: Histograms) -> Iterator[Concern]:
    """Check that the lengths thin out at the top, and that none lies far beyond the rest."""
    if data.has_plus_group:
        return
    fish = data.counts.sum(axis=0)
    last = np.flatnonzero(fish)[-1]
    if fish[-1]:
        yield _strays(fish[-1], data.edges[-1])
        last = np.flatnonzero(fish[:-1])[-1]
    if fish[last] > max(10, 0.01 * fish.sum(), 0.6 * fish[last - 1]):
        yield _piled_up(fish[last], fish[last - 1], data.edges[last])


def _separation(shares: np.ndarray, data: Histograms) -> float:
    """Return the widest gap between neighbouring classes in a catch, in standard deviations."""
    caught = shares.sum(axis=2) + 1e-300
    mean = shares @ data.middles / caught
    variance = np.maximum(shares @ data.middles**2 / caught - mean**2, data.width**2 / 12)
    gaps = np.diff(mean, axis=1) / np.sqrt((variance[:, 1:] + variance[:, :-1]) / 2)
    both = np.minimum(caught[:, 1:], caught[:, :-1]) > 0.05
    if (caught.max(axis=1) > 0.7).any():  # one class alone is a peak
        return np.inf
    return float(gaps[both].max(initial=0))


def _growth(optimum: Optimum, data: Histograms, shares: np.ndarray) -> Iterator[Concern]:
    value, error = optimum.values, optimum.errors
    limits = {"Linf": 0.25, "K": 0.4}
    if vague := [name for name, most in limits.items() if not error[name] < most * value[name]]:
        yield _undetermined(vague)
    if (separation := _separation(shares, data)) < 2:
        yield _overlapping(separation)
    if "Z" not in error:
        return
    pair = [optimum.estimated.index(name) for name in ("Linf", "Z")]
    together = optimum.covariance[pair[0], pair[1]] / (error["Linf"] * error["Z"] or np.nan)
    beyond = value["Linf"] > 1.1 * data.quantile(0.999) and not data.has_plus_group
    if (beyond or together > 0.7) and error["Linf"] > 0.2 * value["Linf"]:
        yield _trades_with_mortality(together, data.quantile(0.999))
    if not error["Z"] < value["Z"] / 2:
        yield _vague_mortality(value["Z"], error["Z"])
    below = data.counts[:, data.middles < value["L50"]].sum() / data.counts.sum()
    if below > 0.75 and error["L50"] and error["Z"]:
        yield _gear_shapes_the_catch(value["L50"], below)


def concerns(
    optimum: Optimum, data: Histograms, shares: np.ndarray, rivals: Sequence[Mode]
) -> Iterator[Concern]:
    yield from _dates(data, bool(optimum.values["one_cohort"]))
    yield from _growth(optimum, data, shares)
    if rivals := [mode for mode in rivals if not _within_intervals(mode, optimum)]:
        rival = _tied_modes if rivals[0].behind < _AS_GOOD else _lesser_modes
        yield rival([mode._asdict() for mode in rivals])
    yield from _largest_fish(data)


_ASSUMED = "Standard errors take a date to be worth at most {} independent fish."


@concern("too-few-dates", "too-few-data")
def _too_few_dates(dates: int, least: int) -> str:
    return f"One cohort's curve needs {least} or more dates."


@concern("single-date", "too-few-data")
def _single_date(assumed_fish: int) -> str:
    return (
        "A single date shows the lengths and sizes of the classes present, but not their growth. "
        "K holds only if the peaks are a year apart, and Z only if the classes began equal. A "
        f"season cannot be seen. {_ASSUMED.format(assumed_fish)} Sample again in a few months."
    )


@concern("assumed-sample-size", "ok")
def _assumed_variation(dates: int, assumed_fish: int) -> str:
    return f"{dates} dates cannot show how much samples differ. {_ASSUMED.format(assumed_fish)}"


@concern("too-few-observations", "too-few-data")
def _too_few_fish(n: float, least: int) -> str:
    return f"Fewer than {least} fish cannot show the shape of a histogram."


@concern("parameters-unidentified", "unidentified")
def _undetermined(names: Sequence[str]) -> str:
    return (
        f"These lengths cannot identify {' or '.join(names)}. More dates, or larger fish, would "
        "help; or fix Linf at a value known from elsewhere."
    )


@concern("overlapping-classes", "unidentified")
def _overlapping(separation: float) -> str:
    return (
        "The year classes overlap too much to show as peaks, so growth and mortality rest on the "
        "shape of the histogram alone. Use ages or tags, or a gear that keeps small fish."
    )


@concern("asymptote-trades-with-mortality", "ok")
def _trades_with_mortality(correlation: float, largest: float) -> str:
    linked = f" (their correlation is {correlation:.2f})" if correlation > 0 else ""
    return (
        f"Linf trades against mortality{linked}: large fish may be rare because growth ends, or "
        f"because few survive. Hardly any were above {number(largest)}. The curve is surer within "
        "the lengths seen than Linf and Z are apart."
    )


@concern("gear-shapes-the-catch", "unidentified")
def _gear_shapes_the_catch(L50: float, share_below: float) -> str:
    return (
        f"{share_below:.0%} of the catch is shorter than {number(L50, 3)}, where the fitted gear "
        "keeps only half of the fish. So the histograms show the gear more than the stock, and "
        "cannot tell Z or K. A gill net or a hook does this, since it misses large fish as well as "
        "small ones, while the model's gear keeps every large fish."
    )


@concern("lengths-end-abruptly", "unidentified")
def _piled_up(fish: float, fish_before: float, start: float) -> str:
    return (
        f"The lengths end abruptly. The last bin, from {number(start)}, holds {fish:,.0f} fish, "
        f"and the one before it {fish_before:,.0f}. If it holds every larger fish too, say so with "
        "--plus-group, or plus_group=True in Python. If larger fish were left out, Linf is too low."
    )


@concern("isolated-date", "ok")
def _isolated_date(year: int, gap: float) -> str:
    return f"The sample of {year} is {gap:.0f} years away from all the others. Check its date."


@concern("loose-mortality", "ok")
def _vague_mortality(estimate: float, error: float) -> str:
    return "Z is not determined: too few classes were seen together."


def _other_modes(modes: Sequence[Mapping[str, float]]) -> str:
    each = (
        f"Linf {number(m['Linf'], 3)}, K {number(m['K'], 2)} ({m['behind']:.1f} behind in deviance)"
        for m in modes
    )
    return (
        f"The peaks can be joined in another way: {'; '.join(each)}. The intervals are of the "
        "best way alone. A few ages or tag returns would decide."
    )


_tied_modes = concern("tied-modes", "unidentified")(_other_modes)
_lesser_modes = concern("lesser-modes", "ok")(_other_modes)


@concern("stray-lengths", "ok")
def _strays(fish: float, beyond: float) -> str:
    return (
        f"Lengths far beyond the rest, which end at {number(beyond)}, have almost no weight in "
        f"the fit ({fish:g} fish). Check their units."
    )
