"""Naming the rows that are far from a fit: by index in Python, and by line in a file."""

import dataclasses
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ayujax._text import listed
from ayujax.fitting._result._fit import Fit, M

_FALSE_ALARM = 1e-3  # the chance of naming any row of a group, if its model is right


def far_score(rows: float) -> float:
    """The normal score beyond which one of so many rows is named."""
    return -NormalDist().inv_cdf(_FALSE_ALARM / (2 * rows))


def _warning(numbers: Sequence[int], one: str = "at index", several: str = "at indices") -> str:
    rows = f"The row {one} {numbers[0]} is"
    if len(numbers) > 1:
        rows = f"The {len(numbers):,} rows {several} {listed(numbers)} are"
    return (
        f"{rows} far from the other fish. Check for a slip of the pen, another unit or a fish that "
        "does not belong. No row was left out of the fit."
    )


def with_outliers(fit: Fit[M], rows: Sequence[int]) -> Fit[M]:
    if not rows:
        return fit
    settings = {**fit.settings, "outliers": list(rows)}
    return dataclasses.replace(fit, settings=settings, warnings=(*fit.warnings, _warning(rows)))


def with_lines(fit: Fit[M], lines: np.ndarray) -> Fit[M]:
    """`lines` are those of all the rows that were fitted, in their file."""
    settings = dict(fit.settings)
    if not (rows := settings.pop("outliers", None)):
        return fit
    settings["outlying_lines"] = lines[rows].tolist()
    renamed = {_warning(rows): _warning(settings["outlying_lines"], "on line", "on lines")}
    warnings = tuple(renamed.get(text, text) for text in fit.warnings)
    return dataclasses.replace(fit, settings=settings, warnings=warnings)
