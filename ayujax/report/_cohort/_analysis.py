"""Cohort fits with all that a report says about them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ayujax._base._types import Json, Model
from ayujax._jax._precision import in_float64
from ayujax.fitting import Fit, preferred
from ayujax.fitting._result._optimum import kept_optimum
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.fitting._solve._joint import GROUP, JointProblem
from ayujax.spectrum._likelihood._day_effect import DailyCatch
from ayujax.spectrum._models._forced import ForcedSpec
from ayujax.spectrum._models._robust import worst_case
from ayujax.spectrum._models._spectrum import Cohort, SizeSpectrum
from ayujax.spectrum._solve._moments import ByMoments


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


class WeighedFish(NamedTuple):
    """The rows that were fitted. A size is the total of its count of fish."""

    day: np.ndarray
    size: np.ndarray
    fish: np.ndarray


@dataclass(frozen=True)
class CohortGroup:
    """One group's fish and fits. It has an outlook if its preferred fit converged."""

    label: str | None
    origin: np.datetime64 | None
    data: WeighedFish
    fits: Sequence[Fit[Cohort]]
    best: Fit[Cohort]
    outlook: Outlook | None


@dataclass(frozen=True)
class CohortAnalysis:
    """What a report says of cohort fits. Only the first few groups are analysed."""

    fits: Sequence[Fit[Cohort]]
    groups: Sequence[CohortGroup]

    def summary(self) -> Json:
        """Return these findings as JSON values."""
        rows = []
        for group in self.groups:
            if group.outlook:
                found = {"group": group.label, **group.outlook._asdict()}
                if found.pop("limit") is None:
                    del found["share_above"]
                rows.append(found)
        return {"analysis": rows}


def has_concern(fit: Fit, *codes: str) -> bool:
    return any(each.code in codes for each in fit.concerns)


def one_site_each(fits: Sequence[Fit]) -> list[Fit]:
    """Keep the fits of only the first of any sites that share their parameters."""
    first: dict[tuple[str | None, ...], str | None] = {}
    sites = (tuple(fit.settings.get("sites", [fit.group])) for fit in fits)
    return [
        f for f, key in zip(fits, sites, strict=True) if first.setdefault(key, f.group) == f.group
    ]


def weighed_fish(fit: Fit[Cohort]) -> WeighedFish:
    """Return the rows of a fit's own group and site."""
    by_moments = fit._estimation
    optimum = by_moments.fitted if isinstance(by_moments, ByMoments) else kept_optimum(fit)
    problem = optimum.problem
    (sample,) = problem.samples
    rows = sample.rows
    own = np.ones(len(sample), bool)
    if isinstance(problem, JointProblem) and problem.focus is not None:  # among other groups
        own = problem.columns[0][GROUP] == problem.focus
    time = rows.sums.time[:, 0] if isinstance(rows, DailyCatch) else rows.time
    if isinstance(spec := problem.spec, ForcedSpec):
        site, time = np.divmod(time, spec.period)
        own &= site == spec.forcing.last // spec.period
    if not isinstance(rows, DailyCatch):
        return WeighedFish(time[own], (rows.total * rows.fish)[own], rows.fish[own])
    seen = rows.seen & own[:, None]
    day = np.broadcast_to(time[:, None], seen.shape)
    return WeighedFish(day[seen], (rows.size * rows.fish)[seen], rows.fish[seen])


def _share_above(model: Model, day: float, limit: float) -> float:
    if isinstance(model, SizeSpectrum):
        return float(model.weight(day).share_above(limit))
    weights = np.asarray(model.sample_paths(day, key=0, paths=40_000, substeps=64))
    return float(np.mean(weights > limit))


def _outlook(fit: Fit, epsilon: float, limit: float | None) -> Outlook | None:
    if fit.status == "not-converged":
        return None
    day = fit.settings["last_day"]
    lower = worst_case(fit.model, "lower", epsilon=epsilon)
    upper = worst_case(fit.model, "upper", epsilon=epsilon)
    mean, least, most = (float(model.mean(day)) for model in (fit.model, lower, upper))
    share = None if limit is None else _share_above(fit.model, day, limit)
    return Outlook(fit.name, day, mean, epsilon, least, most, upper.reason, limit, share)


@in_float64("preparing the report")
def analyse(
    fits: Sequence[Fit[Cohort]], epsilon: float = 0.1, limit: float | None = None
) -> CohortAnalysis:
    """Gather what the report says of cohort fits that hold their data, as `compare`'s do."""
    groups = []
    for label, rivals in list(by_group(fits).items())[:MOST_GROUPS_DETAILED]:
        best = preferred(rivals)
        origin = np.datetime64(best.settings["origin"]) if "origin" in best.settings else None
        groups.append(
            CohortGroup(
                label, origin, weighed_fish(best), rivals, best, _outlook(best, epsilon, limit)
            )
        )
    return CohortAnalysis(fits, groups)
