"""A cohort that follows the water, at each of its sites or under another series."""

import dataclasses
from collections.abc import Sequence
from typing import overload

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import assemble, is_traced, namespace_of, nan_unless
from ayujax._base._errors import InputError
from ayujax._jax._precision import in_float64
from ayujax.fitting._result._fit import Fit, with_concerns
from ayujax.fitting._result._optimum import Optimum, kept_optimum, optima
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.growth import Forced
from ayujax.growth._models._water import Water
from ayujax.spectrum._describe._warmth import of_the_water, other_water
from ayujax.spectrum._models._clock import Clock
from ayujax.spectrum._models._forced import RATIO, ForcedSpec
from ayujax.spectrum._models._spectrum import Cohort, SizeSpectrum
from ayujax.spectrum._prepare._water import Site, covering, in_days
from ayujax.spectrum._solve._forced import Driver, showing

_OF_THE_WATER = ("first_mean", "last_mean", "daily_growth", RATIO)


def forced_curve(cohort: object) -> Forced | None:
    """Return the cohort's curve, if that follows the water."""
    curve = getattr(cohort, "curve", None)
    return curve if isinstance(curve, Forced) else None


def _reporting(fit: Fit[Cohort], spec: ForcedSpec) -> Fit[Cohort]:
    """Return the same fit, with the model and the derived quantities of this specification."""
    old = kept_optimum(fit)
    problem, searched = old.problem, old.searched
    best = searched.best.take([old.group])._replace(points=old.point)
    shown = dataclasses.replace(problem, spec=spec)
    if isinstance(problem, SeparateProblem):
        shown = showing(problem, spec)
    alone = dataclasses.replace(searched, problem=shown, box=old.box, best=best, candidates=best)
    (new,) = optima(alone, jax.tree.map(lambda leaf: np.asarray(leaf)[None], old.design))
    new.clusters, new.arguments = old.clusters, old.arguments
    found = new.fit(fit.name, ())
    parts = ("model", "derived", "standard_errors", "_estimation")
    return dataclasses.replace(fit, **{name: getattr(found, name) for name in parts})


def _at_its_sites(fit: Fit[Cohort], driver: Driver, group: int) -> list[Fit[Cohort]]:
    """Return a group's one fit as each of its sites sees it."""
    sites, own = driver.sites, driver.sites.of_group(group)
    gaps = [gap for site in own for gap in of_the_water(sites.waters[site.place], site)]
    fit = with_concerns(fit, [*fit.concerns, *gaps])
    fits = []
    for site in own:
        found = fit
        if site is not own[0] or site.place != sites.of_group(0)[0].place:
            spec = kept_optimum(fit).spec
            assert isinstance(spec, ForcedSpec)
            days = np.array([[site.first, site.last]])
            season = days + site.place * sites.period
            forcing = dataclasses.replace(spec.forcing, last=season[:, 1], season=season)
            extent = spec.extent._replace(first=days[:, 0], last=days[:, 1])
            water = driver.water_at(site.place)
            found = _reporting(
                fit, dataclasses.replace(spec, forcing=forcing, extent=extent, water=water)
            )
        settings = {**fit.settings, "first_day": site.first, "last_day": site.last}
        settings["response"] = driver.name
        if site.origin is not None:
            settings["origin"] = str(site.origin)
        if len(own) > 1:
            settings["sites"] = [each.label for each in own]
        vars(found.model)["_sampled"] = site.first, site.last
        name, statistics = f"{fit.name}/{driver.name}", dict(fit.statistics)
        fits.append(
            dataclasses.replace(
                found, name=name, group=site.label, settings=settings, statistics=statistics
            )
        )
    return fits


def at_each_site(by_group: Sequence[Fit[Cohort]], driver: Driver) -> list[Fit[Cohort]]:
    """Return a fit for each site of each group, from one model's fit to each group."""
    return [each for i, fit in enumerate(by_group) for each in _at_its_sites(fit, driver, i)]


def _model_under(cohort: Cohort, times: ArrayLike, celsius: ArrayLike) -> SizeSpectrum:
    """Replace the series, and keep the day on which the thermal clock agrees with the calendar."""
    old = forced_curve(cohort)
    assert old is not None
    water, start = Water.checked(times, celsius), old._start
    xp = namespace_of(water, start)
    if is_traced(water.times, start):
        water = water._replace(celsius=nan_unless(water.times[0] <= start, water.celsius))
    elif water.times[0] > start:
        raise InputError(
            f"The new temperatures begin on day {water.times[0]:g}, but the cohort's growth is "
            f"counted from day {start:g}. Give a series that begins by then."
        )
    early = (water.times < start) & (start > 0)
    celsius = xp.where(early, xp.interp(start, *water), water.celsius)
    fields = {"times": xp.where(early, start, water.times), "celsius": celsius}
    curve = assemble(Forced, **vars(old) | fields)
    return assemble(SizeSpectrum, asymptote=cohort.asymptote, curve=curve)


