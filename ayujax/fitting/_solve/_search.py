"""The global search, for every group of a problem in one batch."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ayujax._errors import InputError, unknown
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._form import Box, Form, Parameter, Values
from ayujax.fitting._parameters._links import Link, plain_box, scattered
from ayujax.fitting._solve._levenberg_marquardt import (
    Minima,
    Objective,
    Points,
    best_of_each,
    minimise,
)
from ayujax.fitting._solve._problem import Problem, Separate

_LEGS, _LEG = 20, 60  # and the iterations in each
_TIE = 1e-6  # in log-likelihood
_SOLVED_TIE = 3e-4  # the same, where it holds the error of an ODE solver


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best point of each group.

    Attributes:
        finalists: The best point of each heat, such as the interior or one edge.
        differenced: Whether the curvature is only as exact as a finite difference.
        parameters: What each coordinate stands for, if the chart is the plain one.
    """

    problem: Problem
    box: Box
    best: Minima
    finalists: Minima
    differenced: bool
    parameters: Sequence[Parameter] = ()


def _least(loss: np.ndarray, group: np.ndarray) -> np.ndarray:
    least = np.full(group.max() + 1, np.inf)
    np.minimum.at(least, group, loss)
    return least


def _winners(finalists: Minima, tie: float) -> np.ndarray:
    """Among those that tie, one that knows it has arrived, and then the one on the most edges."""
    group = finalists.points.group
    least = _least(finalists.loss, group)[group]
    behind = finalists.loss > least + tie + 1e-12 * np.abs(least)
    free = (finalists.points.lower < finalists.points.upper).sum(axis=1)
    order = np.lexsort((finalists.loss, free, ~finalists.converged, behind, group))
    return order[np.unique(group[order], return_index=True)[1]]


def _finish(objective: Objective, starts: Points, tolerance: float) -> Minima:
    """Descend in legs. A point drops out if at its pace it could not beat a finished rival."""
    ends = minimise(objective, starts, iterations=_LEG, tolerance=tolerance, near=True)
    going = np.flatnonzero(~ends.converged & np.isfinite(ends.loss))
    for legs_left in reversed(range(_LEGS)):
        if not going.size:
            break
        further = minimise(objective, ends.points.take(going), iterations=_LEG, tolerance=tolerance)
        hope = further.loss - legs_left * (ends.loss[going] - further.loss)
        for kept, new in zip(
            (ends.points.x, *ends[1:]), (further.points.x, *further[1:]), strict=True
        ):
            kept[going] = new
        finished = np.where(ends.converged, ends.loss, np.inf)
        to_beat = _least(finished, starts.group)
        going = going[~further.converged & (hope < to_beat[starts.group[going]] - _TIE)]
    return ends


def search(
    problem: Problem,
    box: Box,
    regions: Sequence[Points],
    *,
    keep: int = 3,
    members: int = 0,
    scouted: Problem | None = None,
) -> SearchResult:
    """A short descent from every start, after which the best few of each heat run on.

    Args:
        heats: Sets of starts, each in its own part of the box.
        members: How many points the surface was last evaluated for, to use that program again.
        scouted: A cheaper likeness of the surface, for the short descents.
    """
    starts = Points.join(regions)
    size = starts.x.shape[1]
    groups = len(box.lower)
    region = (
        np.repeat(np.arange(len(regions)), [len(part.x) for part in regions]) * groups
        + starts.group
    )
    objective = problem.objective(size, members or len(starts.x))
    tolerance = max(sample.likelihood.tolerance for sample in problem.samples)
    contested = np.bincount(region)[region] > keep
    begun = starts._replace(x=starts.x.copy())
    loss = np.zeros(len(region))
    if contested.any():
        rough = objective if scouted is None else scouted.objective(size, len(region))
        scouts = minimise(rough, starts.take(contested), iterations=36, tolerance=1e-4)
        begun.x[contested] = scouts.points.x
        loss[contested] = scouts.loss
    chosen = best_of_each(loss, region, keep)
    ends = _finish(objective, begun.take(chosen), tolerance)
    finalists = ends.take(best_of_each(ends.loss + 1e-7 * ~ends.converged, region[chosen]))
    solved = isinstance(problem, Separate) and problem.chart.solves_ode
    best = finalists.take(_winners(finalists, _SOLVED_TIE if solved else _TIE))
    x = best.points.x
    points = Points(x, np.minimum(box.lower, x), np.maximum(box.upper, x), best.points.group)
    best = best._replace(points=points, converged=best.converged & np.isfinite(best.loss))
    return SearchResult(problem, box, best, finalists, objective.differenced)


def search_around(
    problem: Problem, parameters: Sequence[Parameter], start: Values, starts: int, groups: int = 1
) -> SearchResult:
    """In plain coordinates, from `start` and from points scattered around it."""
    box, x = plain_box(parameters, start, problem.held(), groups)
    if not (box.lower < box.upper).any() and not problem.concentrated:
        raise InputError("The model has no free parameter left to fit.")
    return search_from(problem, parameters, box, scattered(box, x, starts))


def search_from(
    problem: Problem, parameters: Sequence[Parameter], box: Box, starts: np.ndarray
) -> SearchResult:
    """In plain coordinates, from starts (groups, starts, coordinates)."""
    found = search(problem, box, [Points.within(starts, box.lower, box.upper)])
    for i, parameter in enumerate(parameters):
        if parameter.period and parameter.name not in problem.held():
            link = Link.of(parameter)
            column = found.best.points.x[:, i]
            column[:] = link.coordinate(link.value(column) % parameter.period)
    return dataclasses.replace(found, parameters=parameters)


def plain_search(
    form: Form, samples: Sequence[Sample], fixed: Values, start: Values, starts: int
) -> SearchResult:
    """What a model gets with no hints: any of its parameters can be fixed."""
    groups = len(samples[0].layout.first)
    problem = Separate.plain(form.using(fixed), samples, fixed, groups).concentrating()
    parameters = [*problem.form.parameters(), *problem.searched_parameters()]
    check_names(fixed, [parameter.name for parameter in parameters])
    if form.may_raise:  # each point where it does costs as much as a whole batch
        starts = min(starts, 8)
    return search_around(problem, parameters, start, starts, groups)


def continued(searched: SearchResult, sample: Sample, fixed: Values, start: Values) -> SearchResult:
    """From each finalist of a concentrated search, under an observation that costs more.

    `fixed` and `start` hold values of that observation's own parameters.
    """
    problem = dataclasses.replace(
        searched.problem,
        samples=(sample,),
        fixed={**searched.problem.fixed, **fixed},
        concentrated=False,
    )
    groups = len(searched.box.lower)
    own = problem.own_parameters()
    box, x = plain_box(own, start, fixed, groups)
    finalists = searched.finalists.points
    regions = []
    for rows in np.argsort(finalists.group, kind="stable").reshape(groups, -1).T:
        *region, group = finalists.take(rows)
        pairs = zip(region, (x, box.lower, box.upper), strict=True)
        regions.append(Points(*map(np.hstack, pairs), group=group))  # type: ignore[misc]
    found = search(problem, searched.box.beside(box), regions)
    parameters = [*searched.parameters, *own] if searched.parameters else []
    return dataclasses.replace(found, parameters=parameters)


def check_names(asked: Sequence[str] | Values, names: Sequence[str]) -> None:
    for name in asked:
        if name not in names:
            raise unknown("parameter", name, names)
