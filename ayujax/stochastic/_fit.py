"""Fitting repeated weighings of tagged fish."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_numbers, group_rows, observations, parameter
from ayujax._base._columns import as_texts
from ayujax._base._errors import InputError, check_choice, choices
from ayujax._base._progress import progress_bar
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax._jax._threads import on_cores
from ayujax.fitting import preferred, residuals
from ayujax.fitting._inference._influence import Dropped, GroupRows, RowCheck
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import Extent, Values
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum, kept_optimum, optima
from ayujax.fitting._result._outlying import far_rows, far_score, with_outliers
from ayujax.fitting._result._rivals import with_disagreement
from ayujax.fitting._result._statistics import (
    likelihood_statistics,
    with_akaike_weights,
    without_akaike_weights,
)
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import search
from ayujax.stochastic._describe._accuracy import with_ties_flagged
from ayujax.stochastic._describe._diagnosis import concerns, with_flat_directions_held
from ayujax.stochastic._likelihood._weighings import FishRecords, NoisyHistories, sample_of
from ayujax.stochastic._models._growth import IndividualGrowth
from ayujax.stochastic._models._parameters import ENVIRONMENTS, LAWS, IndividualSpec
from ayujax.stochastic._solve._arguments import IndividualArguments
from ayujax.stochastic._solve._hints import IndividualSpace, box_of, starts
from ayujax.stochastic._solve._shared import FIRST_SPREAD, fit_shared_effects, times_of
from ayujax.tables._cells._years import column_of_years

Ages = Literal["auto", "known", "unknown"]
_DECISIVE = 10  # in AICc
_ANSWERS = "asymptote", "spread"


@dataclass(frozen=True)
class _Job:
    """One model to be fitted to one group of fish."""

    sample: Sample
    call: IndividualArguments
    group: str | None
    environment: str
    law: str
    unknown_ages: bool
    shared: bool
    fixed: Values

    @property
    def name(self) -> str:
        return self.environment if self.law == "lognormal" else f"{self.environment}+{self.law}"

    def _spec(self) -> IndividualSpec:
        fish = self.sample.rows
        age = (fish.ages - self.unknown_ages * fish.ages[:, :1])[fish.seen]
        mass = np.exp(fish.log_weights[fish.seen])
        ends = age.min(), age.max(), mass.min(), np.median(mass[age >= np.quantile(age, 0.9)])
        extent = Extent(*np.reshape(ends, (4, 1)))
        spec = IndividualSpec(self.environment, extent, self.law, self.unknown_ages)
        if not self.shared:
            return spec
        return dataclasses.replace(
            spec, times=times_of(fish)[None], shared=np.array([FIRST_SPREAD])
        )

    def fit(self, steady: Fit | None = None) -> Fit[IndividualGrowth]:
        """Fit the model. The search can start from `steady`, the simplest fit of the same fish."""
        fish = self.sample.rows
        spec = self._spec()
        box = box_of(spec, self.fixed)
        sample = (
            self.sample if self.environment == "none" else self.sample.seen_as(NoisyHistories())
        )
        problem = SeparateProblem(spec, (sample,), self.fixed, IndividualSpace(spec))
        guide = (
            kept_optimum(steady).point.x[0] if steady and steady.status != "not-converged" else None
        )
        points = starts(spec, fish, box, self.fixed.get("p", 3.0), guide)
        # A start that leads early may end on the plateau of a high `reveal`, so both run on.
        searched = search(problem, box, [points], keep=1 if guide is None else 2)
        if not np.isfinite(searched.best.loss).all():
            raise InputError(
                "The likelihood is not finite for these weighings. Check their ages and units."
            )
        shared = fit_shared_effects(searched) if self.shared else None
        (optimum,) = optima(with_flat_directions_held(shared.searched if shared else searched))
        log_likelihood = optimum.log_likelihood
        if shared:
            optimum = optimum.without(spec.effects)
            optimum.errors["shared"] = shared.error
            optimum.k -= len(spec.effects) - 1
            log_likelihood -= shared.laplace_correction
        born = -np.inf if self.unknown_ages else optimum.values["t0"]
        optimum.arguments = dataclasses.replace(self.call, born=born)
        statistics = likelihood_statistics(log_likelihood, optimum.k, optimum.n)
        ages = "unknown" if self.unknown_ages else "known"
        return optimum.fit(
            self.name,
            concerns(optimum, fish),
            statistics={**statistics, "fish": len(self.sample)},
            settings={"fixed": dict(self.fixed), "asymptote": self.law, "ages": ages},
            group=self.group,
        )


def _fits(jobs: Sequence[_Job]) -> list[Fit[IndividualGrowth]]:
    """Run the jobs. Each group's simplest model goes first, if asked for, and guides the others."""
    done: dict[tuple[str | None, str], Fit[IndividualGrowth]] = {}
    with progress_bar("Fitting", len(jobs), None) as show:
        for simplest in (True, False):
            batch = [job for job in jobs if (job.name == "none") == simplest]
            for fit in on_cores(lambda job: job.fit(done.get((job.group, "none"))), batch):
                done[fit.group, fit.name] = fit
                show(len(done))
    return [done[job.group, job.name] for job in jobs]


