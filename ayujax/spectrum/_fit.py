"""Fitting a size spectrum to a cohort's weights."""

import functools
from collections.abc import Mapping, Sequence
from typing import Literal, cast

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_numbers, parameter
from ayujax._base._errors import InputError, check_choice, choices
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax._jax._threads import on_cores
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import Extent
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._outlying import with_outliers
from ayujax.fitting._result._statistics import group_by_group, without_akaike_weights
from ayujax.fitting._solve._search import SearchResult
from ayujax.spectrum._describe._diagnosis import Diagnostics, concerns
from ayujax.spectrum._describe._outliers import outliers
from ayujax.spectrum._likelihood._weighings import Weighings
from ayujax.spectrum._models._parameters import CURVES, SPECTRA, CohortSpec
from ayujax.spectrum._models._spectrum import Cohort
from ayujax.spectrum._prepare._rows import SizeSums, read_rows
from ayujax.spectrum._prepare._seasons import Seasons, days_of
from ayujax.spectrum._solve import _moments
from ayujax.spectrum._solve._hints import LEVELLING, CohortProblem, CohortSpace
from ayujax.spectrum._solve._methods import FITTERS

Method = Literal["likelihood", "moments"]
Kind = Literal["mass", "length"]
_FEWEST_REPEATS = 10  # fish beyond one a day, without which the day's effect is not reported
_NOTABLE = 3.1  # a normal score that chance gives once in a thousand


def _diagnostics(
    searched: SearchResult, data: SizeSums, roots: np.ndarray, day_effect: np.ndarray
) -> list[Diagnostics]:
    """Gather what the checks need from the search and the data, for each group."""
    extent: Extent = searched.problem.spec.extent  # type: ignore[attr-defined]
    x, lower, upper = (part[:, :5] for part in searched.best.points[:3])
    free = lower < upper
    columns = (
        extent.first,
        extent.last,
        1 + np.count_nonzero(np.diff(data.time), axis=1),
        free & (x <= lower),
        free & (x >= upper),
        x[:, LEVELLING],
        np.sqrt(np.sum(roots[:, LEVELLING] ** 2, axis=1)),
        day_effect,
    )
    return list(map(Diagnostics._make, zip(*(column.tolist() for column in columns), strict=True)))


def _fits(
    problem: CohortProblem,
    way: str,
    labels: Sequence[str | None],
    origins: Mapping[str | None, np.datetime64],
) -> list[Fit[Cohort]]:
    """Fit one curve and law to every group, and describe each result as a `Fit`."""
    spec, (sample,) = problem.spec, problem.samples
    data: SizeSums = sample.table.rows
    fitted = FITTERS[way](problem)
    effects = fitted.effects
    outlying = outliers("gamma" if way == "moments" else spec.law, sample, fitted.days, effects)
    cv = np.where(fitted.days.repeats >= _FEWEST_REPEATS, np.sqrt(effects.between), np.nan)
    notable = np.where((effects.z_score > _NOTABLE) & (way == "likelihood"), np.nan_to_num(cv), 0)
    roots = np.array([optimum.root for optimum in fitted.optima])
    every = _diagnostics(fitted.optima[0].searched, data, roots, notable)
    curve = spec.curve
    name = f"{curve}/{spec.law}"
    size = "length" if spec.kind == "length" else "weight"
    method = "moments" if way == "moments" else "likelihood"
    common = {"curve": curve, "spectrum": spec.law, "method": method, "kind": spec.kind}
    fits = []
    for group, (optimum, diagnostics, label) in enumerate(
        zip(fitted.optima, every, labels, strict=True)
    ):
        settings = {**common, "first_day": diagnostics.first, "last_day": diagnostics.last}
        statistics = fitted.statistics[group]
        if origins:
            settings["origin"] = str(origins[label])
        if way != "day-effect":
            statistics["day_effect"] = cv.item(group)
        if way == "moments":
            settings["survey_day"] = float(problem.space.reference[group])
            settings["weighted"] = cast(_moments.DailyMeans, sample.likelihood).weighted_by_catch
        fit = optimum.fit(
            name,
            concerns(curve, size, optimum, diagnostics),
            statistics=statistics,
            settings=settings,
            group=label,
            _estimation=fitted.estimation[group],
        )
        vars(fit.model)["_sampled"] = diagnostics.first, diagnostics.last
        fits.append(with_outliers(fit, outlying.get(group, ())))
    return fits


