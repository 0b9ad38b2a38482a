"""The papers' method: the spread from one survey, and the curve from the daily means."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import labels_of
from ayujax._base._errors import InputError
from ayujax._base._types import Column, Labels
from ayujax.fitting._likelihood._base import Likelihood
from ayujax.fitting._likelihood._design import Design
from ayujax.fitting._likelihood._sample import Sample, columns_of
from ayujax.fitting._parameters._spec import ModelSpec
from ayujax.fitting._result._estimation import Estimation
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._result._statistics import covariance_root
from ayujax.fitting._solve._resampling import Refits, refits_of, resampled
from ayujax.fitting._solve._search import SearchResult, search
from ayujax.spectrum._likelihood._days import (
    DayEffects,
    DayResiduals,
    effective_freedom,
    variance_ratios,
)
from ayujax.spectrum._likelihood._sampler import UNIT, redrawn
from ayujax.spectrum._likelihood._weighings import Weighings
from ayujax.spectrum._models._parameters import LogMoments
from ayujax.spectrum._prepare._rows import SizeSums
from ayujax.spectrum._solve._examine import analyse_days, table_moments
from ayujax.spectrum._solve._hints import EXTRA, LEVEL, SPREAD, CohortProblem, box_of, starts


class DailyMeans(Weighings):
    """Least squares on the daily means, written as a likelihood.

    Each date is weighted by its catch, or else counts once.
    """

    weighted_by_catch: bool = eqx.field(static=True)

    def weights(self, rows: SizeSums) -> Column:
        fish = rows.k * rows.fish
        if not self.weighted_by_catch:
            same = rows.time[..., None] == rows.time[..., None, :]
            fish = fish / (same * fish[..., None, :]).sum(axis=-1).clip(1)
        return fish / fish.sum(axis=-1, keepdims=True)

    def _precision(self, rows: SizeSums) -> Array:
        return self.weights(rows) * rows.k.sum() ** 3 / rows.total.sum() ** 2

    def density(self, predicted: LogMoments, rows: SizeSums) -> Array:
        return -self._precision(rows) * (jnp.exp(predicted.log_mean) - rows.mean) ** 2 / 2

    def information(
        self, predicted: LogMoments, slopes: LogMoments, rows: SizeSums
    ) -> Sequence[Array]:
        return [jnp.sqrt(self._precision(rows)) * jnp.exp(predicted.log_mean) * slopes.log_mean]


def survey_dates(data: SizeSums, date: ArrayLike | None) -> np.ndarray:
    """Return each group's survey date, which by default is its date with the most single fish."""
    single = data.k * (data.fish == 1) * (data.variance > 1e-12 * data.mean**2)
    if date is not None:
        single = single * (data.time == np.reshape(date, (-1, 1)))
    if (single.max(axis=1) < 3).any():
        when = "on one date" if date is None else "on the survey date"
        raise InputError(
            f"The papers' method needs at least 3 fish of differing weights, weighed singly "
            f"{when}. Name another survey date, or use the likelihood method."
        )
    return data.time[np.arange(len(single)), single.argmax(axis=1)]


def _surveyed(problem: CohortProblem) -> tuple[np.ndarray, np.ndarray]:
    """Return the group and row at which each table holds its survey."""
    data = problem.tables[0].rows
    place = np.argmax((data.time == problem.space.reference[:, None]) & (data.fish == 1), axis=1)
    return np.arange(len(data.k)), place


def solve(problem: CohortProblem) -> SearchResult:
    """Fit the curve to the daily means, with the level and spread held at the survey's values.

    In the result's box those two coordinates are free again, since they are estimates too.
    """
    data = problem.tables[0].rows
    survey = _surveyed(problem)
    free_noise = "sigma" not in problem.fixed
    observed = np.maximum(data.variance[survey] / data.mean[survey] ** 2, 1e-8)
    whole, box = (box_of(problem.spec, len(observed), free_noise) for _ in range(2))
    box.fix(LEVEL, np.log(data.mean[survey]))
    box.fix(SPREAD, np.log(observed))
    found = search(problem, box, [starts(problem.spec, data, box)], keep=1)
    points = found.best.points._replace(lower=whole.lower, upper=whole.upper)
    if problem.spec.curve == "jacobi":  # K gets only the variance that the noise does not explain
        both = np.exp(table_moments(problem, points)[0].log_cv2[survey])
        rest = (1 + observed) ** 2 / (1 + both) - 1
        if (rest <= 0).any():
            raise InputError(
                "The noise alone gives more spread than the survey shows. Prescribe a smaller "
                "sigma, or use the likelihood method."
            )
        points.x[:, SPREAD] = np.log(rest)
    return dataclasses.replace(found, box=whole, best=found.best._replace(points=points))


