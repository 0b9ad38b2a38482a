"""A projected Levenberg-Marquardt method, for a loss within limits.

optimistix has no bounded solver, and the best fit of a flexible model is often on a bound. The loss
is evaluated in one place only, which keeps the compiled program small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ayujax._jax._devices import varying_with
from ayujax._math._expansion import Expansion, Point
from ayujax._math._linear import Vector, diagonal_matrix, diagonal_of, solve_free, times

T = TypeVar("T")
FAR, NEAR = 1e-3, 1e-7  # the first damping, for a start that is far from its answer or near it
_UNDAMPED = 1e-6
_MOST_DAMPING = 1e25


class Minimum(NamedTuple):
    """Where a descent ended. Its loss is infinite if it could not start."""

    x: Float[Any, "*points coordinates"]
    expansion: Expansion
    converged: Bool[Any, "*points"]


class Step(NamedTuple):
    """A point to try, and the fall in the loss that the quadratic model predicts for it."""

    x: Vector
    fall: Array

    def is_last(self, start: Vector, tolerance: ArrayLike) -> Array:
        """Test for convergence: an undamped step is so small that it needs no trial."""
        return (abs(self.fall) <= tolerance) & (abs(self.x - start).max() < 0.05)


Expand = Callable[[Point], Expansion]  # with a curvature that is not indefinite


def choose(condition: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), new, old)


def rounding(loss: Array) -> Array:
    """Return the least change in a loss that can be told from rounding."""
    return 10 * jnp.finfo(loss.dtype).eps * jnp.abs(loss)


def propose(point: Point, here: Expansion, damping: ArrayLike) -> Step:
    """Return a damped Newton step that stays within the limits."""
    x, lower, upper = point
    _, gradient, curvature = here
    free = point.can_descend(gradient)
    scale = diagonal_of(curvature) * free
    scale += 1e-4 * jnp.minimum(scale.max(), 1e4 * scale + 1e6)
    matrix = curvature + diagonal_matrix(damping * scale + jnp.finfo(x.dtype).tiny ** 0.65)

    def solve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Solve for a step. The second time, coordinates that crossed a limit are held on it."""
        trial, held = state
        right = -gradient - times(matrix, jnp.where(held, trial - x, 0))
        wanted = jnp.where(held, trial, x + solve_free(matrix, right, free & ~held))
        return jnp.clip(wanted, lower, upper), (wanted < lower) | (wanted > upper)

    trial, _ = lax.fori_loop(0, 2, solve, varying_with((x, jnp.zeros_like(free)), matrix))
    return Step(trial, -times(trial - x, gradient + times(curvature, trial - x) / 2))


class _State(NamedTuple):
    trials: Array
    best: Minimum
    damping: Array
    step: Step


def minimise(
    expand: Expand, start: Point, iterations: ArrayLike, tolerance: ArrayLike, damping: ArrayLike
) -> Minimum:
    """Descend from a start, until the fall that another step promises is within `tolerance`."""

    def iterate(state: _State) -> _State:
        trials, (x, here, _), damping, step = state
        first, usable = trials == 0, ~jnp.isnan(step.fall)
        there = expand(start._replace(x=jnp.where(usable, step.x, x)))
        sound = usable & there.is_finite
        gain = here.loss - there.loss
        better = sound & (gain > 0)
        # A tiny step means a minimum only if the damping is not what keeps it tiny.
        noise = tolerance + rounding(jnp.minimum(here.loss, there.loss))
        undamped = damping < _UNDAMPED
        settled = sound & (jnp.abs(step.fall) <= noise) & (undamped | ~better)
        x, here = choose(
            better | (settled & undamped & (gain > -noise)), (step.x, there), (x, here)
        )

        agreement = jnp.clip(gain / jnp.abs(step.fall), 0, 1)
        factor = jnp.where(better, jnp.maximum(0.1, 1 - (2 * agreement - 1) ** 3), 10)
        factor = jnp.where(first, jnp.where(sound, 1, jnp.inf), jnp.where(settled, 1, factor))
        damping = jnp.maximum(damping * factor, 1e-13)
        step = propose(start._replace(x=x), here, damping)
        last = (damping < _UNDAMPED) & step.is_last(x, jnp.where(settled, noise, tolerance))
        last &= trials < iterations
        x, here = choose(last, (step.x, here._replace(loss=here.loss - step.fall)), (x, here))
        return varying_with(_State(trials + 1, Minimum(x, here, settled | last), damping, step))

    def unfinished(state: _State) -> Array:
        stuck = state.damping >= _MOST_DAMPING
        return ~state.best.converged & ~stuck & (state.trials <= iterations)

    x = jnp.asarray(start.x)
    nowhere = Minimum(x, Expansion.unknown(x), jnp.zeros((), bool))
    damping, never = jnp.asarray(damping, x.dtype), jnp.full((), jnp.inf, x.dtype)
    state = _State(jnp.zeros((), int), nowhere, damping, Step(x, never))
    return lax.while_loop(unfinished, iterate, varying_with(state, start)).best
