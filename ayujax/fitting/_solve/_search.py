"""Running the global search for every group of a problem, from the host."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ayujax._base._errors import InputError, unknown
from ayujax._base._types import Index
from ayujax._jax._devices import side_by_side
from ayujax._jax._programs import Effort
from ayujax._math._expansion import Point
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._links import Link, plain_box, scattered
from ayujax.fitting._parameters._spec import Box, ModelSpec, Parameter, Values
from ayujax.fitting._solve import _multistart
from ayujax.fitting._solve._batches import Batched
from ayujax.fitting._solve._multistart import PADDING, Schedule
from ayujax.fitting._solve._problem import Problem, SeparateProblem

_SOLVED_TIE = 3e-4  # in a log-likelihood that holds the error of an ODE solver
_MOST_STARTS = 128  # of one search. Fewer are padded to this, so that models share a program
_MANY_GROUPS = 64  # which are worth a program that takes them side by side


class Points(NamedTuple):
    """Many points, each in its own limits. `group` says which data set each belongs to."""

    x: Float[np.ndarray, "points coordinates"]
    lower: Float[np.ndarray, "points coordinates"]
    upper: Float[np.ndarray, "points coordinates"]
    group: Int[np.ndarray, " points"]

    def take(self, rows: Index) -> "Points":
        return Points(*(field[rows] for field in self))

    @property
    def point(self) -> Point:
        return Point(self.x, self.lower, self.upper)

    @property
    def interior(self) -> np.ndarray:
        return self.point.interior

    @staticmethod
    def join(parts: "Sequence[Points]") -> "Points":
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def within(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Points":
        """Put starts with the shape (groups, starts, coordinates) within each group's limits."""
        x, lower, upper = np.broadcast_arrays(x, lower[:, None], upper[:, None])
        group = np.repeat(np.arange(len(x)), x.shape[1])
        x, lower, upper = (part.reshape(len(group), -1) for part in (x, lower, upper))
        return Points(np.clip(x, lower, upper), lower, upper, group)


class Minima(NamedTuple):
    """Where descents ended, with the loss to second order there."""

    points: Points
    loss: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    converged: np.ndarray

    def take(self, rows: Index) -> "Minima":
        return Minima(self.points.take(rows), *(field[rows] for field in self[1:]))

    @staticmethod
    def join(parts: "Sequence[Minima]") -> "Minima":
        points, *rest = zip(*parts, strict=True)
        return Minima(Points.join(points), *map(np.concatenate, rest))


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best point of each group.

    Attributes:
        candidates: The best point of each region, such as the interior or one edge.
        parameters: What each coordinate stands for, if the space is the plain one.
    """

    problem: Problem
    box: Box
    best: Minima
    candidates: Minima
    parameters: Sequence[Parameter] = ()

    def by_region(self) -> list[Points]:
        """Return the candidates, as one set of starts for each region."""
        points = self.candidates.points
        rows = np.argsort(points.group, kind="stable").reshape(len(self.box.lower), -1)
        return [points.take(own) for own in rows.T]


def best_of_each(loss: np.ndarray, label: np.ndarray, keep: int = 1) -> np.ndarray:
    """Return the rows of each label's `keep` smallest losses, sorted by label and then by loss."""
    order = np.lexsort((loss, label))
    ranked = label[order]
    return order[np.arange(len(order)) - np.searchsorted(ranked, ranked) < keep]


