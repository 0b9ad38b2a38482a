"""Many small bounded minimisations at once, by a projected Levenberg-Marquardt method.

optimistix has no bounded least-squares solver, and the best fit of a flexible model is often on
a bound. A coordinate is frozen by giving it equal bounds, so one compiled program serves every
start, group and choice of fixed parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._runtime import in_batches

# The tolerance on the predicted fall of the loss, relative to the loss, and the first damping. A
# refit starts near its answer, which it needs only to a small share of a standard error.
_SEARCH, _REFIT = (1e-14, 1e-3), (1e-8, 1e-7)
_ROUND = 6  # iterations between regroupings, which stop finished members holding up a batch


def columnwise(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """Value and Jacobian of a batched function of x (members, k); the k axis comes first."""

    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(function, (x,), (jnp.broadcast_to(direction, x.shape),))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(x.shape[1], dtype=x.dtype))


class Objective(Protocol):
    @property
    def lanes(self) -> int:
        """The most members to evaluate side by side: fewer where each is costly."""

    def __call__(self, x: Array, data: Any, /) -> tuple[Array, Array, Array]:
        """Loss, gradient and curvature matrix of a batch of members."""


@dataclass(frozen=True)
class SumOfSquares:
    """Σ residuals(x, data)², with the Gauss-Newton curvature."""

    residuals: Callable[[Array, Any], Array]
    lanes: int = 256

    def __call__(self, x: Array, data: Any) -> tuple[Array, Array, Array]:
        r, jacobian = columnwise(lambda x: jax.vmap(self.residuals)(x, data), x)
        return (
            jnp.sum(r * r, axis=-1),
            2 * jnp.sum(jacobian * r[None], axis=-1).T,
            2 * jnp.sum(jacobian[:, None] * jacobian[None], axis=-1).transpose(2, 0, 1),
        )


class Candidates(NamedTuple):
    """Points of a search, one per row. `owner` says which data set each belongs to."""

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    owner: np.ndarray

    def take(self, rows: Any) -> "Candidates":
        return Candidates(*(field[rows] for field in self))

    @staticmethod
    def join(parts: "list[Candidates]") -> "Candidates":
        return Candidates(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))

    @staticmethod
    def within(x: Any, lower: Any, upper: Any, owner: Any = 0) -> "Candidates":
        x, lower, upper = np.broadcast_arrays(np.atleast_2d(x).astype(float), lower, upper)
        return Candidates(np.clip(x, lower, upper), lower, upper, np.broadcast_to(owner, len(x)))


class Minima(NamedTuple):
    points: Candidates
    loss: np.ndarray
    converged: np.ndarray
    curvature: np.ndarray

    def take(self, rows: Any) -> "Minima":
        return Minima(self.points.take(rows), *(field[rows] for field in self[1:]))


class _State(NamedTuple):
    x: Array
    loss: Array
    gradient: Array
    curvature: Array
    damping: Array
    converged: Array


def _solve_free(matrix: Array, gradient: Array, free: Array, step: Array) -> tuple[Array, Array]:
    """The Newton step of the free coordinates, given `step` for the others, by Gauss-Jordan.

    Also whether the free block is positive definite. This vectorises across members, where a
    LAPACK call per member would not.
    """
    size = len(gradient)
    held = jnp.where(free, 0, step)
    right = jnp.where(free, -gradient - jnp.sum(matrix * held[None], axis=1), held)
    left = jnp.where(free[:, None] & free[None], matrix, jnp.eye(size))
    rows = jnp.concatenate([left, right[:, None]], axis=1)

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, definite = carry
        pivot = rows[i] / rows[i, i]
        reduced = rows - rows[:, i, None] * pivot[None]
        return reduced.at[i].set(pivot), definite & (rows[i, i] > 0)

    rows, definite = jax.lax.fori_loop(0, size, eliminate, (rows, jnp.array(True)))
    return rows[:, -1], definite


def _propose(state: _State, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The next trial point, and the fall in loss that the quadratic model predicts for it."""
    x, gradient = state.x, state.gradient
    free = (lower < upper) & ~((x <= lower) & (gradient > 0)) & ~((x >= upper) & (gradient < 0))
    scale = jnp.where(free, jnp.abs(jnp.diag(state.curvature)), 0)
    matrix = state.curvature + jnp.diag(state.damping * (scale + 1e-4 * scale.max()) + 1e-200)

    def pin_and_solve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial, free, _definite = carry
        step, definite = _solve_free(matrix, gradient, free, trial - x)
        trial = jnp.where(free, jnp.clip(x + step, lower, upper), trial)
        return trial, free & (x + step >= lower) & (x + step <= upper), definite

    # The second pass solves again with the coordinates that crossed a bound held on it.
    trial, _, definite = jax.lax.fori_loop(0, 2, pin_and_solve, (x, free, jnp.array(True)))
    step = trial - x
    fall = -jnp.sum(step * (gradient + jnp.sum(state.curvature * step[None], axis=1) / 2))
    return trial, jnp.where(definite, fall, -jnp.inf)


