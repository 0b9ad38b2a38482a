"""Standard errors and information criteria."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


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
        spread = np.array([gradients[name] @ root for name in names])
        for row, name in zip(spread, names, strict=True):
            if name in fixed:
                row[:] = 0
            elif not (math.isfinite(value[name]) and row.any() and np.isfinite(row @ row)):
                row[:] = np.nan
        covariance = spread @ spread.T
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


def relative_likelihoods(criteria: Sequence[float]) -> np.ndarray:
    """exp(−Δ/2) against the smallest criterion. An undefined criterion is never ranked."""
    values = np.array(criteria, dtype=float)
    return values if np.isnan(values).all() else np.exp((np.nanmin(values) - values) / 2)


def akaike_weights(criteria: Sequence[float]) -> np.ndarray:
    likelihoods = relative_likelihoods(criteria)
    return likelihoods / max(np.nansum(likelihoods), 1)