def _may_differ_in_age(fish: FishRecords) -> bool:
    """Say whether the times look like a clock, and the sizes converge as those of mixed ages do."""
    a_clock = not 0 < fish.ages.min() < 1000
    ends = fish.log_weights[fish.seen[:, 1]][:, [0, -1]]
    return a_clock and ends[:, 0].var() > 1.1 * ends[:, 1].var()


def _with_the_likelier_ages(jobs: Sequence[_Job], fits: list[Fit]) -> list[Fit]:
    """Give the simplest model unknown ages, if in that form it beats every model decisively."""
    simplest = [dataclasses.replace(job, unknown_ages=True) for job in jobs if job.name == "none"]
    if not any(_may_differ_in_age(job.sample.rows) for job in simplest):
        return fits
    unknown = {fit.group: fit for fit in _fits(simplest)}
    gain = sum(
        min(fit.statistics["aicc"] for fit in fits if fit.group == group) - other.statistics["aicc"]
        for group, other in unknown.items()
    )
    if not gain > _DECISIVE:
        return fits
    return [unknown[fit.group] if fit.name == "none" else fit for fit in fits]


def _naming_outliers(jobs: Sequence[_Job], rivals: list[Fit]) -> list[Fit]:
    """Name the records of one group that are outlying under its preferred model.

    A wrong record also misleads the prediction of the next, so only a fish's first is named.
    """
    best = preferred(rivals)
    if best.status == "not-converged":
        return rivals
    job = jobs[rivals.index(best)]
    fish, member, place = job.sample.rows, np.asarray(job.sample.member), job.sample.place

    def refit(dropped: Dropped) -> list[Optimum]:
        columns = member, fish.ages[member, place], np.exp(fish.log_weights[member, place])
        sample = sample_of(*(np.delete(column, dropped[0]) for column in columns))
        unknown = best.settings["ages"] == "unknown"
        return [kept_optimum(dataclasses.replace(job, sample=sample, unknown_ages=unknown).fit())]

    far = np.zeros(fish.seen.shape, bool)
    far[member, place] = np.abs(residuals(best)) > far_score(len(member))
    first = far_rows((far & (far.cumsum(axis=1) == 1))[member, place])
    rows = GroupRows(kept_optimum(best), job.call.source, first)
    found = RowCheck(best.name, refit, _ANSWERS).concerns({0: rows}).get(0)
    return [with_outliers(fit, found) for fit in rivals]


