"""The global least-squares search, for every model and group in one batch."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ayujax.fitting._solver import (
    Candidates,
    Minima,
    SumOfSquares,
    linearise,
    minimise,
    multistart,
    select,
    stack,
)
from ayujax.growth import _family, _field
from ayujax.growth._classes import AgeClasses, Sample, padded_length
from ayujax.growth._model import Model

SEARCH_STEPS = 24
_SCOUTING_AGES = 96  # more ages than this are pooled until the last descent


class Task(NamedTuple):
    classes: AgeClasses
    model: Model


class Optimum(NamedTuple):
    """The best point of one task. Losses are in the solver's units."""

    space: "Space"
    point: Candidates
    problem: Any
    converged: bool
    loss: float
    loss_if_unbounded: float
    coordinates: int  # how many the search was free to move
    curvature: np.ndarray
    values: dict[str, Any]
    gradients: dict[str, np.ndarray]

    @property
    def interior(self) -> np.ndarray:
        x, lower, upper, _ = self.point
        return (lower < x) & (x < upper)


@dataclass(frozen=True)
class Space:
    """A coordinate system, the residuals that the search uses, and finer ones that check them."""

    module: ModuleType
    residuals: Callable[[Array, Any], Array]
    checked: Callable[[Array, Any], Array]

    def __call__(self, x: Array, problem: Any) -> tuple[Array, dict[str, Array]]:
        return self.checked(jax.lax.stop_gradient(x), problem), self.module.quantities(x, problem)

    def problems(self, tasks: list[Task], length: int) -> Any:
        of = self.module.Problem.of
        return stack([of(Sample.of(task.classes, length), task.model.held) for task in tasks])


def _family_space(steps: int) -> Space:
    return Space(_family, _family.Residuals(steps), _family.Residuals(8 * steps))


FAMILY = _family_space(SEARCH_STEPS)
_FINE_FAMILY = _family_space(16 * SEARCH_STEPS)
FIELD = Space(_field, _field.residuals, _field.residuals)


def _choose(space: Space, finalists: Minima, problems: Any) -> dict[int, tuple[Optimum, bool]]:
    """The winner among each task's finalists, and whether its integration was accurate enough."""
    (residuals, values), (_, gradients) = linearise(space, finalists.points, problems)
    with np.errstate(over="ignore", invalid="ignore"):
        loss = np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf, posinf=np.inf)
    points = finalists.points
    free = (points.lower < points.upper).sum(axis=1)
    winners = {}
    for owner in np.unique(points.owner):
        rows = np.flatnonzero(points.owner == owner)
        problem = select(problems, owner)
        floor = 1e-13 * np.sum(problem.sample.weight**2)
        tied = rows[loss[rows] <= loss[rows].min() * (1 + 1e-7) + 1e-7 * floor]
        best = min(tied, key=lambda row: (not finalists.converged[row], free[row]))
        unbounded = [loss[r] for r in rows if np.isinf(values["Linf"][r])]
        optimum = Optimum(
            space,
            points.take(best),
            problem,
            bool(finalists.converged[best] and np.isfinite(loss[best])),
            loss[best],
            min(unbounded, default=np.inf),
            free[rows].max(),
            finalists.curvature[best],
            select(values, best),
            select(gradients, best),
        )
        rivals = rows[finalists.loss[rows] <= loss[best] * (1 + 1e-3) + floor]
        accurate = np.isclose(finalists.loss[rivals], loss[rivals], rtol=1e-3, atol=floor)
        winners[owner] = optimum, bool(accurate.all() and best in rivals)
    return winners


def _search(space: Space, tasks: list[Task]) -> list[Optimum]:
    heats = [
        starts._replace(owner=np.full(len(starts.x), owner))
        for owner, task in enumerate(tasks)
        for starts in space.module.heats(task.classes, task.model.held)
    ]
    heat = np.repeat(np.arange(len(heats)), [len(starts.x) for starts in heats])
    length = padded_length([task.classes for task in tasks])
    problems = space.problems(tasks, min(length, _SCOUTING_AGES))
    objective = SumOfSquares(space.residuals)
    finalists = multistart(objective, Candidates.join(heats), problems, heat)
    if length > _SCOUTING_AGES:
        problems = space.problems(tasks, length)
        finalists = minimise(objective, finalists.points, problems)
    winners = _choose(space, finalists, problems)
    if rough := [owner for owner, (_, accurate) in winners.items() if not accurate]:
        finer = _FINE_FAMILY if space is FAMILY else space
        again = finalists.points.take(np.isin(finalists.points.owner, rough))
        winners |= _choose(
            finer, minimise(SumOfSquares(finer.residuals, lanes=16), again, problems), problems
        )
    return [
        optimum._replace(converged=optimum.converged and accurate)
        for _, (optimum, accurate) in sorted(winners.items())
    ]


def starts_from_nothing(task: Task, optimum: Optimum) -> bool:
    """Whether the curve wants a size of 0, or less, at the youngest age."""
    return "m0" not in task.model.held and bool(
        optimum.values.get("m0", np.inf) < 1e-5 * task.classes.size.min()
    )


def search(tasks: list[Task]) -> list[Optimum]:
    found: dict[int, Optimum] = {}

    def run(space: Space, chosen: list[int]) -> None:
        if chosen:
            found.update(zip(chosen, _search(space, [tasks[i] for i in chosen]), strict=True))

    models = [task.model for task in tasks]
    pinned = [i for i, m in enumerate(models) if m.in_field_terms and m.fixed.keys() - {"d"}]
    run(FAMILY, sorted(set(range(len(tasks))) - set(pinned)))
    below_zero = [
        i
        for i, optimum in found.items()
        if models[i].in_field_terms
        and models[i].name == "von-bertalanffy"
        and starts_from_nothing(tasks[i], optimum)
    ]
    run(FIELD, pinned + below_zero)
    return [found[i] for i in range(len(tasks))]
