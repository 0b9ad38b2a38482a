"""Fitting growth curves to size-at-age data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import group_numbers
from ayujax._errors import InputError, check_choice, unknown
from ayujax._runtime import in_float64, on_cores
from ayujax._types import Labels
from ayujax.fitting._fit import Concern, Fit
from ayujax.fitting._modules import Bounds
from ayujax.fitting._optimum import Optimum, optima
from ayujax.fitting._sample import Sample
from ayujax.fitting._statistics import (
    alone,
    group_by_group,
    likelihood_statistics,
    small_sample_penalty,
)
from ayujax.growth._curve import GrowthCurve
from ayujax.growth._diagnosis import concerns
from ayujax.growth._model import Model
from ayujax.growth._observation import Rows, Sizes, read_rows

Kind = Literal["mass", "length"]
Error = Literal["lognormal", "normal"]

_COMMON = ("linear", "von-bertalanffy", "gompertz", "logistic", "richards")
DEFAULT_MODELS = {"length": _COMMON, "mass": (*_COMMON, "parks", "putter")}


def _statistics(
    optimum: Optimum, classes: Rows, sizes: Sizes, fixed_sigma: bool
) -> dict[str, float]:
    n = optimum.n
    ages = len(classes.age)
    sigma = optimum.values["sigma"]
    squares = n * sigma**2
    spare = optimum.spare
    if fixed_sigma:  # the sum of squares is what the likelihood has beyond its constants
        constant = (
            math.log(2 * math.pi * sigma**2) + 2 * sizes.log * classes.freedom @ classes.value / n
        )
        squares = -(2 * optimum.log_likelihood + n * constant) * sigma**2
    else:
        sigma = math.sqrt(squares / spare) if spare > 0 else math.nan
    lfss = max(float(squares - classes.squares.sum()), 0.0)
    paic = ages * math.log(max(lfss, 1e-300) / classes.fish.sum())
    return {
        "lfss": lfss,
        **likelihood_statistics(optimum.log_likelihood, optimum.k, n),
        "paic": paic + small_sample_penalty(optimum.k, ages),
        "sigma": sigma,
        "ages": ages,
    }


def result(
    model: Model, optimum: Optimum, group: str | None, remarks: Sequence[Concern] = ()
) -> Fit[GrowthCurve]:
    (sample,) = optimum.solution.surface.samples
    sizes: Any = sample.observation
    real = sample.table.copies[optimum.group] > 0
    classes = Rows(*(column[optimum.group, real] for column in sample.table.rows))
    fixed = {name: float(np.take(v, optimum.group, mode="wrap")) for name, v in model.fixed.items()}
    settings = {"kind": model.kind, "error": "lognormal" if sizes.log else "normal", "fixed": fixed}
    if fixed.get("t0") == 0 and "L0" in optimum.errors:
        optimum.errors["L0"] = 0
    return optimum.fit(
        model.name,
        [*concerns(model, optimum, classes, sizes.log), *remarks],
        statistics=_statistics(optimum, classes, sizes, "sigma" in fixed),
        settings=settings | ({"ignored": list(model.ignored)} if model.ignored else {}),
        n=round(classes.fish.sum()),
        group=group,
    )


def _optima(model: Model, sample: Sample, has_rivals: bool) -> tuple[Model, list[Optimum]]:
    solution = model.solve(sample)
    if np.isfinite(solution.best.loss).all():
        return model, optima(solution)
    if model.fixed and has_rivals:
        return _optima(
            dataclasses.replace(model, fixed={}, ignored=(*model.ignored, *model.fixed)),
            sample,
            False,
        )
    values = {name: float(value) for name, value in model.fixed.items()}
    which = f"with the fixed values {values}" if values else "near the starting values"
    raise InputError(
        f"No {model.name} curve {which} gives a positive, finite size, and a finite gradient, at "
        "every age. Change them."
    )


def _models(
    names: Sequence[Any], kind: str, fixed: Mapping[str, float], bounds: Bounds
) -> list[Model]:
    if isinstance(names, str | GrowthCurve) or not names:
        raise InputError("models must be a list of one or more model names or curves.")
    distinct = {name if isinstance(name, str) else id(name): name for name in names}.values()
    models = [Model.of(name, kind, fixed) for name in distinct]
    fixable = dict.fromkeys(name for model in models for name in model.fixable)
    for name in (*fixed, *bounds):
        if all(
            name in model.ignored if name in fixed else name not in model.fixable
            for model in models
        ):
            listed = " or ".join(model.name for model in models)
            raise unknown(f"free parameter of {listed} ({kind}) named", name, fixable)
    own = ({name: ends for name, ends in bounds.items() if name in m.fixable} for m in models)
    return [Model.of(name, kind, fixed, limits) for name, limits in zip(distinct, own, strict=True)]


def sample_of(rows: Rows, by: Labels, log: bool) -> tuple[Sequence[str | None], Sample]:
    labels, owner = group_numbers(by, len(rows.age))
    sample = Sample(Sizes(log), rows, owner)
    if (single := np.count_nonzero(sample.table.copies, axis=1) < 2).any():
        group = labels[single.argmax()]
        where = "The fish" if group is None else f"The fish of group {group!r}"
        raise InputError(f"{where} are all of one age. A growth curve needs at least two ages.")
    return labels, sample


@in_float64
def compare(
    age: ArrayLike,
    size: ArrayLike,
    *,
    models: Sequence[str | GrowthCurve] | None = None,
    by: Labels = None,
    kind: Kind = "mass",
    error: Error | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    count: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    geometric: bool = False,
) -> list[Fit[GrowthCurve]]:
    """Fit several models, to each group of `by`, in one batch. The other arguments are `fit`'s.

    Fits come group by group, in the order of `models`. Their statistics gain "weight" (from
    AICc) and "pprob" (from PAIC) within the group; both are NaN for a fit that cannot be ranked.
    A model that cannot hold a fixed value says so, and is not ranked.
    """
    check_choice("kind of size", kind, DEFAULT_MODELS)
    error = error or ("lognormal" if kind == "mass" else "normal")
    check_choice("error model", error, ("lognormal", "normal"))
    chosen = _models(
        DEFAULT_MODELS[kind] if models is None else models, kind, fixed or {}, bounds or {}
    )
    log = error == "lognormal"
    labels, sample = sample_of(
        read_rows(age, size, count, sd, log=log, geometric=geometric), by, log
    )
    remarks = []
    if count is not None and sd is None:
        means = " The curve follows the means as given." if log and not geometric else ""
        remarks = [Concern("ok", f"Without sd, standard errors rest on lack of fit alone.{means}")]

    def fits_of(model: Model) -> list[Fit[GrowthCurve]]:
        model, found = _optima(model, sample, len(chosen) > 1)
        return [result(model, *pair, remarks) for pair in zip(found, labels, strict=True)]

    return group_by_group(
        list(on_cores(fits_of, chosen) if len(chosen) > 1 else map(fits_of, chosen))
    )


def fit(
    age: ArrayLike,
    size: ArrayLike,
    *,
    model: str | GrowthCurve = "von-bertalanffy",
    kind: Kind = "mass",
    error: Error | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    count: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    geometric: bool = False,
) -> Fit[GrowthCurve]:
    """Fit a growth curve by maximum likelihood. A named model needs no starting values.

    Args:
        age: The age of each fish, or of each age class.
        size: Its mass or length, in any unit.
        model: One of `MODELS` (the Pütter family), "somers", "schnute", or a `GrowthCurve` of your
            own, around which the search starts.
        kind: Lengths fitted by "von-bertalanffy", "gompertz", "logistic" or "richards" come back
            as Linf, K and t0 or ti. The rest of the Pütter family comes back as a, b, p, q and m0,
            the size at the youngest age.
        error: By default lognormal for masses and normal for lengths.
        fixed: Values to hold, such as `{"t0": 0}`. Besides the parameters, you can fix "sigma",
            "L0", "asymptote" and "d" (b − a, which is 1/3 for "parks" unless you say otherwise).
        bounds: (lower, upper) by name, with None for no limit, as in `{"C": (0, 1)}`. They are
            for curves that come back in their own parameters.
        count: For age-class summaries, the number of fish behind each mean in `size`.
        sd: Their standard deviations.
        geometric: Whether the summaries are geometric means, with `sd` that of ln size. Those
            give exactly the raw-data fit; arithmetic ones are converted assuming lognormality.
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
    )
    return alone(only)
