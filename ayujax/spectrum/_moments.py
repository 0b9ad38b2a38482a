"""The papers' method: the spread from one survey, and the curve from the daily means."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._errors import InputError
from ayujax._types import Column, Labels
from ayujax.fitting._evidence import Evidence, Refits, resampled
from ayujax.fitting._form import Form
from ayujax.fitting._kernel import Kernel
from ayujax.fitting._observation import Observation
from ayujax.fitting._optimum import Optimum, refits_of
from ayujax.fitting._sample import Sample, columns_of
from ayujax.fitting._search import Solution, search
from ayujax.fitting._slopes import linearise
from ayujax.fitting._statistics import covariance_root
from ayujax.spectrum._chart import EXTRA, LEVEL, SPREAD, box_of, moments_at, starts
from ayujax.spectrum._form import Moments
from ayujax.spectrum._observation import Rows, Weighings


class DailyMeans(Weighings):
    """Least squares, as if it were a likelihood. Unweighted, each date counts once."""

    weighted_by_catch: bool = eqx.field(static=True)

    def weights(self, rows: Rows) -> Column:
        fish = rows.k * rows.fish
        if not self.weighted_by_catch:
            same = rows.time[..., None] == rows.time[..., None, :]
            fish = fish / (same * fish[..., None, :]).sum(axis=-1).clip(1)
        return fish / fish.sum(axis=-1, keepdims=True)

    def _precision(self, rows: Rows) -> Array:
        return self.weights(rows) * rows.k.sum() ** 3 / rows.total.sum() ** 2

    def density(self, predicted: Moments, rows: Rows) -> Array:
        return -self._precision(rows) * (jnp.exp(predicted.log_mean) - rows.mean) ** 2 / 2

    def information(self, predicted: Moments, slopes: Moments, rows: Rows) -> Sequence[Array]:
        return [jnp.sqrt(self._precision(rows)) * jnp.exp(predicted.log_mean) * slopes.log_mean]


def survey_dates(data: Rows, date: Any) -> np.ndarray:
    """By default, each group's date with the most single fish."""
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


def _surveyed(problem: Any) -> tuple[np.ndarray, np.ndarray]:
    """The index of each table's survey."""
    data = problem.tables[0].rows
    place = np.argmax((data.time == problem.chart.reference[:, None]) & (data.fish == 1), axis=1)
    return np.arange(len(data.k)), place


def moments_kernel(problem: Any) -> Kernel[np.ndarray]:
    each = problem.chart, problem.tables[0].rows.time
    rare = each[1].size < 10_000
    return Kernel(moments_at, 5, each, lanes=max(4, 768 // problem.chart.cost), rare=rare)  # type: ignore[arg-type]


def solve(problem: Any) -> Solution:
    """Its box has the survey's two coordinates free again, since they are estimates too."""
    data = problem.tables[0].rows
    survey = _surveyed(problem)
    free_noise = "sigma" not in problem.fixed
    observed = np.maximum(data.variance[survey] / data.mean[survey] ** 2, 1e-8)
    whole, box = (box_of(problem.form, len(observed), free_noise) for _ in range(2))
    box.fix(LEVEL, np.log(data.mean[survey]))
    box.fix(SPREAD, np.log(observed))
    found = search(problem, box, [starts(problem.form, data, box)], keep=1)
    points = found.best.points._replace(lower=whole.lower, upper=whole.upper)
    if problem.form.curve == "jacobi":  # K gets only the variance that the noise does not explain
        both = np.exp(
            np.split(moments_kernel(problem)(points.x, points.owner), 2, axis=1)[1][survey]
        )
        rest = (1 + observed) ** 2 / (1 + both) - 1
        if (rest <= 0).any():
            raise InputError(
                "The noise alone gives more spread than the survey shows. Prescribe a smaller "
                "sigma, or use the likelihood method."
            )
        points.x[:, SPREAD] = np.log(rest)
    return dataclasses.replace(found, box=whole, best=found.best._replace(points=points))


def errors(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """A root of each group's covariance, by the delta method, and its Err of (48)."""
    problem: Any = solution.surface
    points = solution.best.points
    data = problem.tables[0].rows
    values, slopes = linearise(moments_kernel(problem), points, solution.box)
    means, cv2s = np.split(np.exp(values), 2, axis=1)
    weights = problem.observation.weights(data)
    roots = []
    errs = []
    for group, row in zip(*_surveyed(problem), strict=True):
        own = Rows(*(c[group] for c in data))
        weight = weights[group]
        mean = means[group]
        cv2 = cv2s[group]
        moves = points.interior[group] & (np.arange(5) > LEVEL) & (np.arange(5) <= EXTRA)
        jacobian = (mean * slopes[group, :, : len(mean)]).T
        influence = np.zeros((5, len(mean)))
        influence[LEVEL, row] = 1 / own.mean[row]
        weighted = jacobian[:, moves].T * weight
        half = covariance_root(weighted @ jacobian[:, moves])
        influence[moves] = half @ half.T @ weighted @ (np.eye(len(mean)) - jacobian @ influence)
        noise = own.mean * np.sqrt(cv2 / np.maximum(own.k * own.fish, 1))
        excess = (weight @ (own.mean - mean) ** 2) / (weight @ noise**2)
        noise = noise * np.sqrt(max(excess, 1))  # days differ by more than their fish explain
        of_spread = np.eye(5)[:, [SPREAD]] * np.sqrt(2 * (1 + cv2[row]) / (own.k[row] - 1))
        roots.append(np.hstack([influence * noise, of_spread]))
        date = np.unique(own.time, return_inverse=True)[1]  # the rows of one date are pooled
        errs.append(
            np.sum(np.bincount(date, weight * (own.mean - mean)) ** 2 / np.bincount(date, weight))
        )
    return np.array(roots), np.array(errs)


@dataclass(frozen=True, eq=False)
class ByMoments(Evidence):
    optimum: Optimum

    @property
    def form(self) -> Form:
        return self.optimum.form

    @property
    def observation(self) -> Observation:
        return self.optimum.observation

    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits:
        problem: Any = self.optimum.surface
        sample: Sample = problem.samples[0]
        (labels,), unit = self.optimum.clusters or ([np.arange(len(sample))], "fish")
        if cluster is not None:
            (labels,) = columns_of([sample], "cluster", np.asarray(cluster).astype(str))
            unit = "clusters"
        copies = resampled(rng, draws, labels)
        # The method needs its survey, whose own fish are resampled.
        surveyed = (sample.rows.time == problem.chart.reference) & (sample.rows.fish == 1)
        copies[:, surveyed] = resampled(rng, draws, int(surveyed.sum()))
        found = solve(problem.resampled([copies]))
        return refits_of(found.surface, found.best, found.box, unit)
