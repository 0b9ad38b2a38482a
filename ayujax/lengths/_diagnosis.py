"""Reasons not to trust a fit of length frequencies, in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ayujax._text import number
from ayujax.fitting._result._concern import Concern, uncoded
from ayujax.fitting._result._optimum import Optimum
from ayujax.lengths._chart import alike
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
    found = searched.finalists.take(np.argsort(searched.finalists.loss))
    x = found.points.x
    values = searched.problem.quantities(x.shape[1])(x, found.points.group)
    behind = 2 * (found.loss - found.loss[0]) / effect
    distinct = [i for i in range(1, len(x)) if not alike(x[i], x[:i]).any()]
    return [
        Mode(values["Linf"].item(i), values["K"].item(i), values["Z"].item(i), behind.item(i))
        for i in distinct
        if behind[i] < _WORTH_NAMING
    ]


def _dates(data: Histograms, one_cohort: bool) -> Iterator[Concern]:
    dates = len(data.time)
    assumed = f"Standard errors take a date to be worth at most {ASSUMED_FISH} independent fish."
    if one_cohort and dates < FEWEST_DATES:
        yield uncoded("too-few-data", f"One cohort's curve needs {FEWEST_DATES} or more dates.")
    elif dates == 1:
        yield uncoded(
            "too-few-data",
            "A single date shows the lengths and sizes of the classes present, but not their "
            "growth. K holds only if the peaks are a year apart, and Z only if the classes began "
            f"equal. A season cannot be seen. {assumed} Sample again in a few months.",
        )
    elif dates < FEWEST_DATES:
        yield uncoded("ok", f"{dates} dates cannot show how much samples differ. {assumed}")
    if data.counts.sum() < 100:
        yield uncoded("too-few-data", "Fewer than 100 fish cannot show the shape of a histogram.")


def _separation(shares: np.ndarray, data: Histograms) -> float:
    """The widest gap between two neighbouring classes that were both caught, in their spreads."""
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
        yield uncoded(
            "unidentified",
            f"These lengths cannot identify {' or '.join(vague)}. More dates, or larger fish, "
            "would help; or fix Linf at a value known from elsewhere.",
        )
    if _separation(shares, data) < 2:
        yield uncoded(
            "unidentified",
            "The year classes overlap too much to show as peaks, so growth and mortality rest on "
            "the shape of the histogram alone. Use ages or tags, or a gear that keeps small fish.",
        )
    if "Z" not in error:
        return
    pair = [optimum.estimated.index(name) for name in ("Linf", "Z")]
    together = optimum.covariance[pair[0], pair[1]] / (error["Linf"] * error["Z"] or np.nan)
    beyond = value["Linf"] > 1.1 * data.quantile(0.999)
    if beyond or (together > 0.7 and error["Linf"] > 0.05 * value["Linf"]):
        linked = f" (their correlation is {together:.2f})" if together > 0 else ""
        yield uncoded(
            "ok",
            f"Linf trades against mortality{linked}: large fish may be rare because growth ends, "
            f"or because few survive. Hardly any were above {number(data.quantile(0.999))}. The "
            "curve is surer within the lengths seen than Linf and Z are apart.",
        )
    if not error["Z"] < value["Z"] / 2:
        yield uncoded("ok", "Z is not determined: too few classes were seen together.")


def concerns(
    optimum: Optimum, data: Histograms, shares: np.ndarray, rivals: Sequence[Mode]
) -> Iterator[Concern]:
    yield from _dates(data, bool(optimum.values["one_cohort"]))
    yield from _growth(optimum, data, shares)
    if rivals:
        each = (
            f"Linf {number(m.Linf, 3)}, K {number(m.K, 2)} ({m.behind:.1f} behind in deviance)"
            for m in rivals
        )
        yield uncoded(
            "unidentified" if rivals[0].behind < _AS_GOOD else "ok",
            f"The peaks can be joined in another way: {'; '.join(each)}. The intervals are of the "
            "best way alone. A few ages or tag returns would decide.",
        )
    if strays := data.counts[:, -1].sum():
        yield uncoded(
            "ok",
            f"Lengths far beyond the rest, which end at {number(data.edges[-1])}, have almost no "
            f"weight in the fit ({strays:g} fish). Check their units.",
        )
