"""Finding which parameters of a user's likelihood are the spread of its errors.

A dispersion parameter φ enters each row's log-likelihood as a(φ)·d(θ) + c(φ), where θ stands for
the other parameters. The sigma of a normal or lognormal error is one, and so is the shape of a
gamma. Changing φ then multiplies the effect of every change in θ by one factor, which can be tested
numerically. As in a generalised linear model, an estimated dispersion calls for Student's t.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._math._expansion import Point
from ayujax._math._linear import Matrix, diagonal_of
from ayujax.fitting._solve._objective import Objective, log_densities


def _are_close(first: Array, second: Array) -> Array:
    tolerance = 1e-6 if first.dtype == jnp.float64 else 2e-4
    return jnp.abs(first - second).sum() <= tolerance * jnp.abs(first).sum()


def residual_df(objective: Objective, point: Point, curvature: Matrix, n: Array) -> Array:
    """Return the degrees of freedom of an estimated dispersion, or infinity if there is none."""
    x, lower, upper = point
    # Each step is one that a typical row can feel, and that stays within the limits.
    size = jnp.fmin(0.3 * jnp.sqrt(n / len(x) / jnp.abs(diagonal_of(curvature))), 0.3)
    room = jnp.where(upper - x > x - lower, upper - x, lower - x)
    steps = jnp.sign(room) * jnp.minimum(size, jnp.abs(room) / 2)
    moves = steps * np.vstack(
        [np.zeros(len(x)), np.random.default_rng(0).uniform(0.2, 1, (2, len(x)))]
    )

    def terms(x: Array) -> Array:
        return jnp.hstack([log_densities(objective, x, i) for i in range(len(objective.tables))])

    def is_dispersion(own: Array) -> Array:
        # Take two values of this coordinate, by three values of all the others.
        points = x + (1 - own) * moves + own * steps * np.arange(2.0)[:, None, None]
        found = jax.vmap(objective.nan_on_error(terms))(points.reshape(6, -1)).reshape(2, 3, -1)
        before, after = found[:, 1:] - found[:, :1]
        is_one_factor = _are_close(before[0] * after[1], before[1] * after[0])
        return is_one_factor & ~_are_close(before[0], after[0])

    found = jax.lax.map(is_dispersion, jnp.eye(len(x)))
    return jnp.where(found.any(), n - jnp.sum((lower < upper) & ~found), jnp.inf)
