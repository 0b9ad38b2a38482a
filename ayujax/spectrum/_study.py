"""Cohort fits with all that a report says about them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ayujax._checks import group_rows
from ayujax._types import Json, Model
from ayujax.fitting import Fit, preferred
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.spectrum._robust import worst_case
from ayujax.spectrum._seasons import Seasons
from ayujax.spectrum._spectrum import Cohort, SizeSpectrum


class Outlook(NamedTuple):
    """The mean on the last day, and its worst cases. `reason` says why there is no upper one."""

    model: str
    day: float
    mean: float
    epsilon: float
    lower: float
    upper: float
    reason: str | None
    limit: float | None
    share_above: float | None


@dataclass(frozen=True)
class Group:
    """It has an outlook if it is among the first few, and its preferred fit converged."""

    label: str | None
    origin: np.datetime64
    day: np.ndarray
    mass: np.ndarray
    count: np.ndarray
    fits: Sequence[Fit[Cohort]]
    outlook: Outlook | None


@dataclass(frozen=True)
class Study:
    fits: Sequence[Fit[Cohort]]
    groups: Sequence[Group]

    def summary(self) -> Json:
        """For JSON."""
        analysis = []
        for group in self.groups:
            if group.outlook:
                found = {"group": group.label, **group.outlook._asdict()}
                if found.pop("limit") is None:
                    del found["share_above"]
                analysis.append(found)
        return {"analysis": analysis}


def _share_above(model: Model, day: float, limit: float) -> float:
    if isinstance(model, SizeSpectrum):
        return float(model.weight(day).share_above(limit))
    weights = np.asarray(model.sample_paths(day, key=0, paths=40_000, substeps=64))
    return float(np.mean(weights > limit))


def _outlook(fit: Fit[Any], epsilon: float, limit: float | None) -> Outlook | None:
    if fit.status == "not-converged":
        return None
    day = fit.settings["last_day"]
    lower = worst_case(fit.model, "lower", epsilon=epsilon)
    upper = worst_case(fit.model, "upper", epsilon=epsilon)
    mean, least, most = (float(model.mean(day)) for model in (fit.model, lower, upper))
    share = None if limit is None else _share_above(fit.model, day, limit)
    return Outlook(fit.name, day, mean, epsilon, least, most, upper.reason, limit, share)


def study(
    fits: Sequence[Fit[Cohort]],
    seasons: Seasons,
    mass: np.ndarray,
    count: np.ndarray,
    *,
    epsilon: float,
    limit: float | None,
) -> Study:
    """`fits` are `compare`'s of these rows. They gain their origin, so that harvest has dates."""
    dated = [
        dataclasses.replace(
            fit, settings={**fit.settings, "origin": str(seasons.origins[fit.group])}
        )
        for fit in fits
    ]
    rivals = by_group(dated)
    groups = []
    for number, (label, rows) in enumerate(group_rows(seasons.group, len(mass)).items()):
        outlook = None
        if number < MOST_GROUPS_DETAILED:
            outlook = _outlook(preferred(rivals[label]), epsilon, limit)
        data = seasons.day[rows], mass[rows], count[rows]
        groups.append(Group(label, seasons.origins[label], *data, rivals[label], outlook))
    return Study(dated, groups)
