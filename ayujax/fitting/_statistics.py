"""Standard errors and information criteria."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ayujax.fitting._fit import Fit, M


def covariance_root(information: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = information⁻¹. All NaN when the information is singular."""
    diagonal = np.diag(information)
    if np.isfinite(information).all() and (diagonal > 0).all():
        scale = 1 / np.sqrt(diagonal)
        values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
        if (values > 1e-13).all():
            return scale[:, None] * vectors / np.sqrt(values)
    return np.full_like(information, np.nan)


def estimates(
    values: Mapping[str, Any],
    gradients: Mapping[str, np.ndarray],
    root: np.ndarray,
    parameters: Sequence[str],
    derived: Sequence[str],
    fixed: Mapping[str, float],
) -> dict[str, Any]:
    """The estimates, standard errors and covariance of a `Fit`, by the delta method.

    `gradients` are with respect to the coordinates whose covariance is `root @ root.T`. A value
    that is infinite, or that an edge holds still, has no standard error.
    """
    names = [*parameters, *derived]
    value = {name: float(fixed.get(name, values[name])) for name in names}
    with np.errstate(all="ignore"):
        moving = np.any(root != 0, axis=1)
        spread = np.array([gradients[name] for name in names])[:, moving] @ root[moving]
        size = (spread * spread).sum(axis=1)
        spread[~(np.isfinite(size + list(value.values())) & (size > 0))] = np.nan
        spread[[name in fixed for name in names]] = 0
        covariance = spread @ spread.T
    if not spread.size:  # nothing was free to move
        np.fill_diagonal(covariance, [0 if name in fixed else np.nan for name in names])
    return {
        "parameters": {name: value[name] for name in parameters},
        "derived": {name: value[name] for name in derived},
        "standard_errors": dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        "covariance": covariance[: len(parameters), : len(parameters)],
    }


def small_sample_penalty(parameters: int, n: float) -> float:
    """2K + 2K(K + 1)/(n − K − 1). NaN where it is undefined."""
    spare = n - parameters - 1
    return 2 * parameters + 2 * parameters * (parameters + 1) / spare if spare > 0 else math.nan


def normal_log_likelihood(sum_of_squares: float, n: float) -> float:
    """At the maximum over the variance."""
    return -n / 2 * (math.log(2 * math.pi * max(sum_of_squares, 1e-300) / n) + 1)


def likelihood_statistics(log_likelihood: float, parameters: int, n: float) -> dict[str, float]:
    aicc = -2 * log_likelihood + small_sample_penalty(parameters, n)
    return {"log_likelihood": log_likelihood, "k": parameters, "aicc": aicc}


def _relative_likelihoods(fits: Sequence[Fit[M]], criterion: str) -> list[float]:
    """exp(−Δ/2) against the best fit. NaN for one that cannot be ranked."""
    unranked = ("not-converged", "too-few-data")
    values = [math.nan if f.status in unranked else f.statistics[criterion] for f in fits]
    best = min((value for value in values if not math.isnan(value)), default=math.nan)
    return [math.exp((best - value) / 2) for value in values]


def weighed(fits: Sequence[Fit[M]], group: str | None) -> list[Fit[M]]:
    """Rival fits of one data set, with Akaike weights, and pprob if they have a PAIC."""
    likelihoods = _relative_likelihoods(fits, "aicc")
    total = max(sum(value for value in likelihoods if not math.isnan(value)), 1)
    extra = [{"weight": value / total} for value in likelihoods]
    if "paic" in fits[0].statistics:
        for entry, odds in zip(extra, _relative_likelihoods(fits, "paic"), strict=True):
            entry["pprob"] = odds / (1 + odds)
    return [
        dataclasses.replace(fit, group=group, statistics={**fit.statistics, **entry})
        for fit, entry in zip(fits, extra, strict=True)
    ]


def alone(fit: Fit[M]) -> Fit[M]:
    """Without the statistics that mean something only among rivals."""
    kept = {
        name: value for name, value in fit.statistics.items() if name not in ("weight", "pprob")
    }
    return dataclasses.replace(fit, statistics=kept)
