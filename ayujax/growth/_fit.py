"""Fitting growth curves to size-at-age data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import group_rows
from ayujax._errors import InputError, check_choice, unknown
from ayujax._runtime import in_float64
from ayujax.fitting._fit import Concern, Fit, verdict
from ayujax.fitting._statistics import (
    alone,
    covariance_root,
    estimates,
    likelihood_statistics,
    normal_log_likelihood,
    small_sample_penalty,
    weighed,
)
from ayujax.growth._classes import AgeClasses, Rows, read_rows
from ayujax.growth._curve import GrowthCurve
from ayujax.growth._diagnosis import concerns
from ayujax.growth._inference import GrowthInference
from ayujax.growth._model import Model
from ayujax.growth._search import Optimum, Task, search

Kind = Literal["mass", "length"]
Error = Literal["lognormal", "normal"]

_COMMON = ("linear", "von-bertalanffy", "gompertz", "logistic", "richards")
DEFAULT_MODELS = {"length": _COMMON, "mass": (*_COMMON, "parks", "putter")}


def _statistics(classes: AgeClasses, lfss: float, free: int) -> dict[str, float]:
    squares, ages = lfss + classes.pure_error, len(classes.age)
    likelihood = normal_log_likelihood(squares, classes.freedom)
    if classes.log:  # the density of the sizes, not of their logarithms, so that errors compare
        likelihood -= classes.freedom * np.average(classes.mean, weights=classes.count)
    spare = classes.freedom - free
    return {
        "lfss": lfss,
        **likelihood_statistics(float(likelihood), free + 1, classes.freedom),
        "paic": ages * math.log(max(lfss, 1e-300) / classes.n)
        + small_sample_penalty(free + 1, ages),
        "sigma": math.sqrt(squares / spare) if spare > 0 else math.nan,
        "ages": ages,
    }


def result(
    task: Task, optimum: Optimum, remarks: Sequence[Concern] = (), rows: Rows | None = None
) -> Fit[GrowthCurve]:
    classes, model = task
    if not math.isfinite(optimum.loss):
        raise InputError(
            f"No {model.name} curve with the fixed values {dict(model.fixed)} gives a positive, "
            "finite size at every age. Change or free them."
        )
    unit = 1.0 if classes.log else classes.size.max() ** 2
    statistics = _statistics(classes, float(optimum.loss * unit), int(optimum.coordinates))
    variance = statistics["sigma"] ** 2 / unit
    moves = optimum.interior
    values = dict(optimum.values)
    if not 0 < values.get("inflection_size", 1) < math.inf:  # the warnings say why there is none
        values["inflection_age"] = values["inflection_size"] = math.nan
    exact = {**model.held, "age0": classes.age[0]} | (
        {"L0": 0} if model.held.get("t0") == 0 else {}
    )
    found = estimates(
        values,
        {name: gradient[moves] for name, gradient in optimum.gradients.items()},
        math.sqrt(variance) * covariance_root(optimum.curvature[np.ix_(moves, moves)] / 2),
        model.parameters,
        model.derived,
        exact,
    )
    curve = model.curve(optimum.values)
    return Fit(
        name=model.name,
        model=curve,
        n=classes.n,
        statistics=statistics,
        settings={
            "kind": model.kind,
            "error": "lognormal" if classes.log else "normal",
            "fixed": dict(model.fixed),
        },
        _inference=rows and GrowthInference(task, optimum, rows, statistics["sigma"]),
        **found,
        **verdict([*concerns(task, optimum, curve, found, variance), *remarks]),
    )


def _models(names: Sequence[str], kind: str, fixed: Mapping[str, float]) -> list[Model]:
    if isinstance(names, str) or not names:
        raise InputError("models must be a list of one or more model names.")
    models = [Model.of(name, kind, fixed) for name in dict.fromkeys(names)]
    fixable = dict.fromkeys(name for model in models for name in model.fixable)
    for name in fixed:
        if name not in fixable:
            raise unknown(f"free parameter of {' or '.join(names)} ({kind}) named", name, fixable)
    return models


def too_few_ages(group: str | None) -> InputError:
    where = "The fish" if group is None else f"The fish of group {group!r}"
    return InputError(f"{where} are all of one age. A growth curve needs at least two ages.")


@in_float64
def compare(
    age: ArrayLike,
    size: ArrayLike,
    *,
    models: Sequence[str] | None = None,
    by: Any = None,
    kind: Kind = "mass",
    error: Error | None = None,
    fixed: Mapping[str, float] | None = None,
    count: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    geometric: bool = False,
) -> list[Fit[GrowthCurve]]:
    """Fit several models, to each group of `by`, in one batch. The other arguments are `fit`'s.

    Fits come group by group, in the order of `models`. Their statistics gain "weight" (from
    AICc) and "pprob" (from PAIC) within the group; both are NaN for a fit that cannot be ranked.
    A fixed value applies to every model that has such a free parameter.
    """
    check_choice("kind of size", kind, DEFAULT_MODELS)
    error = error or ("lognormal" if kind == "mass" else "normal")
    check_choice("error model", error, ("lognormal", "normal"))
    chosen = _models(DEFAULT_MODELS[kind] if models is None else models, kind, fixed or {})
    log = error == "lognormal"
    rows = read_rows(age, size, count, sd, log=log, geometric=geometric)
    members = {label: rows.take(index) for label, index in group_rows(by, len(rows.age)).items()}
    groups = {label: AgeClasses.of(each, log) for label, each in members.items()}
    for label, classes in groups.items():
        if len(classes.age) < 2:
            raise too_few_ages(label)
    remarks = []
    if count is not None and sd is None:
        means = " The curve follows the means as given." if log and not geometric else ""
        remarks = [Concern("ok", f"Without sd, standard errors rest on lack of fit alone.{means}")]
    tasks = [Task(classes, model) for classes in groups.values() for model in chosen]
    data = [each for each in members.values() for _ in chosen]
    fits = [result(t, o, remarks, d) for t, o, d in zip(tasks, search(tasks), data, strict=True)]
    return [
        fit
        for i, label in enumerate(groups)
        for fit in weighed(fits[i * len(chosen) : (i + 1) * len(chosen)], label)
    ]


def fit(
    age: ArrayLike,
    size: ArrayLike,
    *,
    model: str = "von-bertalanffy",
    kind: Kind = "mass",
    error: Error | None = None,
    fixed: Mapping[str, float] | None = None,
    count: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    geometric: bool = False,
) -> Fit[GrowthCurve]:
    """Fit a growth curve by maximum likelihood. No starting values are needed.

    Args:
        age: The age of each fish, or of each age class.
        size: Its mass or length, in any unit.
        model: One of `MODELS`.
        kind: Lengths fitted by "von-bertalanffy", "gompertz", "logistic" or "richards" come back
            as Linf, K and t0 or ti. Everything else comes back as a, b, p, q and m0, the size at
            the youngest age.
        error: By default lognormal for masses and normal for lengths.
        fixed: Values to hold, such as `{"t0": 0}`. Besides the parameters, you can fix "L0",
            "asymptote" and "d" (b − a, which is 1/3 for "parks" unless you say otherwise).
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
        count=count,
        sd=sd,
        geometric=geometric,
    )
    return alone(only)
