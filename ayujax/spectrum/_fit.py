"""Fitting a size spectrum to a cohort's weights."""

import functools
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_numbers, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._base._types import Index, Labels
from ayujax._jax._precision import in_float64
from ayujax._jax._threads import on_cores
from ayujax.distributions import Distribution
from ayujax.fitting._inference._influence import Dropped
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import Extent
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._result._rivals import group_by_group
from ayujax.fitting._result._statistics import without_akaike_weights
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.growth import Forced, GrowthCurve
from ayujax.growth._models._responses import AnyResponse
from ayujax.spectrum._describe._diagnosis import Diagnostics, concerns
from ayujax.spectrum._describe._outliers import (
    ModelFits,
    outliers,
    outliers_by_residual,
    with_rows_checked,
)
from ayujax.spectrum._describe._trends import trends
from ayujax.spectrum._likelihood._any_law import AnyLaw
from ayujax.spectrum._likelihood._weighings import Weighings
from ayujax.spectrum._models._composite import CompositeSpec
from ayujax.spectrum._models._forced import AnySpec, days_in
from ayujax.spectrum._models._parameters import CURVES, SPECTRA
from ayujax.spectrum._models._spectrum import Cohort
from ayujax.spectrum._prepare._parts import (
    chosen_curves,
    chosen_laws,
    is_among,
    named_if_shared,
    spec_of,
)
from ayujax.spectrum._prepare._rows import SizeSums, read_rows
from ayujax.spectrum._prepare._seasons import Seasons, days_at_sites
from ayujax.spectrum._prepare._water import Series, sites_of
from ayujax.spectrum._solve import _moments
from ayujax.spectrum._solve._forced import Driver
from ayujax.spectrum._solve._hints import CohortProblem, CohortSpace
from ayujax.spectrum._solve._methods import fit_by
from ayujax.spectrum._under import at_each_site

Method = Literal["likelihood", "moments"]
Kind = Literal["mass", "length"]
_FEWEST_REPEATS = 10  # fish beyond one a day, without which the day's effect is not reported
_NOTABLE = 3.1  # a normal score that chance gives once in a thousand


class _Model(NamedTuple):
    """A curve, the water that drives it if any does, and a law."""

    curve: str | GrowthCurve
    driver: Driver | None
    law: str | Distribution


def _diagnostics(spec: AnySpec, data: SizeSums, day_effect: np.ndarray) -> list[Diagnostics]:
    """Gather what the checks need from the data, for each group."""
    dates = 1 + np.count_nonzero(np.diff(data.time), axis=1)
    columns = (column.tolist() for column in (*spec.extent[:2], dates, day_effect))
    by_day = data._replace(time=days_in(spec, data.time))
    return list(map(Diagnostics._make, zip(*columns, trends(by_day), strict=True)))


def _fits(
    problem: SeparateProblem,
    way: str,
    labels: Sequence[str | None],
    origins: Mapping[str | None, np.datetime64],
) -> ModelFits:
    """Fit one curve and law to every group, and describe each result as a `Fit`."""
    spec, (sample,) = cast(AnySpec, problem.spec), problem.samples
    likelihood = cast(Weighings, sample.likelihood)
    data: SizeSums = sample.table.rows
    fitted = fit_by(way, problem)
    effects = fitted.effects
    outlying = outliers(
        "gamma" if way == "moments" else likelihood.law, sample, fitted.days, effects
    )
    cv = np.where(fitted.days.repeats >= _FEWEST_REPEATS, np.sqrt(effects.between), np.nan)
    notable = np.where((effects.z_score > _NOTABLE) & (way == "likelihood"), np.nan_to_num(cv), 0)
    every = _diagnostics(spec, data, notable)
    method = "moments" if way == "moments" else "likelihood"
    common = {"curve": spec.curve, "spectrum": spec.law, "method": method, "kind": spec.kind}
    fits = []
    for group, (optimum, diagnostics, label) in enumerate(
        zip(fitted.optima, every, labels, strict=True)
    ):
        settings = {**common, "first_day": diagnostics.first, "last_day": diagnostics.last}
        statistics = fitted.statistics[group]
        if label in origins:
            settings["origin"] = str(origins[label])
        if way != "day-effect":
            statistics["day_effect"] = cv.item(group)
        if way == "moments":
            settings["survey_day"] = float(cast(CohortProblem, problem).space.reference[group])
            settings["weighted"] = cast(_moments.DailyMeans, likelihood).weighted_by_catch
        fit = optimum.fit(
            f"{spec.curve}/{spec.law}",
            concerns(spec, optimum, diagnostics),
            statistics=statistics,
            settings=settings,
            group=label,
            _estimation=fitted.estimation[group],
        )
        vars(fit.model)["_sampled"] = diagnostics.first, diagnostics.last
        if isinstance(likelihood, AnyLaw):
            outlying[group] = outliers_by_residual(fit, sample.rows_of(group))
        fits.append(fit)
    return ModelFits(fits, fitted.optima, outlying)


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


