"""The same model and data again, with parameters fixed or tied to covariates."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ayujax._base._checks import labels_of, observations
from ayujax._base._columns import holds_numbers, kind_of_time
from ayujax._base._errors import InputError
from ayujax._base._types import Json
from ayujax._jax._precision import in_float64
from ayujax.fitting._likelihood._sample import columns_of
from ayujax.fitting._parameters._links import plain_box
from ayujax.fitting._parameters._modules import Fixed, fixed_values
from ayujax.fitting._parameters._spec import Values
from ayujax.fitting._result import _status
from ayujax.fitting._result._fit import Fit, M, carried_over, kept_settings
from ayujax.fitting._result._optimum import Optimum, optima, optimum_of
from ayujax.fitting._solve._joint import Columns, JointProblem, Term, slope_terms
from ayujax.fitting._solve._objective import CENTRE
from ayujax.fitting._solve._search import check_names, plain_search, search_around

Covariates = Mapping[str, Mapping[str, Any]]
_STARTS = 12


def start_of(optimum: Optimum, joint: JointProblem) -> Values:
    """Return the values of the terms that give the fitted model."""
    plain = {**optimum.values, **joint.spec.start(optimum.values)}
    names = [parameter.name for parameter in joint.plain_parameters]
    levels = {t.parameter.name: plain[names[t.acts_on]] for t in joint.terms if not t.is_slope}
    return (
        {name: optimum.values.get(name, 0) for name in joint.estimated()}
        | plain
        | levels
        | {name: value for name, value in optimum.values.items() if name.endswith(CENTRE)}
    )


def as_joint(
    optimum: Optimum, names: Sequence[str] = (), more: Sequence[Columns] = ()
) -> JointProblem:
    """Rewrite any fit as a joint problem, with `names` among its parameters and `more` columns."""
    problem = optimum.problem
    if isinstance(problem, JointProblem) and not more:
        return problem
    known = problem.columns if isinstance(problem, JointProblem) else [{}] * len(problem.samples)
    columns = [{**a, **b} for a, b in zip(known, more or known, strict=True)]
    if isinstance(problem, JointProblem):
        joint = JointProblem.of(problem.spec, problem.samples, problem.fixed, columns)
        return dataclasses.replace(joint, terms=problem.terms, focus=problem.focus)
    spec = problem.spec.using([*names, *problem.fixed])
    return JointProblem.of(spec, problem.samples, problem.fixed, columns)


def check_separable(whole: JointProblem, pieces: JointProblem, start: Values) -> None:
    """Refuse a likelihood that changes when its rows are cut into pieces, as a time series does."""
    losses = []
    for joint in (whole, pieces):
        _, x = plain_box(joint.parameters, start, joint.held(), 1)
        losses.append(joint.loss(x, np.zeros(1, np.intp)).item())
    if not abs(losses[0] - losses[1]) <= 1e-2 + 1e-4 * abs(losses[0]):
        raise InputError(
            "The log-likelihood of a row depends on other rows, so the rows cannot have "
            "parameters of their own. Write the groups or covariates into the model instead."
        )


def _column(name: str, values: Any) -> np.ndarray:
    """Read a covariate as numbers if all of its values are, and otherwise as labels."""
    is_factor = str(getattr(values, "dtype", "")) == "category"
    if not is_factor and (holds_numbers(values) or kind_of_time(values)):
        column = observations(name, values)  # which says how to convert dates and durations
    else:
        column = labels_of(name, values)
    if len(np.unique(column)) < 2:
        raise InputError(
            f"The covariate {name} is the same in every row, so it can explain nothing."
        )
    return column


def _with_covariates(optimum: Optimum, fixed: Values, covariates: Covariates) -> JointProblem:
    problem = optimum.problem
    given: dict[str, np.ndarray] = {}
    for name, named in covariates.items():
        if not isinstance(named, Mapping):
            raise InputError(
                f'Name each covariate, as in covariates={{"{name}": {{"temperature": x}}}}.'
            )
        for label, values in named.items():
            column = _column(label, values)
            if not np.array_equal(given.setdefault(label, column), column):
                raise InputError(f"Two different covariates are named {label!r}.")
    by_sample = {label: columns_of(problem.samples, label, c) for label, c in given.items()}
    columns = [{label: c[i] for label, c in by_sample.items()} for i in range(len(problem.samples))]
    spec = problem.spec.using([*covariates, *fixed])
    joint = JointProblem.of(spec, problem.samples, fixed, columns)
    check_separable(JointProblem.of(spec, problem.samples, fixed), joint, start_of(optimum, joint))
    check_names(covariates, [p.name for p in joint.parameters if p.name not in joint.held()])
    terms: list[Term] = []
    for term in joint.terms:
        parameter = term.parameter
        labels = covariates.get(parameter.name, ())
        slopes = [t for c in labels for t in slope_terms(parameter, term.acts_on, c, given[c])]
        if any(slope.level is None for slope in slopes):  # its value at the mean covariates
            term = term._replace(parameter=parameter._replace(name=parameter.name + CENTRE))
        terms += [term, *slopes]
    check_names(fixed, [term.parameter.name for term in terms])
    return joint.with_terms(terms)


def _unmoved(optimum: Optimum) -> list[str]:
    """Name the quantities at the mean covariates that are the same wherever the covariates are."""
    value = optimum.values
    return [
        name + CENTRE
        for name in optimum.errors
        if name + CENTRE in optimum.errors
        and np.isclose(value[name + CENTRE], value[name], rtol=1e-12, atol=0, equal_nan=True)
    ]


def covariate_settings(optimum: Optimum, covariates: Covariates) -> Json:
    """Return the settings that name a fit's covariates, and their typical values."""
    settings: Json = {"covariates": {name: list(c) for name, c in covariates.items()}}
    if isinstance(problem := optimum.searched.problem, JointProblem):
        columns = problem.columns[0].items()
        settings["typical_covariates"] = {
            name: problem.means[name] if name in problem.means else min(column.tolist())
            for name, column in columns
        }
    return settings


