"""The warning about rows that do not belong with the rest, named by index or by line in a file."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ayujax._base._text import listed, number
from ayujax._base._types import Json
from ayujax.fitting._result._advice import Advice, in_words
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._fit import Fit, M, with_concerns

Estimates = Mapping[str, float | None]  # where None, as in JSON, stands for no limit
WIDER = 1.05  # the factor by which rows must widen the spread for that to be worth telling
_FALSE_ALARM = 1e-3  # the chance of naming any row of a group, if its model is right
_CAUSES = {  # in words, where {x} and {y} stand for the two columns
    "far": "far from what the fit expects: a slip, another unit, or a fish that does not belong?",
    "influential": "a strong pull on the estimates: a slip, or a fish unlike the rest?",
    "y-multiplied": "{y} about {value:g} times the rest: a second unit?",
    "y-divided": "{y} about 1/{value:g} of the rest: a second unit?",
    "y-missing-code": "{y} that looks like a code for no value.",
    "y-slip": "{y} far from that of like fish: a slip of a digit or decimal point?",
    "y-rounded": "{y} rounded to the nearest {value:g}, which is too coarse for fish so small.",
    "unusual": "{y} unusual for the {x}: a slip in either?",
    "x-missing-code": "{x} {value:g}, which looks like a code for no value.",
    "x-slip": "{x} {value:g}, which is far past the rest: a slip?",
}


class Suspects(NamedTuple):
    """Rows of one group with one likely cause, a key of `_CAUSES`, and any value that it quotes."""

    rows: np.ndarray
    cause: str
    value: float | None = None


def far_score(rows: float) -> float:
    """Return the normal score beyond which one of so many rows is named."""
    return -NormalDist().inv_cdf(_FALSE_ALARM / (2 * rows))


def far_rows(is_far: np.ndarray) -> list[Suspects]:
    """Return the marked rows, whose residuals are beyond `far_score`, as suspects."""
    return [Suspects(np.flatnonzero(is_far), "far")] if is_far.any() else []


def _named(rows: Sequence[int], word: str) -> str:
    """Name rows in words, as in "Line 16" or "Lines 2 to 11, 40 and 41"."""
    places = np.unique(rows)
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    items = [item for run in runs for item in ([f"{run[0]} to {run[-1]}"] if len(run) > 3 else run)]
    plural = {"line": "lines", "index": "indices"}[word]
    return f"{word if len(places) == 1 else plural} {listed(items, 12)}".capitalize()


def changes(before: Estimates, after: Estimates) -> list[str]:
    """Describe each estimate that a refit changes, as in "K 0.254 (not 0.37)"."""

    def shown(value: float | None) -> str:
        return "unlimited" if value is None or math.isinf(value) else number(value, 3)

    pairs = ((name, shown(value), shown(before[name])) for name, value in after.items())
    return [f"{name} {new} (not {old})" for name, new, old in pairs if new != old]


@concern("outlying-rows", "ok")
def outlying(
    rows: Sequence[int],
    counted_by: str,
    causes: Sequence[Json],
    columns: Sequence[str],
    model: str,
    with_rows: Estimates,
    without_rows: Estimates,
    spread_ratio: float | None,
    advice: Advice,
) -> str:
    them = "it" if len(rows) == 1 else "them"
    sentences = [f"{len(rows):,} outlying row{'s' * (len(rows) > 1)}, kept in the fit."]
    for each in causes:
        why = _CAUSES[each["cause"]].format(x=columns[0], y=columns[1], value=each["value"])
        sentences.append(f"{_named(each['rows'], counted_by)}: {why}")
    effects = changes(with_rows, without_rows) or ["the same estimates"]
    if spread_ratio and spread_ratio > WIDER:
        effects.append(f"{1 - 1 / spread_ratio:.0%} less spread")
    result = f"has {listed(effects)}" if without_rows else "gives no estimates"
    sentences += [f"Without {them} the {model} fit {result}.", f"Check, correct or remove {them}."]
    return " ".join([*sentences, in_words(advice)]).strip()


def with_outliers(fit: Fit[M], found: Concern | None) -> Fit[M]:
    """Put the warning about rows first, as they may be the cause of the other warnings."""
    if found is None:
        return fit
    settings = {**fit.settings, "outliers": found.numbers["rows"]}
    return with_concerns(dataclasses.replace(fit, settings=settings), (found, *fit.concerns))


def with_lines(fit: Fit[M], lines: np.ndarray) -> Fit[M]:
    """Name the outlying rows by their lines in a file, given the line of every row of the call."""
    if "outliers" not in fit.settings:
        return fit
    settings = dict(fit.settings)
    settings["outlying_lines"] = lines[settings.pop("outliers")].tolist()

    def by_line(numbers: Json) -> Concern:
        causes = [{**each, "rows": lines[each["rows"]]} for each in numbers["causes"]]
        renamed = {"rows": settings["outlying_lines"], "counted_by": "line", "causes": causes}
        return outlying(**numbers | renamed)

    concerns = (by_line(c.numbers) if c.code == "outlying-rows" else c for c in fit.concerns)
    return with_concerns(dataclasses.replace(fit, settings=settings), concerns)
