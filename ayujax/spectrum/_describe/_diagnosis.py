"""Reasons not to trust a cohort fit. The checks come first, and their sentences last."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ayujax._base._text import number
from ayujax.fitting._result import _status
from ayujax.fitting._result._advice import in_words, untried
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.spectrum._describe._trends import Trend
from ayujax.spectrum._describe._warmth import of_the_response
from ayujax.spectrum._models._forced import AnySpec, ForcedSpec, plain_of
from ayujax.spectrum._models._parameters import CohortSpec
from ayujax.spectrum._solve._hints import EXTRA, GROWTH, LEVELLING, SPREAD

_EDGES = {  # what each limit of a parameter means
    (
        "f0",
        "lower",
    ): "f0 = 0, so the curve would start after day 0 (no later origin was tried)",
    ("r1", "lower"): "r1 = 0, the plain logistic curve",
    ("r", "lower"): "r = 0",
    ("sigma", "lower"): "sigma = 0, so no environmental noise is seen",
    ("sigma", "upper"): "sigma is the largest searched",
    ("cv", "lower"): "the fish do not differ in their asymptotes",
    ("cv", "upper"): "the sizes are too spread for this law (are cohorts mixed?)",
}
_STILL_IDENTIFIED = "first_mean", "last_mean", "cv"


class Diagnostics(NamedTuple):
    """What the data of one group show."""

    first: float
    last: float
    dates: int
    day_effect: float  # its CV, if it is beyond doubt and not in the model; or else 0
    trend: Trend


def _stopped(optimum: Optimum) -> tuple[list[bool], list[bool]]:
    """Say for each coordinate whether it stopped at its lower limit, and at its upper one."""
    x, lower, upper = (part[optimum.group].tolist() for part in optimum.searched.best.points[:3])
    return (
        [at <= low < high for at, low, high in zip(x, lower, upper, strict=True)],
        [low < high <= at for at, low, high in zip(x, lower, upper, strict=True)],
    )


def _edges(logistic: bool, low: Sequence[bool], high: Sequence[bool], cv: float) -> dict[str, str]:
    edges = (
        ("f0", "lower", not logistic and low[GROWTH]),
        ("r1", "lower", logistic and low[EXTRA]),
        ("r", "lower", logistic and high[EXTRA]),
        ("sigma", "lower", not logistic and low[EXTRA]),
        ("sigma", "upper", not logistic and high[EXTRA]),
        ("cv", "lower", cv < 2e-4 or low[SPREAD]),
        ("cv", "upper", high[SPREAD]),
    )
    return {name: side for name, side, reached in edges if reached}


def _levelling(optimum: Optimum, low: Sequence[bool], high: Sequence[bool]) -> tuple[bool, bool]:
    """Say whether one of the papers' curves had levelled off too soon, and whether too late."""
    levelling = optimum.searched.best.points.x.item(optimum.group, LEVELLING)
    error = math.hypot(*optimum.root[LEVELLING].tolist())
    levels_off = levelling > 3
    too_soon = high[LEVELLING] or (levels_off and not error < levelling)
    return too_soon, low[LEVELLING] or not (levels_off or levelling > 2 * error)


def _shows_growth(optimum: Optimum, trend: Trend) -> bool:
    """Judge by the fitted growth, or by the data's own trend if that has no standard error."""
    value, error = optimum.values, optimum.errors["daily_growth"]
    doubtful = value["daily_growth"] <= 2 * error if math.isfinite(error) else trend.score <= 2
    return not (doubtful or value["last_mean"] < 1.001 * value["first_mean"])


