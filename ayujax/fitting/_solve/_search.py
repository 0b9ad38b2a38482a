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
from ayujax.fitting._solve._problem import Problem, Surface

_LEGS, _LEG = 20, 60  # and the iterations in each
_TIE = 1e-6  # in log-likelihood
_SOLVED_TIE = 3e-4  # the same, where it holds the error of an ODE solver


@dataclass(frozen=True, eq=False)
class Solution:
    """The best point of each group.

    Attributes:
        finalists: The best point of each heat, such as the interior or one edge.
        differenced: Whether the curvature is only as exact as a finite difference.
        parameters: What each coordinate stands for, if the chart is the plain one.
    """

    surface: Surface
    box: Box
    best: Minima
    finalists: Minima
    differenced: bool
    parameters: Sequence[Parameter] = ()


def _least(loss: np.ndarray, owner: np.ndarray) -> np.ndarray:
    least = np.full(owner.max() + 1, np.inf)
    np.minimum.at(least, owner, loss)
    return least


def _winners(finalists: Minima, tie: float) -> np.ndarray:
    """Among those that tie, one that knows it has arrived, and then the one on the most edges."""
    owner = finalists.points.owner
    least = _least(finalists.loss, owner)[owner]
    behind = finalists.loss > least + tie + 1e-12 * np.abs(least)
    free = (finalists.points.lower < finalists.points.upper).sum(axis=1)
    order = np.lexsort((finalists.loss, free, ~finalists.converged, behind, owner))
    return order[np.unique(owner[order], return_index=True)[1]]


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
        to_beat = _least(finished, starts.owner)
        going = going[~further.converged & (hope < to_beat[starts.owner[going]] - _TIE)]
    return ends


def search(
    surface: Surface,
    box: Box,
    heats: Sequence[Points],
    *,
    keep: int = 3,
    members: int = 0,
    scouted: Surface | None = None,
) -> Solution:
    """A short descent from every start, after which the best few of each heat run on.

    Args:
        heats: Sets of starts, each in its own part of the box.
        members: How many points the surface was last evaluated for, to use that program again.
        scouted: A cheaper likeness of the surface, for the short descents.
    """
    starts = Points.join(heats)
    size = starts.x.shape[1]
    groups = len(box.lower)
    heat = np.repeat(np.arange(len(heats)), [len(part.x) for part in heats]) * groups + starts.owner
    objective = surface.objective(size, members or len(starts.x))
    tolerance = max(sample.observation.tolerance for sample in surface.samples)
    contested = np.bincount(heat)[heat] > keep
    begun = starts._replace(x=starts.x.copy())
    loss = np.zeros(len(heat))
    if contested.any():
        rough = objective if scouted is None else scouted.objective(size, len(heat))
        scouts = minimise(rough, starts.take(contested), iterations=36, tolerance=1e-4)
        begun.x[contested] = scouts.points.x
        loss[contested] = scouts.loss
    chosen = best_of_each(loss, heat, keep)
    ends = _finish(objective, begun.take(chosen), tolerance)
    finalists = ends.take(best_of_each(ends.loss + 1e-7 * ~ends.converged, heat[chosen]))
    solved = isinstance(surface, Problem) and surface.chart.solves_ode
    best = finalists.take(_winners(finalists, _SOLVED_TIE if solved else _TIE))
    x = best.points.x
    points = Points(x, np.minimum(box.lower, x), np.maximum(box.upper, x), best.points.owner)
    best = best._replace(points=points, converged=best.converged & np.isfinite(best.loss))
    return Solution(surface, box, best, finalists, objective.differenced)


def search_around(
    surface: Surface, parameters: Sequence[Parameter], start: Values, starts: int, groups: int = 1
) -> Solution:
    """In plain coordinates, from `start` and from points scattered around it."""
    box, x = plain_box(parameters, start, surface.held(), groups)
    if not (box.lower < box.upper).any() and not surface.concentrated:
        raise InputError("The model has no free parameter left to fit.")
    return search_from(surface, parameters, box, scattered(box, x, starts))


def search_from(
    surface: Surface, parameters: Sequence[Parameter], box: Box, starts: np.ndarray
) -> Solution:
    """In plain coordinates, from starts (groups, starts, coordinates)."""
    found = search(surface, box, [Points.within(starts, box.lower, box.upper)])
    for i, parameter in enumerate(parameters):
        if parameter.period and parameter.name not in surface.held():
            link = Link.of(parameter)
            column = found.best.points.x[:, i]
            column[:] = link.coordinate(link.value(column) % parameter.period)
    return dataclasses.replace(found, parameters=parameters)


def plain_search(
    form: Form, samples: Sequence[Sample], fixed: Values, start: Values, starts: int
) -> Solution:
    """What a model gets with no hints: any of its parameters can be fixed."""
    groups = len(samples[0].layout.first)
    problem = Problem.plain(form.using(fixed), samples, fixed, groups).concentrating()
    parameters = [*problem.form.parameters(), *problem.searched_parameters()]
    check_names(fixed, [parameter.name for parameter in parameters])
    if form.may_raise:  # each point where it does costs as much as a whole batch
        starts = min(starts, 8)
    return search_around(problem, parameters, start, starts, groups)


def continued(solution: Solution, sample: Sample, fixed: Values, start: Values) -> Solution:
    """From each finalist of a concentrated search, under an observation that costs more.

    `fixed` and `start` hold values of that observation's own parameters.
    """
    surface = dataclasses.replace(
        solution.surface,
        samples=(sample,),
        fixed={**solution.surface.fixed, **fixed},
        concentrated=False,
    )
    groups = len(solution.box.lower)
    own = surface.own_parameters()
    box, x = plain_box(own, start, fixed, groups)
    finalists = solution.finalists.points
    heats = []
    for rows in np.argsort(finalists.owner, kind="stable").reshape(groups, -1).T:
        *heat, owner = finalists.take(rows)
        pairs = zip(heat, (x, box.lower, box.upper), strict=True)
        heats.append(Points(*map(np.hstack, pairs), owner=owner))  # type: ignore[misc]
    found = search(surface, solution.box.beside(box), heats)
    parameters = [*solution.parameters, *own] if solution.parameters else []
    return dataclasses.replace(found, parameters=parameters)


def check_names(asked: Sequence[str] | Values, names: Sequence[str]) -> None:
    for name in asked:
        if name not in names:
            raise unknown("parameter", name, names)
