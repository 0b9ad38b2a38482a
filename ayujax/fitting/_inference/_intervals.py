"""Confidence intervals, of one fit and of the average of rivals."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._jax._precision import in_float64
from ayujax._jax._random_keys import Key
from ayujax.fitting._inference._draws import Interval, Intervals, bootstrap, central, curve_of
from ayujax.fitting._inference._profile import profile_limits
from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._parameters._modules import positive_fields
from ayujax.fitting._result._fit import Fit, Scales, estimation_of
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._result._statistics import akaike_weights, criterion

METHODS = ("wald", "profile", "bootstrap")


def default_method(fit: Fit) -> Any:
    if getattr(fit, "_estimation", None) is None:
        return "wald"
    return "profile" if isinstance(fit._estimation, Optimum) else "bootstrap"


def wald_limits(value: Any, margin: Any, positive: bool) -> Interval:
    """Return the estimate ± its margin of error, on the log scale if it is positive."""
    reach = np.multiply.outer([-1, 1], margin)
    with np.errstate(all="ignore"):
        logged = value * np.exp(reach / value)
    return Interval(*np.where(positive & (value > 0), logged, value + reach))


def _wald(fit: Fit, names: Sequence[str], tail: float) -> dict[str, Interval]:
    # A file from before fits kept their scales still has its model's word on what is positive.
    positive, freedom, _ = fit._scales or Scales(frozenset(positive_fields(fit.model)))
    values, multiple = {**fit.parameters, **fit.derived}, student_quantile(tail, freedom)
    limits = (
        wald_limits(values[n], multiple * fit.standard_errors[n], n in positive) for n in names
    )
    return {name: Interval(*map(float, ends)) for name, ends in zip(names, limits, strict=True)}


def _profile(fit: Fit, names: Sequence[str], tail: float) -> dict[str, Interval]:
    optimum = estimation_of(fit)
    if not isinstance(optimum, Optimum):
        raise InputError(
            "This fit maximises no likelihood, so it has no profile. Use the bootstrap."
        )
    if optimum.residual_df < 1:
        raise InputError("The model passes through every observation, which leaves no error.")
    effects = _wald(fit, [name for name in names if name not in optimum.errors], tail)
    names = [name for name in names if name not in effects]  # a random effect has no profile
    wanted = [name for name in names if name not in optimum.spec.unprofiled()]
    critical = np.full(len(wanted), student_quantile(tail, optimum.scales.freedom))
    if optimum.error_ratios:
        factors = np.array([optimum.error_ratios[name] for name in wanted])
        known = np.isfinite(factors) & (factors > 0)
        critical *= np.where(known, factors, factors[known].max(initial=1))
    if math.isfinite(optimum.residual_df):  # the deviance at which a regression's F test rejects
        critical = np.sqrt(optimum.n * np.log1p(critical**2 / optimum.residual_df))
    limits = dict(zip(wanted, profile_limits(optimum, wanted, critical), strict=True))
    found = {}
    for name in names:  # a quantity on an edge is its own limit on that side
        (lower, upper) = limits.get(name, (np.nan, np.nan))
        value = optimum.values[name]
        found[name] = Interval(float(np.minimum(lower, value)), float(np.maximum(upper, value)))
    return found | effects


@in_float64("finding confidence intervals")
def intervals(
    fit: Fit,
    method: Literal["wald", "profile", "bootstrap"] | None = None,
    *,
    level: float = 0.95,
    key: Key = 0,
) -> Intervals:
    """Return intervals for parameters and derived quantities, with NaN where there is none.

    The result is a dictionary of (lower, upper), whose `to_frame()` gives a DataFrame. No interval
    reaches beyond its parameter's range.

    Args:
        fit: Any fit.
        method: "profile" follows the likelihood, so it is asymmetric or open-ended when the data
            call for that. "wald" is the estimate ± standard errors, on the log scale for a positive
            quantity. "bootstrap" gives the percentiles of `bootstrap`. The default is the profile;
            for a fit without a likelihood the bootstrap; and for a saved fit Wald.
        level: The share of samples in which an interval should hold the truth.
        key: A JAX key or an integer seed, for the bootstrap.
    """
    method = method or default_method(fit)
    check_choice("interval method", method, METHODS)
    tail = (1 + float(parameter("level", level, above=0, below=1))) / 2
    if method == "bootstrap":
        return bootstrap(fit, key=key).intervals(level)
    if fit.status == "not-converged":
        estimation_of(fit)
    absent = [name for name, value in fit.derived.items() if math.isnan(value)]
    names = [name for name, error in fit.standard_errors.items() if error and name not in absent]
    found = (_wald if method == "wald" else _profile)(fit, names, tail)
    for name in found.keys() & (ranges := fit._scales.ranges if fit._scales else {}):
        found[name] = Interval(*np.clip(found[name], *ranges[name]).tolist())
    return Intervals(found)


@in_float64("averaging the models")
def average(
    fits: Sequence[Fit], at: ArrayLike, *, level: float = 0.95, key: Key = 0
) -> tuple[np.ndarray, Interval]:
    """Return the Akaike-weighted curve of rival fits at these times, and its confidence band.

    The band pools each model's bootstrap by its weight, so it includes the choice of model.

    Args:
        fits: Fits of several models to the same data, as `compare` returns them.
        at: The ages or times at which to evaluate the curve, in the unit of the data, with the
            shape (points,).
        level: The share of samples in which an interval should hold the truth.
        key: A JAX key or an integer seed, for the bootstraps.
    """
    if len({(fit.group, fit.n) for fit in fits}) != 1:
        raise InputError("Average fits of the same rows: those of one group from compare.")
    times = np.atleast_1d(parameter("at", at))
    weights = np.nan_to_num(akaike_weights([criterion(fit, "aicc") for fit in fits]))
    if not weights.any():
        raise InputError("None of these fits has an AICc, so they cannot be weighted.")
    used = [(fit, weight) for fit, weight in zip(fits, weights, strict=True) if weight > 0]
    curve = sum(
        weight * np.asarray(curve_of(fit.model, estimation_of(fit).likelihood, times))
        for fit, weight in used
    )
    pooled = [
        bootstrap(fit, draws=max(20, round(2000 * weight)), key=key).curves(times)[
            : round(2000 * weight)
        ]
        for fit, weight in used
        if weight > 1 / 2000
    ]
    return np.asarray(curve), central(np.concatenate(pooled), level)