def in_the_water_of(model: Cohort, draws: Cohort) -> Cohort:
    """Give each of the stacked draws this model's series."""

    def series(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
        return cohort.curve.times, cohort.curve.celsius  # type: ignore[attr-defined]

    count = len(series(draws)[0])
    return eqx.tree_at(series, draws, [np.broadcast_to(a, (count, len(a))) for a in series(model)])


@in_float64("running a fit under other water")
def _fit_under(fit: Fit[Cohort], old: Forced, times: ArrayLike, celsius: ArrayLike) -> Fit[Cohort]:
    first, last, start = fit.settings["first_day"], fit.settings["last_day"], float(old._start)
    origin = np.datetime64(fit.settings["origin"]) if "origin" in fit.settings else None
    site = Site(fit.group, 0, 0, first, last, origin)
    water = covering(in_days((times, celsius), origin), min(start, first), last, site)
    model = _model_under(fit.model, *water)
    spec = fit._estimation.spec if isinstance(fit._estimation, Optimum) else None
    if isinstance(spec, ForcedSpec):
        days, is_smooth = np.array([first, last]), spec.forcing.clock.nodes is not None
        shown = Clock.of([water], start, spec.period, days, is_smooth)
        forcing = dataclasses.replace(spec.forcing, shown=shown, season=days[None])
        series = Water(model.curve.times[None], model.curve.celsius[None])  # type: ignore[attr-defined]
        new = dataclasses.replace(spec, forcing=forcing, water=series, is_scenario=True)
        found = _reporting(fit, new)
    else:
        derived, errors = (
            {name: value for name, value in numbers.items() if name not in _OF_THE_WATER}
            for numbers in (fit.derived, fit.standard_errors)
        )
        found = dataclasses.replace(
            fit, model=model, derived=derived, standard_errors=errors, _estimation=None
        )
    if fit.ensemble is not None:
        found = dataclasses.replace(found, ensemble=in_the_water_of(model, fit.ensemble))
    season = np.linspace(start, last, 10_000)
    warmer = np.mean(np.interp(season, *water) - np.interp(season, old.times, old.celsius))
    earlier = [each for each in fit.concerns if each.code == "other-water"]
    warmer += sum(each.numbers["warmer"] for each in earlier)
    kept = [each for each in fit.concerns if each not in earlier]
    gaps = [each for each in of_the_water(water, site) if each.message not in fit.warnings]
    return with_concerns(found, [*kept, *gaps, other_water(warmer)])


@overload
def under(cohort: Fit[Cohort], times: ArrayLike, celsius: ArrayLike) -> Fit[Cohort]: ...
@overload
def under(cohort: Cohort, times: ArrayLike, celsius: ArrayLike) -> Cohort: ...
def under(
    cohort: Fit[Cohort] | Cohort, times: ArrayLike, celsius: ArrayLike
) -> Fit[Cohort] | Cohort:
    """Run a cohort that follows the water under another series of temperatures.

    The fish are the same on day 0, and respond to the new water as they did to the old.

    Args:
        cohort: A fit with `water`, or a `SizeSpectrum` whose curve is a `growth.Forced`.
        times: The day of each reading, with the shape (readings,). For a fit with a calendar they
            may be dates.
        celsius: The temperature of each reading, in °C.

    Returns:
        For a model, a model. That is a pure JAX function of the arguments.

        For a fit, a `Fit` with the same parameters, which `fitting.intervals`, `fitting.bootstrap`
        and `harvest.Fishery` take. Its model, "first_mean" and "last_mean" are those of the new
        water, and "last_ratio" is the last mean over that in the fitted water. A fit that was
        loaded, or that has two responses, comes back without those three numbers or any data.
    """
    old = forced_curve(cohort.model if isinstance(cohort, Fit) else cohort)
    if old is None or (isinstance(cohort, Fit) and "last_day" not in cohort.settings):
        raise InputError(
            "This cohort's growth does not follow the water. Fit it with --water (water=) first."
        )
    if isinstance(cohort, Fit):
        return _fit_under(cohort, old, times, celsius)
    return _model_under(cohort, times, celsius)


def warmed(fit: Fit[Cohort], degrees: float) -> Fit[Cohort]:
    """Return a fit under its own series, with every reading raised by so many °C."""
    curve = forced_curve(fit.model)
    series = (curve.times, curve.celsius + degrees) if curve is not None else ((), ())
    return under(fit, *series)