def _check_water(
    water: object, site: Labels, response: object, curves: Sequence[str | GrowthCurve], method: str
) -> None:
    if water is None:
        if site is not None or not is_among(response, ["q10"]):
            raise InputError("site and response belong to a fit on temperatures. Give water too.")
    elif method == "moments" or any(is_among(curve, ["jacobi"]) for curve in curves):
        raise InputError(
            "The moments method and the jacobi curve cannot follow the water. Use the likelihood "
            "method and another curve."
        )
    elif any(isinstance(curve, Forced) for curve in curves):
        raise InputError("A Forced curve brings its own series. Give a plain curve, or no water.")


@in_float64("fitting cohorts")
def compare(
    time: ArrayLike | Seasons,
    mass: ArrayLike,
    *,
    count: ArrayLike | None = None,
    curves: Sequence[str | GrowthCurve] = CURVES[:3],
    spectra: Sequence[str | Distribution] = SPECTRA,
    by: Labels = None,
    method: Method = "likelihood",
    sigma: float | None = None,
    survey: ArrayLike | None = None,
    weighted: bool = True,
    kind: Kind = "mass",
    day_effect: bool = False,
    water: Series | Mapping[object, Series] | None = None,
    site: Labels = None,
    response: str | AnyResponse = "q10",
) -> list[Fit[Cohort]]:
    """Fit several growth curves and laws to a cohort, or to many cohorts in one batch.

    The arguments that are not listed here are those of `fit`.

    Args:
        curves: The curves to try. Each is a name or a `GrowthCurve`, as the `curve` of `fit` is.
        spectra: The laws to try with each curve, as the `spectrum` of `fit` is.
        by: A label for each row. The groups are fitted separately.
        survey: For the moments method, one day for all groups or one for each.

    Returns:
        A `Fit` for each group, curve and law, in that order. With `site`, each site is listed as a
        group is. The statistic "weight" is a fit's share of the support in its group, by AICc.
    """
    check_choice("method", method, ("likelihood", "moments"))
    curves, spectra = chosen_curves(curves), chosen_laws(spectra)
    has_jacobi = any(is_among(curve, ["jacobi"]) for curve in curves)
    if not all(is_among(law, SPECTRA) for law in spectra) and (has_jacobi or day_effect):
        raise InputError(
            "The jacobi curve and the day's effect need a gamma, inverse-gamma or lognormal law. "
            "With another law, the standard errors still allow for the day."
        )
    if method == "moments" and not all(is_among(p, CURVES + SPECTRA) for p in (*curves, *spectra)):
        raise InputError(
            f"The moments method is for the papers' curves ({', '.join(CURVES)}) and laws "
            f'({", ".join(SPECTRA)}). Fit any other with method="likelihood".'
        )
    if sigma is not None and not has_jacobi:
        raise InputError(
            "sigma is the noise of the jacobi curve. Choose that curve, or drop sigma."
        )
    if method == "likelihood" and (survey is not None or not weighted):
        raise InputError("A survey date and the weighting belong to the moments method.")
    check_choice("kind", kind, ("mass", "length"))
    if kind == "length" and has_jacobi:
        raise InputError("The jacobi curve is one of weight. Choose another for lengths.")
    if day_effect and method == "moments":
        raise InputError("The day's effect is a part of the likelihood. Drop the moments method.")
    _check_water(water, site, response, curves, method)
    (time, by, origins), site = days_at_sites(time, by, site)
    noise = None if sigma is None else float(parameter("sigma", sigma, at_least=0))
    rows = read_rows(time, mass, count, kind)
    labels, group = group_numbers(by, len(rows.time))
    if water is not None:
        sites = sites_of(rows.time, (labels, group), site, water, origins)
        rows = rows._replace(time=sites.time)
    sample = Sample(Weighings(SPECTRA[0]), rows, group)

    @functools.cache
    def driver_from(start: float) -> Driver:
        return Driver.of(sites, response, start, sample)

    def driven(curve: str | GrowthCurve) -> tuple[str | GrowthCurve, Driver | None]:
        """Separate a curve from any thermal clock that it runs on."""
        if water is not None:
            return curve, driver_from(float(getattr(curve, "age0", 0)))
        if not (isinstance(curve, Forced) and curve._responds_alike):
            return curve, None
        curve._covering(rows.time, "the day of a weighing")
        own = sites_of(rows.time, (labels, group), None, (curve.times, curve.celsius), {})
        driver = Driver.of(own, curve.anabolism, float(curve._start), sample)
        return named_if_shared(curve.curve, kind), driver

    def problem_of(model: _Model, sample: Sample, groups: Index) -> SeparateProblem:
        """Pose one model for a sample that holds these of the call's groups."""
        (curve, driver, law), data = model, sample.table.rows
        extent = _extent(data, labels)
        if not is_among(law, SPECTRA):
            own = Sample(AnyLaw("gamma", bool((rows.fish > 1).any())), sample.rows, sample.group)
        elif method == "moments":
            own = sample.seen_as(_moments.DailyMeans(str(law), weighted))
        else:
            own = sample.seen_as(Weighings(str(law)))
        if driver is not None:
            return driver.problem(curve, law, own, kind, groups)
        dates = None if survey is None else np.take(survey, groups, mode="wrap")
        reference = _moments.survey_dates(data, dates) if method == "moments" else extent.last
        spec = spec_of(curve, law, extent, kind)
        if isinstance(spec, CompositeSpec):
            return SeparateProblem.plain(spec, [own], {}, len(extent.first))
        fixed = {"sigma": noise} if spec.curve == "jacobi" and noise is not None else {}
        return CohortProblem(
            spec, (own,), fixed, CohortSpace.of(spec, reference, fixed.get("sigma"))
        )

    def refit(model: int, dropped: Dropped) -> list[Optimum]:
        return fit_by(way, problem_of(models[model], sample.without(dropped), list(dropped))).optima

    models = [_Model(*pair, law) for pair in map(driven, curves) for law in spectra]
    problems = [problem_of(model, sample, np.arange(len(labels))) for model in models]
    way = "day-effect" if day_effect else method
    of_problem = functools.partial(_fits, way=way, labels=labels, origins=origins)
    by_model = with_rows_checked(list(on_cores(of_problem, problems)), sample, refit)
    by_model = [
        fits if model.driver is None else at_each_site(fits, model.driver)
        for model, fits in zip(models, by_model, strict=True)
    ]
    return group_by_group(by_model, ["asymptote", "Q10"])