def errors(
    searched: SearchResult, days: DayResiduals, effects: DayEffects
) -> tuple[Design, np.ndarray]:
    """Return each group's covariance by the delta method, and the harvest paper's Err of (48).

    `days` and their `effects` give the variance of each daily mean, as a share of its square.
    """
    problem = cast(CohortProblem, searched.problem)
    points = searched.best.points
    data = problem.tables[0].rows
    own = analyse_days(problem, points, "gamma").days
    places = np.arange(len(data.k))[:, None], days.index
    weights, means = np.zeros((2, *data.k.shape))
    np.add.at(weights, places, cast(DailyMeans, problem.likelihood).weights(data))
    means[places] = np.exp(own.rows.centre)
    observed = means * (1 + own.residual)
    ratios = np.maximum(variance_ratios(days, effects), 1)
    noises = observed * np.sqrt(ratios / np.where(days.precision > 0, days.precision, np.inf))
    # Where the day cannot be told from the fish, all that the curve leaves is taken as noise.
    errs = np.sum(weights * (observed - means) ** 2, axis=1)
    excess = np.where(effects.between > 0, 1, errs / np.sum(weights * noises**2, axis=1))
    noises *= np.sqrt(np.maximum(excess, 1))[:, None]
    roots = np.zeros((len(means), 5, means.shape[1] + 1))
    for group, row in zip(*_surveyed(problem), strict=True):
        day = days.index[group, row]
        jacobian = (means[group] * own.mean_slopes[group]).T
        moves = points.interior[group] & (np.arange(5) > LEVEL) & (np.arange(5) <= EXTRA)
        influence = np.zeros((5, len(jacobian)))
        influence[LEVEL, day] = 1 / means[group, day]
        weighted = jacobian[:, moves].T * weights[group]
        half = covariance_root(weighted @ jacobian[:, moves])
        influence[moves] = half @ half.T @ weighted @ (np.eye(len(jacobian)) - jacobian @ influence)
        cv2 = 1 / own.rows.precision[group, row]
        roots[group, :, :-1] = influence * noises[group]
        roots[group, SPREAD, -1] = np.sqrt(2 * (1 + cv2) / (data.k[group, row] - 1))
    return Design(roots, effective_freedom(effects.freedom, days.precision, ratios)), errs


@dataclass(frozen=True, eq=False)
class ByMoments(Estimation):
    """How a fit by moments is bootstrapped.

    `day_analysis` is what the days show about the fit by likelihood, if they differ.
    """

    fitted: Optimum
    day_analysis: tuple[DayResiduals, DayEffects] | None

    @property
    def spec(self) -> ModelSpec:
        return self.fitted.spec

    @property
    def likelihood(self) -> Likelihood:
        return self.fitted.likelihood

    def solve(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            "The papers' moments method has no pure solve or simulation. For those, fit the cohort "
            'with method="likelihood". For this method\'s own uncertainty, use fitting.bootstrap.'
        )

    simulate = solve

    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits:
        problem = cast(CohortProblem, self.fitted.problem)
        sample: Sample = problem.samples[0]
        if cluster is None and self.day_analysis is not None:
            table = redrawn(sample, "gamma", *self.day_analysis, rng, draws, about_the_data=True)
            found = solve(dataclasses.replace(problem, given=(table,)))
            return refits_of(found.problem, found.best, found.box, UNIT)
        labels = np.arange(len(sample))
        unit = "fish"
        if cluster is not None:
            (labels,) = columns_of([sample], "cluster", labels_of("cluster", cluster))
            unit = "clusters"
        weights = resampled(rng, draws, labels)
        # The method needs its survey, whose own fish are resampled.
        surveyed = (sample.rows.time == problem.space.reference) & (sample.rows.fish == 1)
        weights[:, surveyed] = resampled(rng, draws, int(surveyed.sum()))
        found = solve(cast(CohortProblem, problem.resampled([weights])))
        return refits_of(found.problem, found.best, found.box, unit)
