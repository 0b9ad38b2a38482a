"""Fitting growth to tag returns."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_rows
from ayujax._base._errors import InputError, check_choice, choices
from ayujax._base._progress import progress_bar
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax.fitting._inference._influence import Dropped, GroupRows, RowCheck
from ayujax.fitting._inference._residuals import residuals
from ayujax.fitting._likelihood._base import Likelihood
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._parameters._links import plain_box
from ayujax.fitting._parameters._modules import fixed_values
from ayujax.fitting._parameters._spec import ModelSpec, Values
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum, kept_optimum, optima
from ayujax.fitting._result._outlying import far_rows, far_score, with_outliers
from ayujax.fitting._result._rivals import preferred
from ayujax.fitting._result._statistics import likelihood_statistics, without_akaike_weights
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import check_names, search_from
from ayujax.tables._cells._years import are_dates
from ayujax.tags import _hints
from ayujax.tags._diagnosis import can_show_bias, concerns, not_recaptured, shrinking
from ayujax.tags._likelihood import (
    AgedLengths,
    BothLengths,
    Increments,
    MixedIncrements,
    Otoliths,
    Returns,
    given_release,
)
from ayujax.tags._parameters import TERMS, FabensSpec, FrancisSpec, RandomAsymptoteSpec
from ayujax.tags._prepare import (
    TagReturns,
    WithOtoliths,
    read_otoliths,
    read_returns,
    reference_lengths,
)
from ayujax.tags._rivals import ANSWERS, RANDOM_ASYMPTOTE, ranked, with_doubt_of_ranking

_PARAMETERS = {
    "fabens": ("Linf", "K", "sigma"),
    "francis": ("g_alpha", "g_beta", "Linf", "K", "s", "nu", "m", "p", "u", "w"),
    RANDOM_ASYMPTOTE: ("Linf", "K", "Linf_sd", "measurement", "age_median", "age_spread", "t0"),
}
_LONGEST_IN_YEARS = 15  # a median time at liberty above this is in days or months


class _Variant(NamedTuple):
    model: str
    terms: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return "+".join([self.model, *self.terms])


def _sample(likelihood: Likelihood, rows: Returns | Otoliths) -> Sample:
    return Sample(likelihood, rows, np.zeros(len(rows[0]), np.intp))


def _optimum(
    spec: ModelSpec, samples: list[Sample], fixed: Values, starts: list[Values]
) -> Optimum:
    problem = SeparateProblem.plain(spec, samples, fixed)
    parameters = [*spec.parameters(), *problem.own_parameters()]
    check_names(fixed, [each.name for each in parameters])
    boxes, points = zip(*(plain_box(parameters, s, fixed, 1) for s in starts), strict=True)
    searched = search_from(problem, parameters, boxes[0], np.stack(points, 1))
    if not np.isfinite(searched.best.loss).all():
        raise InputError(
            "The likelihood of these returns is not finite. Check them and any fixed values."
        )
    return optima(searched)[0]


@dataclass(frozen=True)
class _TagGroup:
    label: str | None
    rows: Returns
    arguments: TagReturns
    otoliths: Otoliths | None
    remarks: Sequence[Concern]

    def _solve(self, variant: _Variant, reference: np.ndarray, fixed: Values) -> Optimum:
        rows = self.rows
        extent = _hints.extent_of(rows)
        guess = _hints.curve(rows)
        if variant.model == "fabens":
            return _optimum(FabensSpec(extent), [_sample(Increments(), rows)], fixed, [guess])
        if variant.model == "francis":
            absent = [n for term in TERMS if term not in variant.terms for n in TERMS[term]]
            optimum = _optimum(
                FrancisSpec(extent, reference[None], _hints.rounding_of(rows)).using(fixed),
                [_sample(MixedIncrements(), rows)],
                {**dict.fromkeys(absent, 0.0), **fixed},
                _hints.for_francis(guess, reference, variant.terms),
            )
            return optimum.without(set(absent) - set(fixed))
        aged = [] if self.otoliths is None else [_sample(AgedLengths(), self.otoliths)]
        return _optimum(
            RandomAsymptoteSpec(extent, _hints.rounding_of(rows), bool(aged)),
            [_sample(BothLengths(), rows), *aged],
            fixed,
            _hints.for_random_asymptote(guess, rows, self.otoliths),
        )

    def _fit(self, variant: _Variant, reference: np.ndarray, fixed: Values) -> Fit:
        optimum = self._solve(variant, reference, fixed)
        optimum.arguments = self.arguments
        settings: dict[str, Any] = {"fixed": dict(fixed)}
        if variant.model == "francis":
            settings |= {"reference": reference.tolist(), "terms": list(variant.terms)}
        statistics = likelihood_statistics(optimum.log_likelihood, optimum.k, optimum.n)
        found = optimum.fit(
            variant.name,
            [*concerns(optimum, self.rows), *self.remarks],
            statistics=statistics,
            settings=settings,
            group=self.label,
        )
        if variant.model == RANDOM_ASYMPTOTE:
            density = np.asarray(given_release(found.model, self.rows).log_density)
            statistics["log_likelihood_given_release"] = float(density.sum())
        return found

    def fits(
        self, variants: Sequence[_Variant], reference: np.ndarray, fixed: Values
    ) -> Sequence[Fit]:
        """Fit and rank the models, and check the rows under the one that is preferred."""
        fits = ranked([self._fit(variant, reference, fixed) for variant in variants])
        if (best := preferred(fits)).status == "not-converged":
            return fits
        source = self.arguments.source

        def refit(dropped: Dropped) -> list[Optimum]:
            rows = _with_outlier_range(
                select(self.rows, np.delete(np.arange(len(source)), dropped[0]))
            )
            variant = variants[fits.index(best)]
            return [dataclasses.replace(self, rows=rows)._solve(variant, reference, fixed)]

        far = far_rows(np.abs(residuals(best)[: len(source)]) > far_score(len(source)))
        check = RowCheck(best.name, refit, ANSWERS)
        found = check.concerns({0: GroupRows(kept_optimum(best), source, far)}).get(0)
        return with_doubt_of_ranking([with_outliers(fit, found) for fit in fits])


def _with_outlier_range(rows: Returns) -> Returns:
    return rows._replace(outlier_range=np.full(len(rows.growth), np.ptp(rows.growth)))


def _group(
    label: str | None, every: Returns, own: np.ndarray, otoliths: Otoliths | None
) -> _TagGroup:
    missing = every.recaptured[own] == 0
    rows = select(every, own[~missing])
    if np.count_nonzero(rows.liberty) < 3 or np.ptp(rows.growth) == 0:
        where = "" if label is None else f" in the group {label}"
        raise InputError(
            f"Growth cannot be fitted{where}: it needs at least 3 fish that were at liberty for "
            "some time, and that did not all grow by the same amount."
        )
    remarks = [not_recaptured(missing.sum())] * bool(missing.any())
    if np.median(rows.growth[rows.liberty > 0]) < 0:
        remarks.append(shrinking())
    columns = dict(zip(("released", "recaptured", "liberty"), every, strict=False))
    columns["recaptured"] = np.where(every.recaptured > 0, every.recaptured, np.nan)
    kind = TagReturns if otoliths is None else WithOtoliths
    arguments = kind(own[~missing], len(every.released), columns, label is not None)
    return _TagGroup(label, _with_outlier_range(rows), arguments, otoliths, remarks)


def _models(models: Sequence[str] | None, aged: bool, fixed: Values) -> list[str]:
    if models is None:
        check_names(fixed, list(dict.fromkeys(itertools.chain(*_PARAMETERS.values()))))
        able = [name for name, own in _PARAMETERS.items() if set(fixed) <= set(own)]
        models = [RANDOM_ASYMPTOTE] if aged else able or list(_PARAMETERS)
    models = choices("model", models, _PARAMETERS)
    if aged and set(models) != {RANDOM_ASYMPTOTE}:
        raise InputError(
            "Otoliths need the random-asymptote model. The others describe growth from a length, "
            "and their Linf and K are not those of length at age."
        )
    return models


def _term_sets(terms: Collection[str] | None, seasonal: bool, timed: bool) -> list[tuple[str, ...]]:
    """List the sets of Francis' terms. `timed` says whether times at liberty can show a bias."""
    offered = [term for term in TERMS if seasonal or term != "season"]
    if terms is None:
        offered = [term for term in offered if timed or term != "bias"]
        return [c for n in range(len(offered) + 1) for c in itertools.combinations(offered, n)]
    for term in [terms] if isinstance(terms, str) else terms:
        check_choice("term", term, TERMS)
        if term not in offered:
            raise InputError("A season needs the dates of release, or its times in years.")
    return [tuple(term for term in TERMS if term in terms)]


