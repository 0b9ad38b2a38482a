"""Many small bounded minimisations at once, by a projected Levenberg-Marquardt method.

optimistix has no bounded least squares, and the best fit of a flexible model is often on a bound.
The iteration is in NumPy: all that is compiled is the loss, and every tool shares that program.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from ayujax._runtime import cores, on_cores
from ayujax._types import Index
from ayujax.fitting._likelihood._base import Expansion


class Points(NamedTuple):
    """One per row, each in its own limits. `owner` says which data set it belongs to."""

    x: Float[np.ndarray, "points coordinates"]
    lower: Float[np.ndarray, "points coordinates"]
    upper: Float[np.ndarray, "points coordinates"]
    group: Int[np.ndarray, " points"]

    def take(self, rows: Index) -> "Points":
        return Points(*(field[rows] for field in self))

    @property
    def interior(self) -> np.ndarray:
        return (self.lower < self.x) & (self.x < self.upper)

    @staticmethod
    def join(parts: "Sequence[Points]") -> "Points":
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def within(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "Points":
        """From starts with shape (owners, starts, coordinates), and limits for each owner."""
        x, lower, upper = np.broadcast_arrays(x, lower[:, None], upper[:, None])
        group = np.repeat(np.arange(len(x)), x.shape[1])
        x, lower, upper = (part.reshape(len(group), -1) for part in (x, lower, upper))
        return Points(np.clip(x, lower, upper), lower, upper, group)


class Minima(NamedTuple):
    points: Points
    loss: np.ndarray
    converged: np.ndarray
    curvature: np.ndarray

    def take(self, rows: Index) -> "Minima":
        return Minima(self.points.take(rows), *(field[rows] for field in self[1:]))

    @staticmethod
    def join(parts: "Sequence[Minima]") -> "Minima":
        points, *rest = zip(*parts, strict=True)
        return Minima(Points.join(points), *map(np.concatenate, rest))


class Objective(Protocol):
    @property
    def lanes(self) -> int:
        """How many points it evaluates for the cost of one."""

    def __call__(self, points: Points, /) -> Expansion:
        """With a curvature that is not indefinite."""


def solve_free(matrix: np.ndarray, right: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Solve each positive definite system in its free coordinates. The others get 0."""
    size = right.shape[1]
    left = np.where(free[:, :, None] & free[:, None], matrix, np.eye(size))
    right = np.where(free, right, 0)
    if len(left) < 10 * size**2:
        try:
            return np.linalg.solve(left, right[..., None])[..., 0]
        except np.linalg.LinAlgError:  # one is singular, which only that one need suffer for
            pass
    # Gauss-Jordan elimination across the batch, where LAPACK would take the systems in turn.
    rows = np.concatenate([left, right[..., None]], axis=2).transpose(1, 2, 0).copy()
    for i in np.flatnonzero(free.any(axis=0)):
        pivot = rows[i, i + 1 :] / rows[i, i]
        rows[:, i + 1 :] -= rows[:, i, None] * pivot
        rows[i, i + 1 :] = pivot
    return rows[:, -1].T


