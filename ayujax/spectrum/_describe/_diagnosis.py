"""Reasons not to trust a cohort fit. The checks come first, and their sentences last."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ayujax._base._text import number
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.spectrum._solve._hints import EXTRA, GROWTH, LEVELLING, SPREAD

_EDGES = {  # what each limit of a parameter means
    ("f0", "lower"): "f0 = 0, so the curve would start after day 0 (try a later origin)",
    ("r1", "lower"): "r1 = 0, the plain logistic curve",
    ("r", "lower"): "r = 0",
    ("sigma", "lower"): "sigma = 0, so no environmental noise is seen",
    ("sigma", "upper"): "sigma is the largest searched",
    ("cv", "lower"): "the fish do not differ in their asymptotes",
    ("cv", "upper"): "the sizes are too spread for this law (are cohorts mixed?)",
}
_STILL_IDENTIFIED = "first_mean", "last_mean", "cv"


class Diagnostics(NamedTuple):
    """What the search and the data of one group show."""

    first: float
    last: float
    dates: int
    low: Sequence[bool]  # for each coordinate, whether it stopped at its lower limit
    high: Sequence[bool]
    levelling: float
    levelling_error: float
    day_effect: float  # its CV, if it is beyond doubt and not in the model; or else 0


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


def concerns(
    curve: str, size: str, optimum: Optimum, diagnostics: Diagnostics
) -> Iterator[Concern]:
    """Yield the concerns about one fit. `size` is the word for what was measured."""
    value = optimum.values
    error = optimum.errors
    low = diagnostics.low
    high = diagnostics.high
    logistic = curve.startswith("logistic")
    levels_off = diagnostics.levelling > 3
    free = 3 + (curve == "logistic-varying")
    dates = diagnostics.dates
    days = diagnostics.first, diagnostics.last
    known = {name: (value[name], error[name]) for name in _STILL_IDENTIFIED}
    if dates <= free:
        yield _too_few_dates(dates, free)
    if (
        not value["daily_growth"] > 2 * error["daily_growth"]
        or value["last_mean"] < 1.001 * value["first_mean"]
    ):
        yield _no_growth(size)
    elif high[LEVELLING] or (
        levels_off and not diagnostics.levelling_error < diagnostics.levelling
    ):
        yield _already_grown(size, days, known)
    elif low[LEVELLING] or not (
        error["asymptote"] < value["asymptote"] / 2
        and (levels_off or diagnostics.levelling > 2 * diagnostics.levelling_error)
    ):
        yield _no_asymptote(size, days, known)
    if edges := _edges(logistic, low, high, value["cv"]):
        yield _on_edge(edges)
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
        f"The {size}s show no growth over these dates, so f0, r and the asymptote are not "
        "identified. Sample earlier in the season, or over a longer time."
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
        f"so beta, f0 and r are not results. {_still_identified(size, days, known)} Sample later "
        "in the season, and earlier too, so that dates span the fastest growth."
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
        f"{share:.0%} beyond chance. The standard errors and intervals allow for that. To rank "
        "models, predict or sample a posterior, put it in the model with --day-effect "
        "(day_effect=True)."
    )