def _extent(data: SizeSums, labels: Sequence[str | None]) -> Extent:
    """Return the dates and sizes that each group spans, and refuse a group with only one date."""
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


@in_float64("fitting cohorts")
def compare(
    time: ArrayLike | Seasons,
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
    kind: Kind = "mass",
    day_effect: bool = False,
) -> list[Fit[Cohort]]:
    """Fit every curve with every law, to each group of `by`, in one batch. See `fit`.

    Fits come group by group. Their statistics gain "weight", from AICc within the group.
    `survey` may hold one time per group.
    """
    check_choice("method", method, ("likelihood", "moments"))
    curves = choices("cohort curve", curves, CURVES)
    spectra = choices("spectrum", spectra, SPECTRA)
    if sigma is not None and "jacobi" not in curves:
        raise InputError(
            "sigma is the noise of the jacobi curve. Choose that curve, or drop sigma."
        )
    if method == "likelihood" and (survey is not None or not weighted):
        raise InputError("A survey date and the weighting belong to the moments method.")
    check_choice("kind", kind, ("mass", "length"))
    if kind == "length" and "jacobi" in curves:
        raise InputError("The jacobi curve is one of weight. Choose another for lengths.")
    if day_effect and method == "moments":
        raise InputError("The day's effect is a part of the likelihood. Drop the moments method.")
    time, by, origins = days_of(time, by)
    noise = None if sigma is None else float(parameter("sigma", sigma, at_least=0))
    rows = read_rows(time, mass, count, kind)
    labels, group = group_numbers(by, len(rows.time))
    sample = Sample(Weighings(spectra[0]), rows, group)
    extent = _extent(sample.table.rows, labels)
    reference = (
        _moments.survey_dates(sample.table.rows, survey) if method == "moments" else extent.last
    )
    problems = []
    for curve in curves:
        for law in spectra:
            spec = CohortSpec(curve, law, extent, kind)
            fixed = {"sigma": noise} if curve == "jacobi" and noise is not None else {}
            likelihood = (
                _moments.DailyMeans(law, weighted) if method == "moments" else Weighings(law)
            )
            space = CohortSpace.of(spec, reference, fixed.get("sigma"))
            problems.append(CohortProblem(spec, (sample.seen_as(likelihood),), fixed, space))
    way = "day-effect" if day_effect else method
    of_problem = functools.partial(_fits, way=way, labels=labels, origins=origins)
    return group_by_group(list(on_cores(of_problem, problems)))


def fit(
    time: ArrayLike | Seasons,
    mass: ArrayLike,
    *,
    count: ArrayLike | None = None,
    curve: str = "logistic",
    spectrum: str = "gamma",
    method: Method = "likelihood",
    sigma: float | None = None,
    survey: float | None = None,
    weighted: bool = True,
    kind: Kind = "mass",
    day_effect: bool = False,
) -> Fit[Cohort]:
    """Fit a cohort's weights through a season. No starting values are needed.

    Standard errors and intervals allow for fish of one day being alike, and the statistic
    "day_effect" is the CV of that effect. A warning names any outlying rows.

    Args:
        time: Days since an origin of your choice, at which the share is f0, as numbers or
            durations. Dates are counted from the first one, and give the fit its calendar; pass
            them through `seasons` for another origin.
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
        kind: With "length", `mass` holds lengths, and von Bertalanffy's share is not cubed.
        day_effect: Whether all of a day's fish share a random factor, whose CV is then the
            parameter "day_effect". Use it to rank models, predict, or sample a posterior.
    """
    only, *others = compare(
        time,
        mass,
        count=count,
        curves=[curve],
        spectra=[spectrum],
        method=method,
        sigma=sigma,
        survey=survey,
        weighted=weighted,
        kind=kind,
        day_effect=day_effect,
    )
    if others:
        raise InputError("These dates are of several cohorts. Fit them with spectrum.compare.")
    return without_akaike_weights(only)
