"""Whether the parts of a saved fit agree: its estimates, its model and its uncertainty."""

import dataclasses
import math
import re
from collections.abc import Iterator

import numpy as np

from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._model_file import SAVED_TYPES


def disagreements(fit: Fit) -> Iterator[str]:
    """Describe each way in which one part of the fit contradicts another."""
    yield from _of_the_model(fit)
    yield from _of_the_uncertainty(fit)
    days = [fit.settings[name] for name in ("first_day", "last_day") if name in fit.settings]
    if days and (len(days) == 1 or not all(isinstance(day, int | float) for day in days)):
        yield "its first_day and last_day are not two numbers"
    origin = fit.settings.get("origin", "1970-01-01")
    if not (isinstance(origin, str) and re.match(r"\d{4}-\d\d-\d\d", origin)):
        yield "its origin is not a date"


def _is_numeric(value: object) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return isinstance(value, int | float) or kind in ("f", "i", "u")


def _parts(model: object, role: str = "") -> Iterator[tuple[str, str, dict[str, np.ndarray]]]:
    """Yield each module as the field that holds it, its class if that is ours, and its numbers."""
    if dataclasses.is_dataclass(model):
        cls, fields = type(model), vars(model)
        numbers = {
            name: np.asarray(value, float) for name, value in fields.items() if _is_numeric(value)
        }
        yield role, cls.__name__ if cls in SAVED_TYPES.values() else "", numbers
        for name, value in fields.items():
            yield from _parts(value, name)


def _as_reported(role: str, kind: str, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a module's numbers under the names that a fit gives them, mostly their own.

    The models have methods for the computed ones, but opening a file should compile nothing.
    """
    match role, kind:
        case _, "Putter":
            a, b, m0 = fields["a"], fields["b"], fields["m0"]
            loss = fields["damping"] / np.where(a == b, 1, b - a)
            gain = fields["rate0"] + loss * np.where(a == b, np.log(m0), 1)
            return {**fields, "p": gain * m0 ** (1 - a), "q": loss * m0 ** (1 - b)}
        case "asymptote", "LogNormal":
            median, sigma = fields["median"], fields["sigma"]
            mean = median * np.exp(sigma**2 / 2)
            return {**fields, "alpha": sigma, "beta": median, "spread": sigma, "asymptote": mean}
        case "entry", "LogNormal":
            return {**fields, "age_median": fields["median"], "age_spread": fields["sigma"]}
        case _, "GammaProcess" | "CompoundPoisson":
            return {**fields, "jump_rate": fields["rate"], "jump_scale": fields["scale"]}
        case _, "CIRBridge" if "clock" in fields:  # A number stands where its clock should be.
            return {**fields, "c": np.array(np.nan), "eps": np.array(np.nan)}
        case _, "Shared":
            return {"shared": fields["spread"]}
        case _, "Passage":
            season = {f"season{i}": x for i, x in enumerate(fields["season"].ravel(), 1)}
            rhythm = enumerate(fields["rhythm"].ravel())
            waves = {f"{('cos', 'sin')[i % 2]}{i // 2 + 1}": x for i, x in rhythm}
            return {**fields, **season, **waves}
    return fields


def _of_the_model(fit: Fit) -> Iterator[str]:
    with np.errstate(all="ignore"):
        parts = [_as_reported(*part) for part in _parts(fit.model)]
    for name, value in fit.parameters.items():
        stored = [part[name] for part in parts if name in part]
        agree = (
            x.shape == () and math.isclose(x, value, rel_tol=1e-5, abs_tol=1e-12) for x in stored
        )
        if stored and math.isfinite(value) and not any(agree):
            yield f"{name} is {value:.6g} among its parameters, but not in its model"
    for _, kind, fields in _parts(fit.model):
        if kind and (
            empty := [name for name in fields.keys() - {"slopes"} if not fields[name].size]
        ):
            yield f"its model has no value for {min(empty)}"
    if fit.ensemble is not None:
        draws = {x.shape[:1] for *_, fields in _parts(fit.ensemble) for x in fields.values()}
        if len(draws) != 1 or draws & {(), (0,)}:
            yield "its ensemble does not hold the same number of draws of each parameter"


def _of_the_uncertainty(fit: Fit) -> Iterator[str]:
    if missing := [name for name in fit.parameters if name not in fit.standard_errors]:
        yield f"it has no standard error of {missing[0]}"
        return
    errors = np.array([fit.standard_errors[name] for name in fit.parameters], float)
    covariance = np.asarray(fit.covariance)
    if not covariance.size and not (errors > 0).any():
        return
    if covariance.shape != (len(errors), len(errors)):
        yield f"its covariance is not {len(errors)} by {len(errors)}, as its parameters require"
        return
    with np.errstate(all="ignore"):
        correlation = covariance / np.outer(errors, errors)
        known = np.isfinite(errors**2) & (errors > 1e-150)
    correlation = correlation[np.ix_(known, known)]
    if (errors < 0).any() or not np.allclose(np.diag(correlation), 1, atol=1e-4):
        yield "its standard errors do not follow from its covariance"
    elif not np.allclose(correlation, correlation.T.clip(-1, 1), atol=1e-4):
        yield "its covariance is not symmetric, or implies a correlation beyond 1"


def in_the_covariances_order(fit: Fit) -> Fit:
    """Restore the order of the parameters, which is lost if a tool has sorted the file's keys.

    Each parameter's row is the one whose variance matches its standard error.
    """
    names = list(fit.parameters)
    if fit.covariance.shape != (len(names),) * 2 or not any(_of_the_uncertainty(fit)):
        return fit
    by_error = np.argsort([fit.standard_errors.get(name, 0) for name in names], kind="stable")
    ranks = np.argsort(np.argsort(np.diag(fit.covariance), kind="stable"))
    ordered = {names[i]: fit.parameters[names[i]] for i in by_error[ranks]}
    return dataclasses.replace(fit, parameters=ordered)
