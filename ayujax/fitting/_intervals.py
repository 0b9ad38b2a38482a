"""Confidence intervals."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike
from scipy import special

from ayujax._checks import parameter
from ayujax._errors import InputError, check_choice
from ayujax._random_keys import Key
from ayujax._runtime import in_float64
from ayujax.fitting._draws import Interval, bootstrap, central
from ayujax.fitting._fit import Fit
from ayujax.fitting._inference import inference_of, reported
from ayujax.fitting._profile import profile_limits
from ayujax.fitting._statistics import weighed

METHODS = ("wald", "profile", "bootstrap")


def default_method(fit: Fit[Any]) -> Any:
    if getattr(fit, "_inference", None) is None:
        return "wald"
    return "bootstrap" if fit._inference.surface() is None else "profile"


@in_float64
def intervals(
    fit: Fit[Any],
    method: Literal["wald", "profile", "bootstrap"] | None = None,
    *,
    level: float = 0.95,
    key: Key = 0,
) -> dict[str, Interval]:
    """Intervals for parameters and derived quantities. Both ends are NaN where there is none.

    Args:
        method: "profile" follows the likelihood, so it is asymmetric or open-ended when the data
            call for that. "wald" is the estimate ± standard errors, on the log scale for a
            positive quantity. "bootstrap" gives the percentiles of `bootstrap`. The default is the
            profile; for a fit without a likelihood the bootstrap; and for a saved fit Wald.
    """
    method = method or default_method(fit)
    check_choice("interval method", method, METHODS)
    tail = (1 + float(parameter("level", level, above=0, below=1))) / 2
    if method == "bootstrap":
        return bootstrap(fit, key=key).intervals(level)
    inference = (
        inference_of(fit)
        if method == "profile" or fit.status == "not-converged"
        else fit._inference
    )
    values, positive = reported(fit), inference.logged if inference else frozenset()
    errors = {
        n: e
        for n, e in fit.standard_errors.items()
        if e != 0 and not (n in fit.derived and math.isnan(values[n]))
    }
    if method == "wald":
        z = special.stdtrit(min(inference.freedom if inference else math.inf, 1e9), tail)
        found = {}
        for name, error in errors.items():
            reach, value = z * error * np.array([-1, 1]), values[name]
            with np.errstate(over="ignore"):
                ends = (
                    value * np.exp(reach / value)
                    if name in positive and value > 0
                    else value + reach
                )
            found[name] = Interval(*ends.tolist())
        return found
    if (surface := inference.surface()) is None:
        raise InputError(
            "This fit maximises no likelihood, so it has no profile. Use the bootstrap."
        )
    wanted = {name: error for name, error in errors.items() if name not in inference.unprofiled()}
    limits = profile_limits(
        surface, wanted, positive, special.stdtrit(min(inference.freedom, 1e9), tail)
    )
    ends = {name: limits.get(name, np.full(2, np.nan)) for name in errors}
    for name, ceiling in inference.ceilings().items():
        if name in ends and ends[name][1] > ceiling:
            ends[name][1] = np.inf
    # A quantity on an edge is its own limit on that side.
    return {
        n: Interval(float(np.minimum(e[0], values[n])), float(np.maximum(e[1], values[n])))
        for n, e in ends.items()
    }


@in_float64
def average(
    fits: Sequence[Fit[Any]], at: ArrayLike, *, level: float = 0.95, key: Key = 0
) -> tuple[np.ndarray, Interval]:
    """The Akaike-weighted curve of rival fits to one data set, and its confidence band.

    The band pools each model's bootstrap by its weight, so it includes the choice of model.
    """
    if len({(fit.group, fit.n) for fit in fits}) != 1:
        raise InputError("Average fits of the same rows: those of one group from compare.")
    times = np.atleast_1d(parameter("at", at))
    weights = np.nan_to_num([fit.statistics["weight"] for fit in weighed(fits, None)])
    if not weights.any():
        raise InputError("None of these fits has an AICc, so they cannot be weighted.")
    used = [(fit, weight) for fit, weight in zip(fits, weights, strict=True) if weight > 0]
    curve = sum(
        weight * np.asarray(inference_of(fit).predict(fit.model, times)) for fit, weight in used
    )
    pooled = [
        bootstrap(fit, draws=max(20, round(2000 * weight)), key=key).curves(times)[
            : round(2000 * weight)
        ]
        for fit, weight in used
        if weight > 1 / 2000
    ]
    return np.asarray(curve), central(np.concatenate(pooled), level)
