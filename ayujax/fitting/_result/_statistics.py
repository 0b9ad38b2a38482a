"""Covariances and information criteria."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ayujax.fitting._result._fit import Fit, M


def covariance_root(information: np.ndarray, resolution: float = 1e-13) -> np.ndarray:
    """Return R, where R·Rᵀ inverts the information. It is all NaN for a singular matrix."""
    diagonal = np.einsum("...ii->...i", information)
    sound = np.isfinite(information).all(axis=(-2, -1)) & (diagonal > 0).all(axis=-1)
    scale = 1 / np.sqrt(np.where(sound[..., None], diagonal, 1))
    scaled = information * scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(np.where(sound[..., None, None], scaled, 0))
    values = np.where((values > resolution).all(axis=-1, keepdims=True), values, np.nan)
    return scale[..., None] * vectors / np.sqrt(values)[..., None, :]


def small_sample_penalty(parameters: int, n: float) -> float:
    """Return AICc's penalty, 2K + 2K(K + 1)/(n − K − 1), or NaN where that is undefined."""
    residual_df = n - parameters - 1
    return (
        2 * parameters + 2 * parameters * (parameters + 1) / residual_df
        if residual_df > 0
        else math.nan
    )


def likelihood_statistics(log_likelihood: float, parameters: int, n: float) -> dict[str, float]:
    aicc = -2 * log_likelihood + small_sample_penalty(parameters, n)
    return {"log_likelihood": log_likelihood, "k": parameters, "aicc": aicc}


def relative_likelihoods(criteria: Sequence[float]) -> list[float]:
    """Return exp(−Δ/2), where Δ is each criterion's excess over the best."""
    best = min((value for value in criteria if not math.isnan(value)), default=math.nan)
    return [math.exp((best - value) / 2) for value in criteria]


def akaike_weights(criteria: Sequence[float]) -> list[float]:
    likelihoods = relative_likelihoods(criteria)
    total = max(sum(value for value in likelihoods if not math.isnan(value)), 1)
    return [value / total for value in likelihoods]


def criterion(fit: Fit, name: str) -> float:
    """Return one of a fit's statistics, or NaN if the fit cannot be ranked."""
    ranked = fit.status not in ("not-converged", "too-few-data") and "ignored" not in fit.settings
    return fit.statistics.get(name, math.nan) if ranked else math.nan


def with_akaike_weights(rivals: Sequence[Fit[M]]) -> Sequence[Fit[M]]:
    """Add Akaike weights to new fits of one data set, and pprob if they have a PAIC."""
    tables: list[Any] = [fit.statistics for fit in rivals]
    weights = akaike_weights([criterion(fit, "aicc") for fit in rivals])
    for table, weight in zip(tables, weights, strict=True):
        table["weight"] = weight
    if "paic" in tables[0]:
        likelihoods = relative_likelihoods([criterion(fit, "paic") for fit in rivals])
        for table, odds in zip(tables, likelihoods, strict=True):
            table["pprob"] = odds / (1 + odds)
    return rivals


def without_akaike_weights(fit: Fit[M]) -> Fit[M]:
    """Drop the statistics that mean something only among rivals."""
    statistics: Mapping[str, float] = fit.statistics
    kept = {name: value for name, value in statistics.items() if name not in ("weight", "pprob")}
    return dataclasses.replace(fit, statistics=kept)