def refitted(optimum: Optimum, fixed: Mapping[str, float], covariates: Covariates) -> Optimum:
    problem = optimum.problem
    if isinstance(problem, JointProblem):
        raise InputError(
            "Refit the original fit, with all the fixed values and covariates at once."
        )
    if taken := sorted(fixed.keys() & problem.spec.held().keys()):
        raise InputError(
            f"This fit already holds {', '.join(taken)}. Fit the data again to change that."
        )
    held = {**problem.fixed, **{name: float(value) for name, value in fixed.items()}}
    if covariates:
        joint = _with_covariates(optimum, held, covariates)
        searched = search_around(joint, joint.parameters, start_of(optimum, joint), _STARTS)
    else:
        start = {**optimum.values, **problem.spec.using(held).start(optimum.values)}
        searched = plain_search(problem.spec, problem.samples, held, start, _STARTS)
    (found,) = optima(searched)
    if not np.isfinite(found.log_likelihood):
        raise InputError(f"These data are impossible with the fixed values {held}. Change them.")
    found.clusters, found.arguments = optimum.clusters, optimum.arguments
    return found.without(_unmoved(found)) if covariates else found


@in_float64("fitting the model again")
def refit(
    fit: Fit[M], *, fixed: Fixed | None = None, covariates: Covariates | None = None
) -> Fit[M]:
    """Fit the same model to the same data, with parameters held or set by covariates.

    Any fit by likelihood will do, and the result has every tool. Its parameters and `model` are
    those where every covariate is 0, or has its first label; `model_at` gives the model elsewhere.
    A quantity that a numeric covariate moves is also derived at the covariates' means, under a name
    such as "K_centre".

    Args:
        fit: The fit whose model and data to use.
        fixed: Values to hold, besides those that the fit already held. A name alone holds a
            parameter at its estimate.
        covariates: By parameter, named columns with a value for each row of the data, as in
            `{"K": {"temperature": celsius}}`. A number gets the slope "K:temperature", and each
            label but the first a difference such as "K:sex=M". They act on the logarithm of a
            positive parameter.

    Returns:
        The new fit. The first is unchanged.
    """
    optimum = optimum_of(fit)
    found = refitted(optimum, fixed_values(fixed, optimum.values), covariates or {})
    held = {name: float(value) for name, value in found.searched.problem.fixed.items()}
    settings = {**kept_settings(fit), "fixed": held}
    settings |= covariate_settings(found, covariates or {})
    concerns = [*_status.concerns(found), *carried_over(fit, "before-refit")]
    return found.fit(fit.name, concerns, n=fit.n, group=fit.group, settings=settings)
