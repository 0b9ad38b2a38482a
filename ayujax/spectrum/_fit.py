"""Fitting a size spectrum to a cohort's weights."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import parameter
from ayujax._errors import InputError, check_choice
from ayujax._runtime import in_float64
from ayujax.fitting._fit import Fit, verdict
from ayujax.fitting._solver import Minima, linearise, rows_of
from ayujax.fitting._statistics import (
    alone,
    covariance_root,
    estimates,
    likelihood_statistics,
    weighed,
)
from ayujax.spectrum._diagnosis import concerns
from ayujax.spectrum._inference import CohortInference
from ayujax.spectrum._problem import GROWTH, LEVEL, SPECTRA, SPREAD, Curves, Description, Problem
from ayujax.spectrum._samples import Weighings, read_weighings
from ayujax.spectrum._search import CURVES, Model, Survey, build, match_total_variance, search
from ayujax.spectrum._spectrum import Cohort

Method = Literal["likelihood", "moments"]
_DERIVED = ("asymptote", "cv", "first_mean", "last_mean", "daily_growth")


def _sandwich(
    problem: Problem, moves: np.ndarray, predicted: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """A root of the coordinates' covariance under the papers' method, by the delta method."""
    data, mean = problem.data, np.exp(predicted[0])
    row = np.argmax((data.time == problem.reference) * (data.fish == 1) * data.k)
    jacobian = mean[:, None] * slopes[0]
    influence = np.zeros((5, len(mean)))
    influence[LEVEL, row] = 1 / data.mean[row]
    weighted = jacobian[:, moves].T * problem.weight
    half = covariance_root(weighted @ jacobian[:, moves])
    influence[moves] = half @ half.T @ weighted @ (np.eye(len(mean)) - jacobian @ influence)
    cv2 = np.exp(predicted[1])
    noise = data.mean * np.sqrt(cv2 / np.maximum(data.k * data.fish, 1))
    excess = (problem.weight @ (data.mean - mean) ** 2) / (problem.weight @ noise**2)
    noise = noise * math.sqrt(max(excess, 1))  # days differ by more than their fish explain
    of_spread = np.eye(5)[:, [SPREAD]] * math.sqrt(2 * (1 + cv2[row]) / (data.k[row] - 1))
    return np.hstack([influence * noise, of_spread])


def _result(
    model: Model, best: Minima, problem: Problem, described: Any, survey: Survey | None, rows: Any
) -> Fit[Cohort]:
    ((values, predicted, likelihood), (gradients, slopes, _)), data = described, problem.data
    x, lower, upper, _ = best.points
    moves, n = (lower < x) & (x < upper), data.n
    free = len(model.parameters) - (model.sigma is not None)
    fish, misses = data.k * data.fish, data.mean / np.exp(predicted[0]) - 1
    scatter = fish @ (misses**2 / np.exp(predicted[1])) / max(np.count_nonzero(fish) - free + 1, 1)
    statistics = likelihood_statistics(float(likelihood), free, n)
    if survey:
        root = _sandwich(problem, moves, predicted, slopes)
        statistics |= {"aicc": math.nan, "err": _daily_error(problem, np.exp(predicted[0]))}
    else:
        root = np.zeros((5, moves.sum()))
        root[moves] = covariance_root(best.curvature[moves][:, moves])
    if x[GROWTH] <= lower[GROWTH]:  # f0 is at its limit, and has no standard error
        gradients = {**gradients, "f0": 0 * gradients["f0"]}
    fixed = {} if model.sigma is None else {"sigma": model.sigma}
    found = estimates(values, gradients, root, model.parameters, _DERIVED, fixed)
    errors = np.sqrt((root * root).sum(axis=1))
    settings = {
        "curve": model.curve,
        "spectrum": model.spectrum,
        "method": "moments" if survey else "likelihood",
        "first_day": float(data.first),
        "last_day": float(data.last),
    }
    if survey:
        settings |= {"survey_day": float(problem.reference), "weighted": survey.weighted}
    return Fit(
        name=model.name,
        model=build(model, {name: np.asarray(value) for name, value in values.items()}),
        n=n,
        statistics=statistics,
        settings=settings,
        _inference=CohortInference(
            model, best, problem, survey and (survey.weighted,), rows, found, scatter > 3
        ),
        **found,
        **verdict(concerns(model, data, best, errors, found, 0 if survey else scatter)),
    )


def _daily_error(problem: Problem, mean: np.ndarray) -> float:
    """Err of (48), with the rows of one date pooled."""
    data = problem.data
    _, date = np.unique(data.time, return_inverse=True)
    weight, miss = (np.bincount(date, problem.weight * v) for v in (1, data.mean - mean))
    return float(np.sum(miss**2 / weight) * data.unit**2)


def _fits(
    data: Weighings, rows: list[Any], models: list[Model], survey: Survey | None
) -> Iterator[Fit[Cohort]]:
    best, problem = search(data, models, survey)
    noisy = models[0].curve == "jacobi"
    if noisy and survey:
        best = match_total_variance(best, problem, survey)
    described = linearise(
        Description(Curves(noisy)), best.points, problem, lanes=min(128, Curves(noisy).lanes)
    )
    for i, (minimum, part, facts) in enumerate(rows_of((best, problem, described))):
        yield _result(
            models[i // len(data.unit)], minimum, part, facts, survey, rows[i % len(rows)]
        )


@in_float64
def compare(
    time: ArrayLike,
    mass: ArrayLike,
    *,
    count: ArrayLike | None = None,
    curves: Sequence[str] = CURVES[:3],
    spectra: Sequence[str] = SPECTRA,
    by: Any = None,
    method: Method = "likelihood",
    sigma: float | None = None,
    survey: ArrayLike | None = None,
    weighted: bool = True,
) -> list[Fit[Cohort]]:
    """Fit every curve with every law, to each group of `by`, in one batch. See `fit`.

    Fits come group by group. Their statistics gain "weight", from AICc within the group.
    `survey` may hold one time per group.
    """
    check_choice("method", method, ("likelihood", "moments"))
    for what, names, known in (("cohort curve", curves, CURVES), ("spectrum", spectra, SPECTRA)):
        if isinstance(names, str) or not names:
            raise InputError(f"Give a list of one or more of: {', '.join(known)}.")
        for name in names:
            check_choice(what, name, known)
    if sigma is not None and "jacobi" not in curves:
        raise InputError(
            "sigma is the noise of the jacobi curve. Choose that curve, or drop sigma."
        )
    if method == "likelihood" and (survey is not None or not weighted):
        raise InputError("A survey date and the weighting belong to the moments method.")
    noise = None if sigma is None else float(parameter("sigma", sigma, at_least=0))
    labels, rows, data = read_weighings(time, mass, count, by)
    plan = Survey.of(data, survey, weighted) if method == "moments" else None
    models = [
        Model(curve, spectrum, noise if curve == "jacobi" else None)
        for curve in dict.fromkeys(curves)
        for spectrum in dict.fromkeys(spectra)
    ]
    found: dict[str, list[Fit[Cohort]]] = {model.name: [] for model in models}
    for noisy in (False, True):
        if chosen := [model for model in models if (model.curve == "jacobi") == noisy]:
            for fit in _fits(data, rows, chosen, plan):
                found[fit.name].append(fit)
    rivals = zip(*found.values(), strict=True)
    return [fit for label, fits in zip(labels, rivals, strict=True) for fit in weighed(fits, label)]


def fit(
    time: ArrayLike,
    mass: ArrayLike,
    *,
    count: ArrayLike | None = None,
    curve: str = "logistic",
    spectrum: str = "gamma",
    method: Method = "likelihood",
    sigma: float | None = None,
    survey: float | None = None,
    weighted: bool = True,
) -> Fit[Cohort]:
    """Fit a cohort's weights through a season. No starting values are needed.

    Args:
        time: Days since an origin of your choice, at which the share is f0.
        mass: The weight of one fish, or with `count` the total weight of several.
        count: The fish in each row. Single fish and daily totals can be mixed.
        curve: "logistic", "von-bertalanffy", "logistic-varying" (rate r + r1·t) or "jacobi".
        spectrum: "gamma", "inverse-gamma" or "lognormal". For the lognormal, alpha is the
            standard deviation of ln K and beta its median.
        method: "likelihood" uses every weight. "moments" is the papers' procedure: the spread
            from one survey, and the curve by least squares on the daily means.
        sigma: A prescribed noise for "jacobi". By default it is fitted.
        survey: The time of that survey. By default, the date with the most single fish.
        weighted: Whether that least squares weights each day by its catch, as the harvest paper
            does and the size-spectrum paper does not.
    """
    (only,) = compare(
        time,
        mass,
        count=count,
        curves=[curve],
        spectra=[spectrum],
        method=method,
        sigma=sigma,
        survey=survey,
        weighted=weighted,
    )
    return alone(only)
