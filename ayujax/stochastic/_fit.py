"""Fitting repeated weighings of tagged fish."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import group_numbers, group_rows, observations, parameter
from ayujax._errors import InputError, check_choice
from ayujax._progress import progress_bar
from ayujax._runtime import in_float64, on_cores
from ayujax._types import Labels
from ayujax.fitting._fit import Fit
from ayujax.fitting._form import Extent, Values
from ayujax.fitting._optimum import optima
from ayujax.fitting._sample import Sample
from ayujax.fitting._search import search
from ayujax.fitting._statistics import alone, likelihood_statistics, weighed
from ayujax.fitting._surface import Problem
from ayujax.stochastic._chart import IndividualChart, box_of, starts
from ayujax.stochastic._diagnosis import concerns
from ayujax.stochastic._form import ENVIRONMENTS, IndividualForm
from ayujax.stochastic._model import IndividualGrowth
from ayujax.stochastic._observation import sample_of


def _fit(
    sample: Sample, group: str | None, environment: str, fixed: Values
) -> Fit[IndividualGrowth]:
    fish = sample.rows
    age = fish.ages[fish.seen]
    mass = np.exp(fish.log_weights[fish.seen])
    ends = age.min(), age.max(), mass.min(), np.median(mass[age >= np.quantile(age, 0.9)])
    form = IndividualForm(environment, Extent(*np.reshape(ends, (4, 1))))
    box = box_of(environment, fixed)
    problem = Problem(form, (sample,), fixed, IndividualChart(form))
    solution = search(problem, box, [starts(form, fish, box, fixed.get("p", 3.0))], keep=1)
    if not np.isfinite(solution.best.loss).all():
        raise InputError(
            "The likelihood is not finite for these weighings. Check their ages and units."
        )
    (optimum,) = optima(solution)
    statistics = likelihood_statistics(optimum.log_likelihood, optimum.k, optimum.n)
    return optimum.fit(
        environment,
        concerns(optimum, fish),
        statistics={**statistics, "fish": len(sample)},
        settings={"fixed": dict(fixed)},
        group=group,
    )


@in_float64
def compare(
    fish: Labels,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    models: Sequence[str] = ENVIRONMENTS[:3],
    by: Labels = None,
    p: float | None = 3.0,
    measurement: float | None = None,
) -> list[Fit[IndividualGrowth]]:
    """Fit several environments, to each group of `by`. The other arguments are `fit`'s.

    Fits come group by group. Their statistics gain "weight", from AICc within the group.
    """
    if isinstance(models, str) or not models:
        raise InputError("models must be a list of one or more environments.")
    for name in models:
        check_choice("environment", name, ENVIRONMENTS)
    age = observations("age", age)
    mass = observations("mass", mass, rows=len(age), above=0)
    ids = np.asarray(fish, dtype=object)
    group_numbers(ids, len(age), "fish")
    fixed = {} if p is None else {"p": float(parameter("p", p, at_least=1))}
    if measurement is not None:
        fixed["measurement"] = float(parameter("measurement", measurement, at_least=1e-4))
    groups = group_rows(by, len(age))
    samples = {label: sample_of(ids[rows], age[rows], mass[rows]) for label, rows in groups.items()}
    names = list(dict.fromkeys(models))
    jobs = [(samples[label], label, name) for label in groups for name in names]
    fits = []
    with progress_bar("Fitting", len(jobs), None) as show:
        for found in on_cores(lambda job: _fit(*job, fixed), jobs):
            fits.append(found)
            show(len(fits))
    return [
        fit for i in range(0, len(fits), len(names)) for fit in weighed(fits[i : i + len(names)])
    ]


def fit(
    fish: Labels,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    model: str = "none",
    p: float | None = 3.0,
    measurement: float | None = None,
) -> Fit[IndividualGrowth]:
    """Fit individual growth with a lognormal asymptote, by maximum likelihood.

    Each fish may have its own ages, and any number of weighings. The parameters are those of
    `IndividualGrowth`, with "asymptote" its mean and "spread" the standard deviation of its log.

    Args:
        fish: The tag of the fish in each row.
        model: The environment: "none", "brownian", "gamma-process" or "compound-poisson".
        p: The exponent, or None to fit it.
        measurement: The standard deviation of ln(recorded/true weight), or None to fit it.
    """
    return alone(compare(fish, age, mass, models=[model], p=p, measurement=measurement)[0])
