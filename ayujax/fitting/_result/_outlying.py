"""Naming the rows that are far from a fit: by index in Python, and by line in a file."""

import dataclasses
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ayujax._base._text import listed
from ayujax.fitting._result._concern import concern
from ayujax.fitting._result._fit import Fit, M, with_concerns

_FALSE_ALARM = 1e-3  # the chance of naming any row of a group, if its model is right


def far_score(rows: float) -> float:
    """Return the normal score beyond which one of so many rows is named."""
    return -NormalDist().inv_cdf(_FALSE_ALARM / (2 * rows))


@concern("outlying-rows", "ok")
def _outlying(rows: Sequence[int], counted_by: str) -> str:
    one, several = {"index": ("at index", "at indices"), "line": ("on line", "on lines")}[
        counted_by
    ]
    which = f"The row {one} {rows[0]} is"
    if len(rows) > 1:
        which = f"The {len(rows):,} rows {several} {listed(rows)} are"
    return (
        f"{which} far from the other fish. Check for a slip of the pen, another unit or a fish "
        "that does not belong. No row was left out of the fit."
    )


def with_outliers(fit: Fit[M], rows: Sequence[int]) -> Fit[M]:
    if not rows:
        return fit
    settings = {**fit.settings, "outliers": list(rows)}
    concerns = *fit.concerns, _outlying(rows, "index")
    return with_concerns(dataclasses.replace(fit, settings=settings), concerns)


def with_lines(fit: Fit[M], lines: np.ndarray) -> Fit[M]:
    """Name the outlying rows by their lines in a file, given the line of every fitted row."""
    settings = dict(fit.settings)
    if not (rows := settings.pop("outliers", None)):
        return fit
    settings["outlying_lines"] = lines[rows].tolist()
    by_index, by_line = _outlying(rows, "index"), _outlying(settings["outlying_lines"], "line")
    concerns = (by_line if each == by_index else each for each in fit.concerns)
    return with_concerns(dataclasses.replace(fit, settings=settings), concerns)
