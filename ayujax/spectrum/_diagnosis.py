"""Reasons not to trust a cohort fit, in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ayujax._text import number
from ayujax.fitting._result._concern import Concern, uncoded
from ayujax.fitting._result._optimum import Optimum
from ayujax.spectrum._chart import EXTRA, GROWTH, LEVELLING, SPREAD


class Signs(NamedTuple):
    """What the search and the data of one group show."""

    first: float
    last: float
    dates: int
    low: Sequence[bool]  # for each coordinate, whether it stopped at its lower limit
    high: Sequence[bool]
    levelling: float
    levelling_error: float
    day_effect: float  # its CV, if it is beyond doubt and not in the model; or else 0


def _still_known(optimum: Optimum, signs: Signs, size: str) -> str:
    def known(name: str) -> str:
        return f"{number(optimum.values[name], 3)} ± {number(optimum.errors[name], 2)}"

    return (
        f"Still identified: the mean {size} on day {signs.first:g} ({known('first_mean')}) and day "
        f"{signs.last:g} ({known('last_mean')}), the curve between them, and the CV "
        f"({known('cv')})."
    )


def _edges(
    logistic: bool, low: Sequence[bool], high: Sequence[bool], cv: float
) -> Iterator[Concern]:
    edges = (
        (
            not logistic and low[GROWTH],
            "f0 = 0, so the curve would start after day 0 (try a later origin)",
        ),
        (logistic and low[EXTRA], "r1 = 0, the plain logistic curve"),
        (logistic and high[EXTRA], "r = 0"),
        (not logistic and low[EXTRA], "sigma = 0, so no environmental noise is seen"),
        (not logistic and high[EXTRA], "sigma is the largest searched"),
        (cv < 2e-4 or low[SPREAD], "the fish do not differ in their asymptotes"),
        (high[SPREAD], "the sizes are too spread for this law (are cohorts mixed?)"),
    )
    if listed := "; ".join(words for on_edge, words in edges if on_edge):
        yield uncoded("edge", f"The best fit is on an edge of the model: {listed}.")


def concerns(curve: str, size: str, optimum: Optimum, signs: Signs) -> Iterator[Concern]:
    """`size` is the word for what was measured."""
    value = optimum.values
    error = optimum.errors
    low = signs.low
    high = signs.high
    logistic = curve.startswith("logistic")
    levels_off = signs.levelling > 3
    free = 3 + (curve == "logistic-varying")
    dates = signs.dates
    if dates <= free:
        yield uncoded(
            "too-few-data",
            f"Too few dates: {dates} dates cannot test a curve with {free} parameters. Sample fish "
            "on more dates, or add daily totals.",
        )
    if (
        not value["daily_growth"] > 2 * error["daily_growth"]
        or value["last_mean"] < 1.001 * value["first_mean"]
    ):
        yield uncoded(
            "unidentified",
            f"The {size}s show no growth over these dates, so f0, r and the asymptote are not "
            "identified. Sample earlier in the season, or over a longer time.",
        )
    elif high[LEVELLING] or (levels_off and not signs.levelling_error < signs.levelling):
        yield uncoded(
            "unidentified",
            "The rate r and f0 are not identified: growth was nearly over when sampling began. "
            f"{_still_known(optimum, signs, size)} Sample earlier in the season.",
        )
    elif low[LEVELLING] or not (
        error["asymptote"] < value["asymptote"] / 2
        and (levels_off or signs.levelling > 2 * signs.levelling_error)
    ):
        yield uncoded(
            "unidentified",
            "The asymptote is not identified: growth does not level off clearly within these "
            f"dates, so beta, f0 and r are not results. {_still_known(optimum, signs, size)} "
            "Sample later in the season, and earlier too, so that dates span the fastest growth.",
        )
    if any(low) or any(high) or value["cv"] < 2e-4:
        yield from _edges(logistic, low, high, value["cv"])
    if "day_effect" in value and free < dates <= free + 2:
        yield uncoded(
            "too-few-data",
            f"Too few dates: {dates} cannot measure the effect of the day. Fit without it.",
        )
    if value.get("day_effect") == 0:
        yield uncoded("edge", "The days show no effect, so the fit is that of independent fish.")
    if signs.day_effect:
        yield uncoded(
            "ok",
            f"Fish caught on one day are alike: a day's mean strays from the curve by about "
            f"{signs.day_effect:.0%} beyond chance. The standard errors and intervals allow for "
            "that. To rank models, predict or sample a posterior, put it in the model with "
            "--day-effect (day_effect=True).",
        )