@in_float64("fitting growth to recaptures")
def compare(
    released: ArrayLike,
    recaptured: ArrayLike,
    liberty: ArrayLike,
    *,
    start: Any = None,
    models: Sequence[str] | None = None,
    terms: Collection[str] | None = None,
    reference: Sequence[float] | None = None,
    otoliths: Sequence[Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    by: Labels = None,
) -> list[Fit]:
    """Fit several models, to each group of `by`. The other arguments are `fit`'s.

    Fabens' and Francis' likelihoods are of the growth given the length at release, and get AICc
    weights. The random asymptote's is of both lengths, so its AICc does not compare with theirs.
    `fitting.preferred` takes it if the asymptotes clearly differ, and it predicts the lengths at
    recapture as well as the others do, or better if it contradicts them.

    Args:
        models: By default all that suit the other arguments.
        terms: By default Francis' model is fitted with every combination that the data allow.
        otoliths: With `by`, they are (age, length, group).
        by: The label of each fish's group, with the shape (fish,).

    Returns:
        The fits, group by group. Their statistics gain "weight", from AICc within the group.
    """
    every = read_returns(released, recaptured, liberty, start)
    held = fixed_values(fixed)
    members = group_rows(by, len(every.released))
    aged = read_otoliths(otoliths, members)
    groups = [_group(label, every, rows, aged[label]) for label, rows in members.items()]
    lengths = reference_lengths(reference, every)
    in_years = np.median(every.liberty[every.recaptured > 0]) <= _LONGEST_IN_YEARS
    # Releases and recaptures that all fall on one day of the year say nothing of a season.
    spread = np.abs(np.sin(math.pi * every.liberty)).max() > 0.1
    seasonal = start is not None and (are_dates(start) or in_years) and spread
    timed = all(can_show_bias(group.rows) for group in groups)
    variants = [
        _Variant(name, own)
        for name in _models(models, otoliths is not None, held)
        for own in (_term_sets(terms, seasonal, timed) if name == "francis" else [()])
    ]
    fits: list[Fit] = []
    with progress_bar("Fitting", len(groups), None) as show:
        for done, group in enumerate(groups, 1):
            fits += group.fits(variants, lengths, held)
            show(done)
    return fits


def fit(
    released: ArrayLike,
    recaptured: ArrayLike,
    liberty: ArrayLike,
    *,
    start: Any = None,
    model: str | None = None,
    terms: Collection[str] = (),
    reference: Sequence[float] | None = None,
    otoliths: Sequence[Any] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Fit:
    """Fit growth to tag returns by maximum likelihood. No starting values are needed.

    Fish may shrink, or come back on the day of release. One whose length at recapture is NaN is
    left out, and counted in the warnings. They also name any outlying rows.

    Args:
        released, recaptured: The two lengths of each fish, in any unit, with the shape (fish,).
        liberty: The time between them. Rates are per unit of it; time spans are read as years.
        start: The date of each release, or its time in years, for a season.
        model: "fabens", "francis" or "random-asymptote". By default Francis', or with otoliths
            the random asymptote.
        terms: What Francis' model has besides s and nu: any of "bias", "outliers" and "season".
        reference: Francis' two lengths. By default they span the middle 80% of the lengths.
        otoliths: The (age, length) of other fish, which share the curve and give it a t0.
        fixed: Values to hold, by name. Francis' model can hold "Linf" and "K" too.

    Returns:
        A `fitting.Fit`, whose `model` is a `Fabens`, a `Francis` or a `RandomAsymptote`.
    """
    name = model or ("francis" if otoliths is None else RANDOM_ASYMPTOTE)
    (found,) = compare(
        released,
        recaptured,
        liberty,
        start=start,
        models=[name],
        terms=terms,
        reference=reference,
        otoliths=otoliths,
        fixed=fixed,
    )
    return without_akaike_weights(found)