def _propose(points: Points, here: Expansion, damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next trial point, and the fall in loss that the quadratic model predicts for it."""
    x, lower, upper, _ = points
    _, gradient, curvature = here
    free = np.where(gradient > 0, x > lower, x < upper)
    diagonal = np.arange(x.shape[1])
    scale = curvature[:, diagonal, diagonal] * free
    scale += 1e-4 * np.minimum(scale.max(axis=1, keepdims=True), 1e4 * scale + 1e6)
    matrix = curvature.copy()
    matrix[:, diagonal, diagonal] += damping[:, None] * scale + 1e-200
    wanted = x + solve_free(matrix, -gradient, free)
    trial = np.clip(wanted, lower, upper)
    crossed = trial != wanted
    if (again := np.flatnonzero(crossed.any(axis=1))).size:
        # Solve for the rest once more, with the coordinates that crossed a bound held on it.
        held = np.where(crossed, trial - x, 0)[again]
        right = -gradient[again] - np.einsum("mij,mj->mi", matrix[again], held)
        rest = solve_free(matrix[again], right, (free & ~crossed)[again])
        moved = np.clip(x[again] + rest, lower[again], upper[again])
        trial[again] = np.where(crossed[again], trial[again], moved)
    step = trial - x
    slope = gradient + np.einsum("mij,mj->mi", curvature, step) / 2
    return trial, -np.einsum("mi,mi->m", step, slope)


def _sound(found: Expansion) -> np.ndarray:
    total = found.loss + np.einsum("mi->m", found.gradient) + np.einsum("mij->m", found.curvature)
    return np.isfinite(total)


def _descend(
    objective: Objective, starts: Points, iterations: int, tolerance: float, near: bool
) -> Minima:
    here = Expansion(*map(np.array, objective(starts)))
    points = starts._replace(x=starts.x.copy())
    here.loss[~_sound(here)] = np.inf
    active = np.flatnonzero(np.isfinite(here.loss))
    damping = np.full(len(points.x), 1e-7 if near else 1e-3)
    converged = np.zeros(len(points.x), bool)
    for _ in range(iterations):
        if not active.size:
            break
        now = points.take(active)
        before = Expansion(*(part[active] for part in here))
        trial, fall = _propose(now, before, damping[active])
        noise = tolerance + 2e-15 * np.abs(before.loss)
        negligible = np.abs(fall) <= noise
        undamped = damping[active] < 1e-6
        if near:  # a short last step need not be tried
            arrived = negligible & undamped & (np.abs(trial - now.x).max(axis=1) < 0.05)
            points.x[active[arrived]] = trial[arrived]
            here.loss[active[arrived]] -= fall[arrived]
            converged[active[arrived]] = True
            state = active, trial, fall, noise, negligible, undamped
            active, trial, fall, noise, negligible, undamped = (part[~arrived] for part in state)
            now = now.take(~arrived)
            if not active.size:
                break
        usable = np.isfinite(fall)
        found = objective(now._replace(x=np.where(usable[:, None], trial, now.x)))
        sound = usable & _sound(found)
        gain = here.loss[active] - found.loss
        better = sound & (gain > 0)
        # A tiny step means a minimum only if the damping is not what keeps it tiny.
        converged[active] = sound & negligible & (undamped | ~better)
        accept = better | (converged[active] & undamped & (gain > -noise))
        for kept, new in zip((points.x, *here), (trial, *found), strict=True):
            kept[active[accept]] = new[accept]
        agreement = np.clip(gain / np.abs(fall), 0, 1)
        factor = np.where(better, np.maximum(0.1, 1 - (2 * agreement - 1) ** 3), 10)
        damping[active] = np.maximum(damping[active] * factor, 1e-13)
        active = active[~converged[active] & (damping[active] < 1e25)]
    return Minima(points, here.loss, converged, here.curvature)


def minimise(
    objective: Objective,
    starts: Points,
    *,
    iterations: int = 1200,
    tolerance: float = 1e-13,
    near: bool = False,
) -> Minima:
    """Descend from every start. One where the loss is not finite ends with an infinite loss.

    Args:
        tolerance: The fall in loss that is not worth another step.
        near: Whether the starts are known to be close to their answers.
    """

    def run(rows: np.ndarray | slice) -> Minima:
        with np.errstate(all="ignore"):
            return _descend(objective, starts.take(rows), iterations, tolerance, near)

    parts = min(cores(), round(len(starts.x) / objective.lanes))
    if parts < 2:
        return run(slice(None))
    return Minima.join(list(on_cores(run, np.array_split(np.arange(len(starts.x)), parts))))


def best_of_each(loss: np.ndarray, label: np.ndarray, keep: int = 1) -> np.ndarray:
    """Rows of the `keep` smallest losses of each label, sorted by label and then by loss."""
    order = np.lexsort((loss, label))
    ranked = label[order]
    return order[np.arange(len(order)) - np.searchsorted(ranked, ranked) < keep]
