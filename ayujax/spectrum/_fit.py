"""Fitting a size spectrum to a cohort's weights."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import group_numbers, parameter
from ayujax._errors import InputError, check_choice
from ayujax._runtime import in_float64, on_cores
from ayujax._types import Labels
from ayujax.fitting._fit import Fit
from ayujax.fitting._form import Extent
from ayujax.fitting._optimum import Clusters, optima
from ayujax.fitting._sample import Sample
from ayujax.fitting._search import Solution, search
from ayujax.fitting._solver import Objective, Points, best_of_each, minimise
from ayujax.fitting._statistics import alone, group_by_group, likelihood_statistics
from ayujax.fitting._surface import Problem
from ayujax.spectrum import _moments
from ayujax.spectrum._chart import LEVELLING, SPREAD, CohortChart, box_of, starts
from ayujax.spectrum._diagnosis import Signs, concerns
from ayujax.spectrum._form import CURVES, SPECTRA, CohortForm
from ayujax.spectrum._observation import Rows, Weighings, read_rows
from ayujax.spectrum._scan import clear_starts
from ayujax.spectrum._spectrum import Cohort

Method = Literal["likelihood", "moments"]


def _scouted(objective: Objective, begun: Points) -> Points:
    """The curve first, or a heavy tail can explain away a poor start's misfit."""
    held = np.arange(5) == SPREAD
    lower, upper = (np.where(held, begun.x, limit) for limit in (begun.lower, begun.upper))
    pinned = begun._replace(lower=lower, upper=upper)
    curves = minimise(objective, pinned, iterations=8, tolerance=0.03)
    x = curves.points.x
    best = best_of_each(curves.loss, begun.owner)
    # Starts that have all but met need not each go on.
    apart = np.abs(x - x[best][np.unique(begun.owner, return_inverse=True)[1]]).max(axis=1) > 0.5
    apart[best] = True
    return begun._replace(x=x).take(apart)


def _by_likelihood(problem: Problem, form: CohortForm) -> Solution:
    data = problem.tables[0].rows
    box = box_of(form, len(data.k), "sigma" not in problem.fixed)
    near = Points.within(clear_starts(form, data)[:, None], box.lower, box.upper)
    clear = np.isfinite(near.x).all(axis=1)
    begun = near.take(clear)
    members = 3 * len(clear)
    if not clear.all():
        rough = starts(form, data, box)
        scouted = _scouted(problem.objective(5, members), rough.take(~clear[rough.owner]))
        begun = Points.join([begun, scouted])
    return search(problem, box, [begun], keep=1, members=members)


def _signs(solution: Solution, roots: np.ndarray) -> list[Signs]:
    problem: Any = solution.surface
    data: Rows = problem.tables[0].rows
    x, lower, upper, owner = solution.best.points
    means, cv2 = np.split(np.exp(_moments.moments_kernel(problem)(x, owner)), 2, axis=1)
    fish = data.k * data.fish
    free = lower < upper
    spare = np.count_nonzero(fish, axis=1) - free.sum(axis=1) + 1
    columns = (
        problem.form.extent.first,
        problem.form.extent.last,
        1 + np.count_nonzero(np.diff(data.time), axis=1),
        free & (x <= lower),
        free & (x >= upper),
        x[:, LEVELLING],
        np.sqrt(np.sum(roots[:, LEVELLING] ** 2, axis=1)),
        np.sum(fish * (data.mean / means - 1) ** 2 / cv2, axis=1) / np.maximum(spare, 1),
    )
    return list(map(Signs._make, zip(*(column.tolist() for column in columns), strict=True)))


def _fits(problem: Any, labels: Sequence[str | None]) -> list[Fit[Cohort]]:
    form, (sample,) = problem.form, problem.samples
    by_moments = isinstance(sample.observation, _moments.DailyMeans)
    if by_moments:
        solution = _moments.solve(problem)
        roots, errs = _moments.errors(solution)
        weighed = dataclasses.replace(problem, samples=(sample.seen_as(Weighings(form.law)),))
        likelihoods = -weighed.loss(solution.best.points.x, solution.best.points.owner)
    else:
        solution = _by_likelihood(problem, form)
        roots = None
    found = optima(solution, roots)
    fits = []
    has_totals = (sample.table.rows.fish > 1).any(axis=1).tolist()
    every = _signs(solution, np.array([optimum.root for optimum in found]))
    curve = form.curve
    name = f"{form.curve}/{form.law}"
    method = "moments" if by_moments else "likelihood"
    common = {"curve": curve, "spectrum": form.law, "method": method}
    for optimum, signs, label in zip(found, every, labels, strict=True):
        settings = {**common, "first_day": signs.first, "last_day": signs.last}
        more: dict[str, Any] = {}
        if signs.scatter > 3 or has_totals[optimum.group]:
            optimum.clusters = Clusters([sample.rows.time[sample.rows_of(optimum.group)]], "days")
        if by_moments:
            statistics = likelihood_statistics(
                float(likelihoods[optimum.group]), optimum.k, optimum.n
            )
            statistics |= {"aicc": math.nan, "err": float(errs[optimum.group])}
            more = {"statistics": statistics, "_evidence": _moments.ByMoments(optimum)}
            settings["survey_day"] = float(problem.chart.reference[optimum.group])
            settings["weighted"] = sample.observation.weighted_by_catch
            signs = signs._replace(scatter=0)  # its errors allow for that
        doubts = concerns(curve, optimum, signs)
        fits.append(optimum.fit(name, doubts, settings=settings, group=label, **more))
    return fits


def _extent(data: Rows, labels: Sequence[str | None]) -> Extent:
    extent = Extent(data.time[:, 0], data.time[:, -1], data.mean[:, 0], data.mean.max(axis=1))
    if (single := extent.first == extent.last).any():
        group = single.argmax()
        where = "The fish" if labels[group] is None else f"The fish of group {labels[group]!r}"
        mean = np.average(data.mean[group], weights=(data.k * data.fish)[group])
        raise InputError(
            f"{where} were all weighed on one date (mean {mean:.4g}). One date shows the spread "
            "of weights but not growth: add other dates, or daily totals."
        )
    return extent


@in_float64
def compare(
    time: ArrayLike,
    mass: ArrayLike,
    *,
    count: ArrayLike | None = None,
    curves: Sequence[str] = CURVES[:3],
    spectra: Sequence[str] = SPECTRA,
    by: Labels = None,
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
    rows = read_rows(time, mass, count)
    labels, owner = group_numbers(by, len(rows.time))
    sample = Sample(Weighings(spectra[0]), rows, owner)
    extent = _extent(sample.table.rows, labels)
    reference = (
        _moments.survey_dates(sample.table.rows, survey) if method == "moments" else extent.last
    )
    problems = []
    for curve in dict.fromkeys(curves):
        for law in dict.fromkeys(spectra):
            form = CohortForm(curve, law, extent)
            fixed = {"sigma": noise} if curve == "jacobi" and noise is not None else {}
            observation = (
                _moments.DailyMeans(law, weighted) if method == "moments" else Weighings(law)
            )
            chart = CohortChart.of(form, reference, fixed.get("sigma"))
            problems.append(Problem(form, (sample.seen_as(observation),), fixed, chart))
    return group_by_group(list(on_cores(functools.partial(_fits, labels=labels), problems)))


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
