"""Finite differences, for what automatic differentiation cannot be trusted to give.

A user's model may have only a gradient, as a default diffrax solve has. Many others have a second
derivative that is 0·∞ somewhere, as a power of an age of 0 does.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ayujax._jax._devices import varying_with
from ayujax._math._expansion import Expansion, Point
from ayujax._math._linear import diagonal_matrix, diagonal_of

T = TypeVar("T")
_SIDE_BY_SIDE = 33  # evaluations, at most
_TRIES = 4


def usual_step(x: Array) -> Array:
    """Return the step of a difference, for coordinates in which a change of 1 is large."""
    return jnp.full_like(x, 1e-4 if x.dtype == jnp.float64 else 4e-3)


def _at_each(function: Callable[[Array], T]) -> Callable[[Array], T]:
    def at_each(points: Array) -> T:
        if len(points) <= _SIDE_BY_SIDE:
            return jax.vmap(function)(points)
        return lax.map(function, points)

    return at_each


def central_differences(function: Callable[[Array], T], point: Point, step: Array) -> tuple[T, T]:
    """Return a function's value and its slopes, which have the coordinates on their last axis.

    The function is never asked about a point beyond the limits. A fixed coordinate has slope 0.
    """
    return _differences(_at_each(function), point, step)


def _differences(at_each: Callable[[Array], T], point: Point, step: Array) -> tuple[T, T]:
    x, lower, upper = point
    ahead, behind = (jnp.clip(x + diagonal_matrix(shift), lower, upper) for shift in (step, -step))
    found = at_each(jnp.vstack([x, ahead, behind]))
    run = diagonal_of(ahead - behind)

    def slopes(values: Array) -> Array:
        rise = jnp.moveaxis(values[1 : 1 + len(x)] - values[1 + len(x) :], 0, -1)
        return jnp.where(run > 0, rise / jnp.where(run > 0, run, 1), 0)

    return jax.tree.map(lambda values: values[0], found), jax.tree.map(slopes, found)


def with_slopes(function: Callable[[Array], T], point: Point, exact: bool = True) -> tuple[T, T]:
    """Return a value and its slopes: by forward mode if `exact` and possible, or by differences."""
    if exact:
        try:
            slopes, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point.x)
        except TypeError:
            pass
        else:
            return value, slopes
    return central_differences(function, point, usual_step(point.x))


def step_for(curvature: Array, step: Array) -> Array:
    """Shorten each step that would change the loss by much, or leave it with no value."""
    shorter = step / (100 if step.dtype == jnp.float64 else 10)
    return jnp.where(jnp.abs(diagonal_of(curvature)) * step**2 < 0.1, step, shorter)


def observed_expansion(loss: Callable[[Array], Array], point: Point) -> Expansion:
    """Expand a loss with its exact gradient, and the differences of that for its curvature."""
    return expansion_from(_at_each(jax.value_and_grad(loss)), point, usual_step(point.x))


def expansion_from(
    at_each: Callable[[Array], tuple[Array, Array]], point: Point, step: Array
) -> Expansion:
    """Do the same, given the loss and its gradient at rows of points. The centre is the first."""

    def attempt(state: tuple[Array, Array, Expansion]) -> tuple[Array, Array, Expansion]:
        tries, step, _ = state
        (value, gradient), (_, bend) = _differences(at_each, point, step)
        shorter = step_for(bend, step)
        settled = (shorter == step).all() | ~jnp.isfinite(value)
        found = Expansion(value, gradient, (bend + bend.T) / 2)
        return varying_with((jnp.where(settled, _TRIES, tries + 1), shorter, found))

    start = varying_with((jnp.zeros((), int), step, Expansion.unknown(point.x)))
    return lax.while_loop(lambda state: state[0] < _TRIES, attempt, start)[2]
