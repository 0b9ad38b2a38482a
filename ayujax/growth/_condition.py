"""Length-weight fits by group, and each fish's condition."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ayujax._base._checks import group_rows
from ayujax._base._types import Labels
from ayujax.fitting import Fit
from ayujax.growth._allometry import LengthWeight, fit_length_weight


class ConditionFactors(NamedTuple):
    """Each fish's condition. `relative` is Le Cren's: its mass over the median at its length."""

    relative: np.ndarray
    relative_to_all: np.ndarray  # against one relation for every group, so that they compare
    fulton: np.ndarray  # 100·mass/length³


def fit_groups(
    length: np.ndarray, mass: np.ndarray, by: Labels, error: Any, tally: np.ndarray, lines: Any
) -> list[Fit[LengthWeight]]:
    fits = []
    for label, rows in group_rows(by, len(mass)).items():
        own: Any = {"error": error, "tally": tally[rows], "lines": lines[rows]}
        fit = fit_length_weight(length[rows], mass[rows], **own)
        fits.append(dataclasses.replace(fit, group=label))
    return fits


def median_mass(fit: Fit[LengthWeight], length: Any) -> Any:
    return fit.parameters["a"] * length ** fit.parameters["b"]


def condition(
    fits: Sequence[Fit[LengthWeight]],
    length: np.ndarray,
    mass: np.ndarray,
    by: Labels,
    tally: np.ndarray,
) -> ConditionFactors:
    expected = np.empty(len(mass))
    for fit, rows in zip(fits, group_rows(by, len(mass)).values(), strict=True):
        expected[rows] = median_mass(fit, length[rows])
    common = fits[0]
    if len(fits) > 1:
        common = fit_length_weight(length, mass, error=common.settings["error"], tally=tally)
    return ConditionFactors(
        mass / expected, mass / median_mass(common, length), 100 * mass / length**3
    )