def fit(
    time: ArrayLike | Seasons,
    mass: ArrayLike,
    *,
    count: ArrayLike | None = None,
    curve: str | GrowthCurve = "logistic",
    spectrum: str | Distribution = "gamma",
    method: Method = "likelihood",
    sigma: float | None = None,
    survey: float | None = None,
    weighted: bool = True,
    kind: Kind = "mass",
    day_effect: bool = False,
    water: Series | Mapping[object, Series] | None = None,
    site: Labels = None,
    response: str | AnyResponse = "q10",
) -> Fit[Cohort]:
    """Fit the growth of a cohort, and the spread of its weights, through one season.

    A fish weighs W = K·f(t). Its asymptote K follows a law, and its share f rises from f0 on day 0
    towards 1. Named curves and laws need no starting values. Standard errors allow for the fish
    of one day being alike, and a warning names any row that is far from the rest.

    Args:
        time: The day of each row, with the shape (rows,), as numbers or durations. Dates are
            counted from the first one, and give the fit its calendar. For another day 0, pass the
            result of `seasons`.
        mass: The weight of each row's fish, in any unit. With `count` it is their total weight.
        count: The number of fish in each row. Single fish and daily totals can be mixed.
        curve: The share f. The papers' curves are "logistic", "von-bertalanffy", "jacobi" and
            "logistic-varying", whose rate is r + r1·t. It may also be "schnute", a model of
            `growth.MODELS` that levels off, or a `GrowthCurve` that holds your starting values.
        spectrum: The law of K: "gamma", "inverse-gamma", "lognormal", "weibull", "gumbel",
            "frechet", or a `Distribution` that holds your starting values. For the lognormal law
            with one of the papers' curves, alpha is the standard deviation of ln K, and beta is
            the median of K.
        method: "likelihood" uses every weight. "moments" is the papers' procedure, which takes the
            spread from one survey, and fits the curve to the daily means by least squares.
        sigma: The noise of the "jacobi" curve, per √day. By default it is fitted.
        survey: For the moments method, the day of the survey. By default it is the day with the
            most single fish.
        weighted: For the moments method, whether each day counts in proportion to its catch. It
            does in the harvest paper, and does not in the size-spectrum paper.
        kind: With "length", `mass` holds lengths, and von Bertalanffy's share is not cubed.
        day_effect: Whether the model gives all of a day's fish one random factor. Its CV is then
            the parameter "day_effect". Use it to rank models, predict, or sample a posterior.
        water: The temperatures that growth follows, as (times, celsius), each with the shape
            (readings,). The times are days or dates, as `time` is, and readings are joined by
            straight lines. For several sites, give a dictionary of such pairs by label.
        site: A label for each row. The sites share every parameter, and each has its own water.
        response: How growth responds to the water: "q10", "degree-days", or "calendar" for not
            at all. It may also be any response that `growth.Forced` takes.

    Returns:
        A `Fit` whose model is a `Cohort`. Its derived quantities are the mean "asymptote", the "cv"
        of weight, the "first_mean" and "last_mean" on the first and last date, and the relative
        "daily_growth" between those. With several sites, the model and the means are those of the
        site that `fit.group` names, and `compare` returns them all.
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
        water=water,
        site=site,
        response=response,
    )
    if len(others) >= len(only.settings.get("sites", [None])):
        raise InputError("These dates are of several cohorts. Fit them with spectrum.compare.")
    return without_akaike_weights(only)
