"""Fitting growth curves to size-at-age data."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._errors import InputError, check_choice
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax.fitting._inference._refit import Covariates
from ayujax.fitting._parameters._modules import Bounds, Fixed, fixed_values, leaves_of
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._outlying import with_lines
from ayujax.fitting._result._statistics import without_akaike_weights
from ayujax.growth._ageing import Ageing
from ayujax.growth._compare import Comparison, models_of
from ayujax.growth._describe._diagnosis import means_without_sd
from ayujax.growth._likelihood._normal import NormalSizes
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._plus_group import at_effective_age
from ayujax.growth._prepare._data import SamplingDesign, SummaryColumns, sample_of
from ayujax.growth._solve._search import Candidate

Kind = Literal["mass", "length"]
Error = Literal["lognormal", "normal", "student", "log-student"]
Spread = Literal["constant", "cv", "linear"]

_COMMON = ("linear", "von-bertalanffy", "gompertz", "logistic", "richards")
DEFAULT_MODELS = {"length": _COMMON, "mass": (*_COMMON, "parks", "putter")}


def _default_models(
    kind: str, covariates: Covariates, fixed_errors: Sequence[str]
) -> Sequence[str]:
    """Name the usual models that have every parameter which was given a covariate."""
    wanted = covariates.keys() - set(fixed_errors)
    usual = (Candidate.of(name, kind, {}) for name in DEFAULT_MODELS[kind])
    return [model.name for model in usual if wanted <= set(model.fixable)] or ["von-bertalanffy"]


def _fixed_values(fixed: Fixed | None, models: Sequence[object] | None) -> dict[str, float]:
    """Return the values to hold. A name alone holds a user's parameter at its starting value."""
    if isinstance(fixed, Mapping):
        return dict(fixed)
    listed = models if isinstance(models, Sequence) else ()
    curves = [model for model in listed if isinstance(model, GrowthCurve)]
    if len(curves) != 1 or not fixed:
        return fixed_values(fixed)
    names = [fixed] if isinstance(fixed, str) else fixed
    return {
        name: value
        for leaf in leaves_of(curves[0], {}, fixed)
        for name, value, *named in zip(
            leaf.names, leaf.value.flat, *(leaf.entries(asked).flat for asked in names), strict=True
        )
        if any(named)
    }


def _check_columns(covariates: Covariates, lines: Any, rows: int) -> None:
    columns = [] if lines is None else [("lines", lines)]
    for name, named in covariates.items():
        if not isinstance(named, Mapping):
            raise InputError(
                f'Name each covariate, as in covariates={{"{name}": {{"temperature": x}}}}.'
            )
        columns += named.items()
    for name, column in columns:
        if np.shape(column) != (rows,):
            raise InputError(f"{name} must hold one value for each of the {rows:,} rows.")


@in_float64("fitting growth curves")
def compare(
    age: ArrayLike | None,
    size: ArrayLike,
    *,
    models: Sequence[str | GrowthCurve] | None = None,
    by: Labels = None,
    kind: Kind = "mass",
    error: Error | None = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    count: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    geometric: bool = False,
    spread: Spread = "constant",
    tally: ArrayLike | None = None,
    smallest: ArrayLike | None = None,
    largest: ArrayLike | None = None,
    selection: tuple[float, float] | None = None,
    stratified: ArrayLike | None = None,
    covariates: Covariates | None = None,
    reads: ArrayLike | None = None,
    ageing_cv: float | None = None,
    lines: ArrayLike | None = None,
    unsexed: Labels = None,
    plus_group: bool = False,
) -> list[Fit[GrowthCurve]]:
    """Fit several curves to each group of fish, in one batch.

    A model that cannot hold a fixed value says so, and is not ranked.

    Args:
        models: Names or curves, as `fit` takes one. By default they are the usual five for length
            and seven for mass.
        by: The label of each row's group, with the shape (rows,). Each group is fitted apart.
        unsexed: A label of `by`, or several, whose fish join every other group. Use it for young
            that cannot be sexed yet. None among them stands for a missing label.

    The other arguments are those of `fit`.

    Returns:
        The fits, group by group, in the order of `models`. Their statistics gain "weight" (from
        AICc) and "pprob" (from PAIC) within the group, which are NaN for a fit that cannot be
        ranked. `fitting.preferred` picks the best fit of a group.
    """
    check_choice("kind of size", kind, DEFAULT_MODELS)
    sampling = SamplingDesign(
        kind, error, spread, smallest, largest, selection, stratified, plus_group
    )
    summaries = SummaryColumns(count, sd, geometric)
    ageing = Ageing.of(age, reads, ageing_cv, plus_group)
    groups, sample = sample_of(ageing.age, size, sampling, by, summaries, tally, unsexed)
    if plus_group:
        groups, sample = at_effective_age(groups, sample, kind)
    fixed = _fixed_values(fixed, models) | ageing.fixed
    sample = ageing.applied_to(sample, groups, "ageing_cv" in fixed)
    _check_columns(covariates or {}, lines, np.size(size))
    sizes = cast(NormalSizes, sample.likelihood)
    own = [name for name in sizes.names if name in fixed and not sizes.is_least_squares]
    fixed_errors = {name: float(fixed.pop(name)) for name in own}
    if "sigma" in fixed and "sigma" not in sizes.names:
        raise InputError(f"This spread has no sigma. Fix {' or '.join(sizes.names)} instead.")
    if models is None:
        models = _default_models(kind, covariates or {}, sizes.names)
    remarks = []
    if count is not None and sd is None:
        remarks = [means_without_sd(sampling.log and not geometric)]
    chosen = models_of(models, kind, fixed, bounds or {})
    fits = Comparison(
        chosen, sampling, groups, sample, fixed_errors, covariates or {}, remarks
    ).fits()
    numbered = None if lines is None else np.asarray(lines, int)
    return fits if numbered is None else [with_lines(fit, numbered) for fit in fits]