class Searcher:
    """The search on one problem. It keeps its programs, since a user's is traced for each."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._programs: dict[tuple[int, int, int, Effort], Batched] = problem.programs

    def _program(self, groups: int, starts: int) -> tuple[Batched, int]:
        """Return the program for so many groups, and how many starts it takes for each."""
        problem = self._problem
        lanes = 1 << int(np.clip(2**15 // problem.work, 1, 16)).bit_length() - 1
        effort = problem.effort
        if groups >= _MANY_GROUPS and side_by_side(groups, lanes, problem.rows) > 1:
            capacity = min(1 << (starts - 1).bit_length(), _MOST_STARTS)
            most = side_by_side(1 << (groups - 1).bit_length(), 4 * lanes, capacity * problem.rows)
            lanes = min(capacity, 4)
            width = max(most // lanes, 1)
            effort = "some" if groups * starts * problem.work >= 1e5 else effort
        else:
            width, capacity, lanes = (
                1,
                _MOST_STARTS,
                side_by_side(_MOST_STARTS, lanes, problem.rows),
            )
        if (key := (width, capacity, lanes, effort)) not in self._programs:
            stack = problem.objectives(names=False)
            self._programs[key] = Batched(
                _multistart.search, stack, lanes, width=width, effort=effort
            )
        return self._programs[key], capacity

    def __call__(
        self, starts: Points, schedule: Schedule, region: np.ndarray | int = 0
    ) -> tuple[Minima, np.ndarray, np.ndarray]:
        """Return where each start ends, and whether that is its region's best, and its group's."""
        order = np.argsort(starts.group, kind="stable")
        place, ranked = np.empty_like(order), starts.group[order]
        place[order] = np.arange(len(order)) - np.searchsorted(ranked, ranked)
        program, capacity = self._program(int(np.sum(place == 0)), int(place.max()) + 1)
        label = starts.group * len(place) + place // capacity
        _, heads, member = np.unique(label, return_index=True, return_inverse=True)
        rows = np.repeat(heads[:, None], capacity, axis=1)
        regions = np.full(rows.shape, PADDING)
        slots = member, place % capacity
        rows[slots], regions[slots] = np.arange(len(place)), region
        schedules = jax.tree.map(lambda number: np.full(len(heads), number, float), schedule)
        ends = program(starts.group[heads], starts.take(rows).point, regions, schedules)
        (x, expansion, converged), is_candidate, is_best = jax.tree.map(lambda a: a[slots], ends)
        return Minima._make((starts._replace(x=x), *expansion, converged)), is_candidate, is_best

    def coarse_pass(self, starts: Points, iterations: int = 0, tolerance: float = 0) -> Minima:
        """Descend roughly from every start. With no iterations, only expand the loss there."""
        return self(
            starts, Schedule(0, 0, coarse_iterations=iterations, coarse_tolerance=tolerance)
        )[0]


def coarse_pass(
    problem: Problem, starts: Points, iterations: int = 0, tolerance: float = 0
) -> Minima:
    return Searcher(problem).coarse_pass(starts, iterations, tolerance)


def descend(problem: Problem, starts: Points, tolerance: float) -> Minima:
    """Descend from one start in each group, which is near its answer.

    A batch waits for its slowest member, so those that need many steps are gathered and go again.
    """
    searcher = Searcher(problem)
    ends, *_ = searcher(starts, Schedule(tolerance, rounds=1, iterations=12))
    if (slow := np.flatnonzero(~ends.converged & np.isfinite(ends.loss))).size:
        further, *_ = searcher(ends.points.take(slow), Schedule(tolerance, rounds=5))
        ends = jax.tree.map(np.array, ends)  # whose limits may be views of one row
        for kept, new in zip(jax.tree.leaves(ends), jax.tree.leaves(further), strict=True):
            kept[slow] = new
    return ends


def search(problem: Problem, box: Box, regions: Sequence[Points], *, keep: int = 3) -> SearchResult:
    """Find each group's best point. `regions` are sets of starts, each in its part of the box."""
    starts = Points.join(regions)
    region = np.repeat(np.arange(len(regions)), [len(part.x) for part in regions])
    schedule = Schedule(problem.tolerance, keep, problem.rounds)
    if problem.space.solves_ode:
        schedule = schedule._replace(tie=_SOLVED_TIE)
    ends, is_candidate, is_best = Searcher(problem)(starts, schedule, region)
    best = ends.take(is_best)
    best = best.take(best_of_each(best.loss, best.points.group))
    x = best.points.x
    points = Points(x, np.minimum(box.lower, x), np.maximum(box.upper, x), best.points.group)
    return SearchResult(problem, box, best._replace(points=points), ends.take(is_candidate))


def search_around(
    problem: Problem, parameters: Sequence[Parameter], start: Values, starts: int, groups: int = 1
) -> SearchResult:
    """Search in plain coordinates, from `start` and from points scattered around it."""
    box, x = plain_box(parameters, start, problem.held(), groups)
    if not (box.lower < box.upper).any() and not problem.concentrated:
        raise InputError("The model has no free parameter left to fit.")
    return search_from(problem, parameters, box, scattered(box, x, starts))


def search_from(
    problem: Problem, parameters: Sequence[Parameter], box: Box, starts: np.ndarray
) -> SearchResult:
    """Search in plain coordinates, from starts with the shape (groups, starts, coordinates)."""
    found = search(problem, box, [Points.within(starts, box.lower, box.upper)])
    for i, parameter in enumerate(parameters):
        if parameter.period and parameter.name not in problem.held():
            link = Link.of(parameter)
            column = found.best.points.x[:, i]
            column[:] = link.coordinate(link.value(column) % parameter.period)
    return dataclasses.replace(found, parameters=parameters)


def plain_search(
    spec: ModelSpec, samples: Sequence[Sample], fixed: Values, start: Values, starts: int
) -> SearchResult:
    """Search a model that has no hints. Any of its parameters can be fixed."""
    groups = len(samples[0].layout.first)
    problem = SeparateProblem.plain(spec.using(fixed), samples, fixed, groups).concentrating()
    parameters = [*problem.spec.parameters(), *problem.searched_parameters()]
    check_names(fixed, [parameter.name for parameter in parameters])
    return search_around(problem, parameters, start, starts, groups)


def continued(searched: SearchResult, sample: Sample, fixed: Values, start: Values) -> SearchResult:
    """Go on from each candidate of a concentrated search, under a likelihood that costs more.

    `fixed` and `start` hold values of that likelihood's own parameters.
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
    regions = []
    for *region, group in searched.by_region():
        pairs = zip(region, (x, box.lower, box.upper), strict=True)
        regions.append(Points(*map(np.hstack, pairs), group=group))  # type: ignore[misc]
    found = search(problem, searched.box.beside(box), regions)
    parameters = [*searched.parameters, *own] if searched.parameters else []
    return dataclasses.replace(found, parameters=parameters)


def check_names(asked: Sequence[str] | Values, names: Sequence[str]) -> None:
    for name in asked:
        if name not in names:
            raise unknown("parameter", name, names)