def _update(
    state: _State, trial: Array, predicted: Array, found: tuple[Array, ...], tolerance: Array
) -> _State:
    loss, gradient, curvature = found
    finite = jnp.isfinite(loss + gradient.sum() + curvature.sum())
    first = jnp.isinf(state.loss)
    accept = finite & (loss < state.loss) & ~state.converged
    gain = jnp.clip((state.loss - loss) / jnp.abs(predicted), 0, 1)
    factor = jnp.where(accept, jnp.maximum(0.1, 1 - (2 * gain - 1) ** 3), 10.0)
    negligible = jnp.abs(predicted) <= tolerance * jnp.abs(state.loss) + 1e-26
    # A tiny step means a minimum only if the damping is not what keeps it tiny.
    settled = finite & ~first & negligible & (~accept | (state.damping < 1e-6))
    kept = jax.tree.map(
        lambda new, old: jnp.where(accept, new, old), (trial, *found), tuple(state[:4])
    )
    damping = jnp.clip(state.damping * jnp.where(first, 1, factor), 1e-13, 1e20)
    return _State(*kept, damping, state.converged | settled)  # type: ignore[call-arg]


@dataclass(frozen=True)
class _Round:
    objective: Objective

    def __call__(
        self, x: Array, damping: Array, lower: Array, upper: Array, tolerance: Array, data: Any
    ) -> tuple[Array, ...]:
        members, size = x.shape

        def unfinished(carry: tuple[Array, _State]) -> Array:
            count, state = carry
            stuck = jnp.isinf(state.loss) & (count > 0)
            return (count <= _ROUND) & ~jnp.all(state.converged | stuck)

        def iterate(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            count, state = carry
            trial, predicted = jax.vmap(_propose)(state, lower, upper)
            return count + 1, jax.vmap(_update)(
                state, trial, predicted, self.objective(trial, data), tolerance
            )

        # With no gradient yet the first trial is x itself, so the objective is compiled only once.
        blank = _State(
            x,
            jnp.full(members, jnp.inf),
            jnp.zeros_like(x),
            jnp.zeros((members, size, size)),
            damping,
            jnp.zeros(members, bool),
        )
        _, state = jax.lax.while_loop(unfinished, iterate, (jnp.array(0), blank))
        return state.x, state.damping, state.loss, state.converged, state.curvature


def select(data: Any, rows: Any) -> Any:
    """Rows of a pytree of stacked data sets."""
    return jax.tree.map(lambda leaf: leaf[rows], data)


def rows_of(data: Any) -> Iterator[Any]:
    leaves, tree = jax.tree.flatten(data)
    return (jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True))


def stack(data_sets: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *data_sets)


def _lanes(data: Any) -> int:
    """Members per batch: fewer when each has much data, to bound the memory."""
    largest = max(leaf[0].size for leaf in jax.tree.leaves(data))
    return int(np.clip(2**13 // largest, 1, 256))


def minimise(
    objective: Objective, starts: Candidates, data: Any, iterations: int = 1200, refit: bool = False
) -> Minima:
    """Descend from every start. The leaves of `data` have one row per owner.

    A start where the loss is not finite comes back with an infinite loss.
    """
    x, size = starts.x.copy(), len(starts.x)
    tolerance, first = _REFIT if refit else _SEARCH
    tolerance = max(tolerance, getattr(objective, "tolerance", 0))
    damping, loss, converged = np.full(size, first), np.full(size, np.inf), np.zeros(size, bool)
    curvature, active = np.zeros((*x.shape, x.shape[1])), np.arange(size)

    def take(indices: np.ndarray) -> tuple[Any, ...]:
        rows = active[indices]
        bounds = starts.lower[rows], starts.upper[rows]
        return (
            x[rows],
            damping[rows],
            *bounds,
            np.full(len(rows), tolerance),
            select(data, starts.owner[rows]),
        )

    for _ in range(-(-iterations // _ROUND)):
        result = in_batches(
            _Round(objective), take, len(active), min(objective.lanes, _lanes(data))
        )
        x[active], damping[active], loss[active], converged[active], curvature[active] = result
        active = np.flatnonzero(~converged & np.isfinite(loss))
        if not active.size:
            break
    return Minima(starts._replace(x=x), loss, converged, curvature)


def best_of_each(loss: np.ndarray, label: np.ndarray, keep: int = 1) -> np.ndarray:
    """Rows of the `keep` smallest losses of each label, sorted by label and then by loss."""
    order = np.lexsort((loss, label))
    ranked = label[order]
    return order[np.arange(len(order)) - np.searchsorted(ranked, ranked) < keep]


def multistart(
    objective: Objective, starts: Candidates, data: Any, heat: np.ndarray, keep: int = 3
) -> Minima:
    """The best minimum of each `heat`: a short descent from every start, then a few run on."""
    scouts = minimise(objective, starts, data, iterations=36)
    chosen = best_of_each(scouts.loss, heat, keep)
    finalists = minimise(objective, scouts.points.take(chosen), data)
    # Between two that end in the same place, prefer the one that knows it has arrived.
    doubt = 1e-9 * np.abs(finalists.loss).clip(max=1e300) * ~finalists.converged
    return finalists.take(best_of_each(finalists.loss + doubt, heat[chosen]))


@dataclass(frozen=True)
class _Linearised:
    function: Callable[[Array, Any], Any]
    rare = True

    def __call__(self, x: Array, data: Any) -> tuple[Any, Any]:
        value, jacobian = columnwise(lambda x: jax.vmap(self.function)(x, data), x)
        return value, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), jacobian)


def linearise(
    function: Callable[[Array, Any], Any], points: Candidates, data: Any, lanes: int = 16
) -> Any:
    """`function(x, data)` at each point, and its Jacobian with the coordinates on the last axis."""

    def take(rows: np.ndarray) -> tuple[Any, ...]:
        return points.x[rows], select(data, points.owner[rows])

    return in_batches(_Linearised(function), take, len(points.x), min(lanes, _lanes(data)))
