"""Fitting year classes to length frequencies."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_rows, observations, parameter
from ayujax._base._errors import InputError, choices
from ayujax._base._progress import progress_bar
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax.fitting._parameters._modules import fixed_values
from ayujax.fitting._parameters._spec import Extent, Values
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._result._rivals import preferred, with_disagreement
from ayujax.fitting._result._statistics import (
    small_sample_penalty,
    with_akaike_weights,
    without_akaike_weights,
)
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import Points, SearchResult, check_names, search
from ayujax.lengths import _hints
from ayujax.lengths._arguments import DatedLengths
from ayujax.lengths._diagnosis import concerns, rival_modes
from ayujax.lengths._goodness_of_fit import caught_classes, fitted_shares, goodness_of_fit
from ayujax.lengths._histograms import Histograms, histograms
from ayujax.lengths._jackknife import FEWEST_DATES
from ayujax.lengths._likelihood import correlation_within_dates, sample_of
from ayujax.lengths._model import EARLIER, YearClasses
from ayujax.lengths._parameters import MODELS, SEASON, YearClassesSpec
from ayujax.tables._cells._years import column_of_years

_FIXABLE = ("Linf", "K", "birth", "cv", "birth_spread", "Z", "L50")
_HIDDEN = {
    "von-bertalanffy": ("C", "ts"),
    "seasonal": (),
    "one-cohort": ("C", "ts", "Z", "L50", "L95"),
}
_MOST_YEARS = 100
_LONGEST_COHORT = 7  # in years


def _problem(data: Histograms, name: str, fixed: Values) -> SeparateProblem:
    ends = data.time[0], data.time[-1], data.edges[0], data.edges[-1]
    years = math.floor(data.time[-1]) - data.year + 1
    spec = YearClassesSpec(
        Extent(*np.reshape(ends, (4, 1))),
        np.array([float(data.year)]),
        np.array([float(name == "one-cohort")]),
        EARLIER + years + -years % 2,
    )
    absent = [] if name == "seasonal" else list(SEASON)
    if name == "one-cohort":
        absent += ["Z", "L50", "selection_width", *spec.recruits]
    held = {p.name: np.ravel(p.typical)[0] for p in spec.parameters() if p.name in absent}
    return SeparateProblem.plain(spec, [sample_of(data)], {**held, **fixed})


def _solution(problem: SeparateProblem, starts: np.ndarray) -> SearchResult:
    box, _ = _hints.box_of(problem, {})
    found = search(
        problem, box, [Points.within(x[None, None], box.lower, box.upper) for x in starts]
    )
    if not np.isfinite(found.best.loss).all():
        raise InputError("The likelihood of these lengths is not finite. Check any fixed values.")
    return dataclasses.replace(found, parameters=problem.spec.parameters())


def _design_effect(optimum: Optimum) -> float:
    """Return how many fish are worth one independent fish, on average over the parameters."""
    assert optimum.design is not None
    return float(optimum.design.effect)  # type: ignore[arg-type]


def _candidates(data: Histograms, names: Sequence[str], fixed: Values) -> dict[str, Optimum]:
    """Fit each named model. Those with a class each year share one search for modes."""
    problems = {name: _problem(data, name, fixed) for name in names}
    richest = problems.get("seasonal") or problems.get("von-bertalanffy")
    modes = np.empty(0) if richest is None else _hints.modes(richest, data)
    found = {}
    for name, problem in problems.items():
        starts = _hints.for_one_cohort(problem, data) if name == "one-cohort" else modes
        searched = _solution(problem, starts)
        wrapped = _hints.within_the_year(searched.best.points)
        if name != "one-cohort" and (wrapped != searched.best.points.x).any():
            searched = _solution(problem, _hints.within_the_year(searched.candidates.points))
        found[name] = optima(searched)[0].without(_HIDDEN[name])
    return found


def _fit(
    name: str, optimum: Optimum, call: DatedLengths, effect: float, fixed: Values, group: str | None
) -> Fit[YearClasses]:
    """Make the `Fit`. `effect` divides the likelihood in AICc, and is the same for all rivals."""
    data, own_effect = call.data, max(_design_effect(optimum), 1.0)
    correlation = correlation_within_dates(data, _design_effect(optimum))
    optimum.arguments = dataclasses.replace(
        call, strays=optimum.values["strays"], correlation=correlation
    )
    model = optimum.spec.build({key: np.array(value) for key, value in optimum.values.items()})
    shares = fitted_shares(model, data)
    found = goodness_of_fit(shares, data, optimum.values["strays"])
    rivals = rival_modes(optimum, own_effect)
    # A class counts as a parameter once it has a share of some catch. The first sets the scale.
    seen = max(len(caught_classes(shares, data)) - 1, 0)
    k = sum(key not in fixed for key in optimum.estimated) + seen
    statistics = {
        "log_likelihood": float(found.log_likelihood),
        "k": k,
        "aicc": small_sample_penalty(k, optimum.n) - 2 * float(found.weighted) / effect,
        "dates": len(data.time),
        "dispersion": float(found.dispersion),
        "design_effect": own_effect,
    }
    settings = {"fixed": dict(fixed), "bin": data.width, "modes": [m._asdict() for m in rivals]}
    return optimum.fit(
        name,
        concerns(optimum, data, shares, rivals),
        model=model,
        statistics=statistics,
        settings=settings,
        group=group,
    )


def _suitable(groups: Sequence[Histograms], fixed: Values) -> list[str]:
    months = min(len(np.unique(np.floor(12 * (data.time % 1)))) for data in groups)
    short = all(len(data.time) >= FEWEST_DATES and np.ptp(data.time) < 1.5 for data in groups)
    names = ["von-bertalanffy"] + ["seasonal"] * (months >= 5)
    return names + ["one-cohort"] * (short and not set(fixed) & set(_HIDDEN["one-cohort"]))


def _check(data: Histograms, names: Sequence[str], fixed: Values) -> None:
    span = np.ptp(data.time)
    if span > _MOST_YEARS:
        raise InputError(
            f"The dates span {span:,.0f} years. Check them: numbers are read as years, not days."
        )
    if "one-cohort" in names and span > _LONGEST_COHORT:
        raise InputError(f"One cohort cannot be followed for {span:.0f} years. Use another model.")
    if "one-cohort" in names and (absent := set(fixed) & set(_HIDDEN["one-cohort"])):
        raise InputError(f"The one-cohort model has no {min(absent)} to fix.")


@in_float64("fitting length frequencies")
def compare(
    date: Any,
    length: ArrayLike,
    tally: ArrayLike | None = None,
    *,
    models: Sequence[str] | None = None,
    bin: float | None = None,
    fixed: Mapping[str, float] | None = None,
    by: Labels = None,
    plus_group: bool = False,
) -> list[Fit[YearClasses]]:
    """Fit several models of year classes to dated lengths, and weigh them against each other.

    The weights come from a quasi-AICc. That is AICc with the log-likelihood divided by the design
    effect, which is the number of these fish that tell as much as one independent fish.

    Args:
        date, length, tally, bin, fixed, plus_group: As in `fit`.
        models: The names of the models. By default they are "von-bertalanffy"; "seasonal" if five
            or more months of the year were sampled; and "one-cohort" if there are four or more
            dates, all within 18 months.
        by: A label for each row, such as its sex. Each group is fitted separately.

    Returns:
        A `Fit` for each model of each group, group by group.
    """
    length = observations("length", length, above=0)
    rows = len(length)
    time = column_of_years("date", date, rows)
    fish = np.ones(rows) if tally is None else observations("tally", tally, rows=rows, at_least=0)
    width = None if bin is None else float(parameter("bin", bin, above=0))
    held = fixed_values(fixed)
    check_names(held, _FIXABLE)
    columns = {"length": length} if tally is None else {"length": length, "tally": fish}
    plus = length[fish > 0].max(initial=0) if plus_group else None
    groups = {}
    for label, own in group_rows(by, rows).items():
        data = histograms(time[own], length[own], fish[own], width, plus)
        groups[label] = DatedLengths(own, rows, columns, data=data, date=data.date_of(time[own]))
    models = _suitable([call.data for call in groups.values()], held) if models is None else models
    models = choices("model", models, MODELS)
    fits: list[Fit[YearClasses]] = []
    with progress_bar("Fitting", len(groups), None) as show:
        for done, (label, call) in enumerate(groups.items(), 1):
            _check(call.data, models, held)
            found = _candidates(call.data, models, held)
            effect = max(
                _design_effect(max(found.values(), key=lambda each: each.log_likelihood)), 1.0
            )
            rivals = with_akaike_weights(
                [_fit(*each, call, effect, held, label) for each in found.items()]
            )
            fits += with_disagreement(rivals, ("Linf", "K", "Z"))
            show(done)
    return fits


def fit(
    date: Any,
    length: ArrayLike,
    tally: ArrayLike | None = None,
    *,
    model: str | None = None,
    bin: float | None = None,
    fixed: Mapping[str, float] | None = None,
    plus_group: bool = False,
) -> Fit[YearClasses]:
    """Estimate growth and mortality from lengths sampled on several dates, with no ages.

    The lengths are fitted as a mixture of year classes. No starting values are needed.

    Args:
        date: The date of each row, or its time in years, such as 2021.25. Its shape is (rows,).
        length: The length of each row's fish, or the middle of its bin, in any one unit.
        tally: The number of fish in each row. By default each row is one fish.
        model: "von-bertalanffy" or "seasonal", in which a class is born each year, or
            "one-cohort". By default it is the one that `compare` prefers.
        bin: The width of the bins, in the unit of length. By default there are up to 79 bins, whose
            width is a multiple of the step to which the lengths were rounded.
        fixed: Values to hold, by name, for any of Linf, K, birth, cv, birth_spread, Z and L50.
        plus_group: Whether the largest length stands for every larger fish too.

    Returns:
        A `Fit`, whose `model` is a `YearClasses` and whose `parameters` have that class's names
        and units. Its standard errors allow for the fish of one date being alike, and for the
        model's own error. `settings["modes"]` lists other curves that fit nearly as well.
    """
    models = None if model is None else [model]
    fits = compare(date, length, tally, models=models, bin=bin, fixed=fixed, plus_group=plus_group)
    return without_akaike_weights(preferred(fits))