def concerns(whole: AnySpec, optimum: Optimum, diagnostics: Diagnostics) -> Iterator[Concern]:
    """Yield the concerns about one fit."""
    spec, trend = plain_of(whole), diagnostics.trend
    value, error = optimum.values, optimum.errors
    size = "length" if spec.kind == "length" else "weight"
    dates, days = diagnostics.dates, (diagnostics.first, diagnostics.last)
    known = {name: (value[name], error[name]) for name in _STILL_IDENTIFIED}
    if isinstance(spec, CohortSpec):
        free = 3 + (spec.curve == "logistic-varying")
        low, high = _stopped(optimum)
        too_soon, too_late = _levelling(optimum, low, high)
        edges = _edges(spec.curve.startswith("logistic"), low, high, value["cv"])
        of_parameters = [_on_edge(edges)] if edges else []
    else:
        held = spec.curve_spec.held()
        free = sum(p.name not in held for p in spec.curve_spec.parameters()) + (not spec.law_scale)
        too_soon = too_late = False
        of_parameters = list(_status.concerns(optimum))
    if isinstance(whole, ForcedSpec):
        free += sum(error[name] != 0 for name in whole.forcing.names)
        of_parameters += of_the_response(whole, optimum)
    if trend.holds_means:
        yield _means_for_totals()
    if dates <= free:
        yield _too_few_dates(dates, free)
    if not _shows_growth(optimum, trend):
        fell = trend.score < -2 and trend.last < trend.first
        yield _shrinking(size, trend.first, trend.last) if fell else _no_growth(size)
    elif dates < free:
        pass  # Nothing can be said of the curve's shape.
    elif too_soon:
        yield _already_grown(size, days, known)
    elif too_late or not error["asymptote"] < value["asymptote"] / 2:
        yield _no_asymptote(size, days, known)
    yield from of_parameters
    if "day_effect" in value and free < dates <= free + 2:
        yield _too_few_for_day_effect(dates)
    if value.get("day_effect") == 0:
        yield _no_day_effect()
    if diagnostics.day_effect:
        yield _shared_day_effect(diagnostics.day_effect)


@concern("too-few-dates", "too-few-data")
def _too_few_dates(dates: int, k: int) -> str:
    return (
        f"Too few dates: {dates} dates cannot test a curve with {k} parameters. Sample fish on "
        "more dates, or add daily totals."
    )


@concern("no-growth", "unidentified")
def _no_growth(size: str) -> str:
    return (
        f"The {size}s show no growth over these dates, so the curve and its asymptote are not "
        "identified. Sample earlier in the season, or over a longer time."
    )


@concern("shrinking-cohort", "unidentified")
def _shrinking(size: str, first: float, last: float) -> str:
    return (
        f"The fish lost {size}: their mean fell from {number(first, 3)} on the first date to "
        f"{number(last, 3)} on the last. A growth curve cannot fall, so the fitted one is no "
        "result. Check whether younger fish joined the samples or large ones left."
    )


@concern("means-for-totals", "ok")
def _means_for_totals() -> str:
    return (
        "Each weight was read as the total of its count, but the weights do not rise and fall with "
        "the counts, so they seem to be means. If they are, these results are wrong: add --means, "
        "or in Python give mass * count."
    )


def _still_identified(
    size: str, days: Sequence[float], known: Mapping[str, Sequence[float]]
) -> str:
    """Say what the data do identify. `known` holds each estimate and its standard error."""
    first, last, cv = (
        f"{number(known[n][0], 3)} ± {number(known[n][1], 2)}" for n in _STILL_IDENTIFIED
    )
    return (
        f"Still identified: the mean {size} on day {days[0]:g} ({first}) and day {days[1]:g} "
        f"({last}), the curve between them, and the CV ({cv})."
    )


@concern("early-growth-unidentified", "unidentified")
def _already_grown(size: str, days: Sequence[float], known: Mapping[str, Sequence[float]]) -> str:
    return (
        "The rate r and f0 are not identified: growth was nearly over when sampling began. "
        f"{_still_identified(size, days, known)} Sample earlier in the season."
    )


@concern("asymptote-unidentified", "unidentified")
def _no_asymptote(size: str, days: Sequence[float], known: Mapping[str, Sequence[float]]) -> str:
    return (
        "The asymptote is not identified: growth does not level off clearly within these dates, "
        f"so the law's scale and the curve's parameters are not results. "
        f"{_still_identified(size, days, known)} Sample later in the season, "
        "and earlier too, so that dates span the fastest growth."
    )


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str]) -> str:
    listed = "; ".join(_EDGES[edge] for edge in edges.items())
    return f"The best fit is on an edge of the model: {listed}."


@concern("too-few-dates-for-day-effect", "too-few-data")
def _too_few_for_day_effect(dates: int) -> str:
    return f"Too few dates: {dates} cannot measure the effect of the day. Fit without it."


@concern("no-day-effect", "edge")
def _no_day_effect() -> str:
    return "The days show no effect, so the fit is that of independent fish."


@concern("shared-deviations", "ok")
def _shared_day_effect(share: float) -> str:
    return (
        "Fish caught on one day are alike: a day's mean strays from the curve by about "
        f"{share:.0%} beyond chance. The standard errors and intervals allow for that, but the "
        "ranking of models, predictions and posteriors do not. "
        + in_words(untried("--day-effect (day_effect=True)"))
    )