@in_float64("fitting individual growth")
def compare(
    fish: Labels,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    models: Sequence[str] = ENVIRONMENTS[:3],
    by: Labels = None,
    p: float | None = 3.0,
    measurement: float | None = None,
    asymptotes: Sequence[str] = LAWS[:1],
    ages: Ages = "auto",
    shared: bool = False,
) -> list[Fit[IndividualGrowth]]:
    """Fit each environment with each law of asymptotes, to each group of fish.

    If the error of an approximate likelihood could change the choice, the preferred fit says so.

    Args:
        fish, age, mass, p, measurement, ages, shared: As for `fit`.
        models: The names of the environments to try.
        by: The group of each row, such as its sex. Each group is fitted apart.
        asymptotes: The names of the laws to try.

    Returns:
        The fits, group by group. Their statistics gain "weight", from AICc within the group.
    """
    environments = choices("environment", models, ENVIRONMENTS)
    laws = choices("asymptote", asymptotes, LAWS)
    check_choice("kind of ages", ages, ("auto", "known", "unknown"))
    age = column_of_years("age", age)
    mass = observations("mass", mass, rows=len(age), above=0)
    group_numbers(fish, len(age), "fish")
    ids = as_texts(fish)
    fixed = {} if p is None else {"p": float(parameter("p", p, at_least=1))}
    if measurement is not None:
        fixed["measurement"] = float(parameter("measurement", measurement, at_least=1e-4))
    groups = group_rows(by, len(age))
    samples = {label: sample_of(ids[rows], age[rows], mass[rows]) for label, rows in groups.items()}
    columns = {"age": age, "mass": mass}
    calls = {
        label: IndividualArguments(
            rows, len(age), columns, member=np.asarray(samples[label].member), shared=shared
        )
        for label, rows in groups.items()
    }
    variants = list(itertools.product(environments, laws))
    jobs = [
        _Job(sample, calls[label], label, *variant, ages == "unknown", shared, fixed)
        for label, sample in samples.items()
        for variant in variants
    ]
    fits = _fits(jobs)
    if ages == "auto":
        fits = _with_the_likelier_ages(jobs, fits)
    checked = []
    for own in (slice(i, i + len(variants)) for i in range(0, len(fits), len(variants))):
        rivals = with_disagreement(with_akaike_weights(fits[own]), _ANSWERS[:1])
        checked += _naming_outliers(jobs[own], with_ties_flagged(rivals))
    return checked


def fit(
    fish: Labels,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    model: str = "none",
    p: float | None = 3.0,
    measurement: float | None = None,
    asymptote: str = "lognormal",
    ages: Ages = "auto",
    shared: bool = False,
) -> Fit[IndividualGrowth]:
    """Fit individual growth by maximum likelihood.

    Each fish may have its own ages, and any number of weighings. The parameters are those of
    `IndividualGrowth`, with "asymptote" its mean and "spread" the standard deviation of its log
    (for Gumbel's law, its CV).

    Args:
        fish: The tag of the fish in each row. It, `age` and `mass` have the shape (rows,).
        age: Ages, times on a shared clock, or dates. Dates and durations are read as years.
        mass: Weights, or with p = 1 lengths.
        model: The environment: "none", "brownian", "gamma-process" or "compound-poisson".
        p: The exponent, or None to fit it.
        measurement: The standard deviation of ln(recorded/true weight), or None to fit it.
        asymptote: Its law: "lognormal", "weibull", "gumbel" or "frechet".
        ages: "known" if all fish have one t0 on this clock. With "unknown", each one's age at its
            first weighing is lognormal. "auto" tries that in the simplest model, if the times are
            dates or start at 0, and takes it if AICc is lower by 10.
        shared: Whether all fish weighed at one time share a random effect on ln weight.

    Returns:
        A `Fit` whose model is an `IndividualGrowth`, in the units of `age` and `mass`.
    """
    (only,) = compare(
        fish,
        age,
        mass,
        models=[model],
        p=p,
        measurement=measurement,
        asymptotes=[asymptote],
        ages=ages,
        shared=shared,
    )
    return without_akaike_weights(only)