def fit(
    age: ArrayLike | None,
    size: ArrayLike,
    *,
    model: str | GrowthCurve = "von-bertalanffy",
    kind: Kind = "mass",
    error: Error | None = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    count: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    geometric: bool = False,
    spread: Spread = "constant",
    tally: ArrayLike | None = None,
    smallest: ArrayLike | None = None,
    largest: ArrayLike | None = None,
    selection: tuple[float, float] | None = None,
    stratified: ArrayLike | None = None,
    covariates: Covariates | None = None,
    reads: ArrayLike | None = None,
    ageing_cv: float | None = None,
    lines: ArrayLike | None = None,
    plus_group: bool = False,
) -> Fit[GrowthCurve]:
    """Fit a growth curve by maximum likelihood. A named model needs no starting values.

    The options for the way of sampling all combine. The fit checks its assumptions, and warns of
    outliers, a changing spread, lack of fit, quotas and missing young. It drops nothing.

    Args:
        age: The age of each fish or age class, with the shape (rows,). Rates are per unit of it.
        size: The mass or length in each row, in any unit, which fitted sizes then have too.
        model: One of `MODELS` (the Pütter family), "somers", "schnute", or a `GrowthCurve` of your
            own, around which the search starts.
        kind: Lengths fitted by "von-bertalanffy", "gompertz", "logistic" or "richards" come back
            as Linf, K and t0 or ti. The rest of the Pütter family comes back as a, b, p, q and m0,
            the size at the youngest age.
        error: By default lognormal for masses and normal for lengths. "student" gives that default
            heavier tails, with fitted degrees of freedom "nu". "log-student" is in logarithms.
        fixed: Values to hold, such as `{"t0": 0}`. Besides the parameters, you can fix "sigma",
            "L0", "asymptote" and "d" (b − a, which is 1/3 for "parks" unless you say otherwise).
            With a curve of your own, a list of names holds those at their starting values.
        bounds: (lower, upper) by name, with None for no limit, as in `{"C": (0, 1)}`. They are
            for curves that come back in their own parameters.
        count: For age-class summaries, the number of fish behind each mean in `size`.
        sd: Their standard deviations.
        geometric: Whether the summaries are geometric means, with `sd` that of ln size. Those
            give exactly the raw-data fit; arithmetic ones are converted assuming lognormality.
        spread: "constant" ("sigma"), proportional to the curve ("cv"), or "linear" in it, from
            "sigma_small" at the smallest fish's size to "sigma_large" at the largest's.
        tally: The number of identical fish that each row stands for.
        smallest, largest: Size limits, for all rows or for each. NaN is no limit.
        selection: The sizes at which the gear keeps 50% and 95% of the fish, on a logistic curve.
        stratified: For ages taken by size bin, the bins' width or their edges. Rows whose age is
            NaN are the fish that were only measured.
        covariates: As in `fitting.refit`, such as `{"K": {"temperature": celsius}}`.
        reads: Several reads of each age, with the shape (fish, reads) and NaN for none. The fit
            then allows for their error, and estimates it as "ageing_cv". `age` may be None, or
            else stands as the one read of a fish that has no other.
        ageing_cv: In place of `reads`, the known error of `age` as a share of it, such as 0.1.
        lines: Each row's line in its file. Warnings then name those, and not indices.
        plus_group: Whether the oldest age also holds every older fish.

    Returns:
        A `fitting.Fit`, whose `model` is the fitted curve. Read its `status` and `warnings`.
    """
    (only,) = compare(
        age,
        size,
        models=[model],
        kind=kind,
        error=error,
        fixed=fixed,
        bounds=bounds,
        count=count,
        sd=sd,
        geometric=geometric,
        spread=spread,
        tally=tally,
        smallest=smallest,
        largest=largest,
        selection=selection,
        stratified=stratified,
        covariates=covariates,
        reads=reads,
        ageing_cv=ageing_cv,
        lines=lines,
        plus_group=plus_group,
    )
    return without_akaike_weights(only)
