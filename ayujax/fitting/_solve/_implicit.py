"""Derivatives of an optimum, by the implicit function theorem.

The gradient g of the loss is 0 in each coordinate that is not on a limit. So when anything else
changes, those coordinates move by −H⁻¹·dg, and nothing is differentiated through the search. H must
be the exact Hessian: an expected information is good for steps, and wrong here.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ayujax._jax._promotion import standard_promotion
from ayujax._math._differences import central_differences, observed_expansion, step_for, usual_step
from ayujax._math._expansion import Expansion, Point
from ayujax._math._linear import Matrix, restricted, solve_free
from ayujax.fitting._solve._levenberg_marquardt import Minimum
from ayujax.fitting._solve._objective import Objective

Find = Callable[[Objective, Point, Any], Minimum]


@eqx.filter_custom_jvp
def differentiable(objective: Objective, point: Point, guide: Any, *, find: Find) -> Minimum:
    """Return `find(objective, point, guide)`, which must not depend on its start or its guide."""
    return find(objective, point, guide)


def _has_forward_mode(objective: Objective, x: Array) -> bool:
    if objective.coordinates.space.is_users:
        try:
            jax.eval_shape(jax.jacfwd(objective.loss), x)
        except TypeError:
            return False
    return True


@differentiable.def_jvp
@standard_promotion()
def _differentiable_jvp(primals: Any, tangents: Any, *, find: Find) -> tuple[Minimum, Minimum]:
    objective, start, _ = primals
    found = differentiable(*primals, find=find)
    point = start._replace(x=found.x)
    interior, on_lower = point.interior, point.x <= point.lower
    given, change = (objective, start.lower, start.upper), (tangents[0], *tangents[1][1:])
    moves = jax.tree.map(lambda _, dot: dot is not None, given, change, is_leaf=lambda a: a is None)
    moving, still = eqx.partition(given, moves)
    if not jax.tree.leaves(moving):  # only the start does
        return found, jax.tree.map(jnp.zeros_like, found)._replace(converged=None)
    forward = _has_forward_mode(objective, found.x)

    def on_limits(x: Array, moving: Any) -> tuple[Objective, Point]:
        """Put each coordinate that is on a limit, or is fixed, on that limit as it moves."""
        objective, lower, upper = eqx.combine(moving, still)
        x = jnp.where(interior, x, jnp.where(on_lower, lower, upper))
        return objective, Point(x, lower, upper)

    def loss(x: Array, moving: Any) -> Array:
        objective, at = on_limits(x, moving)
        return objective.loss(at.x)

    def hessian(x: Array, moving: Any) -> Matrix:
        return jax.hessian(loss)(x, moving)

    def curvature(x: Array, moving: Any) -> Matrix:
        objective, at = on_limits(x, moving)
        return objective.expand(at).curvature if objective.has_information else hessian(x, moving)

    def changes(moving: Any, change: Any) -> tuple[Array, Array, Matrix]:
        """Return the changes in the optimum, in its loss and in its curvature."""
        x, observed = found.x, found.expansion.curvature
        if forward:
            exact = restricted(hessian(x, moving), interior)
            usable = jnp.isfinite(exact).all() | objective.has_information
            matrix = jnp.where(usable, exact, observed)
            first_order = jax.value_and_grad(loss)
        else:  # The model has reverse mode alone, so only differences can follow it.
            matrix = observed_expansion(lambda x: loss(x, moving), point).curvature
            step = step_for(matrix, usual_step(x))

            def first_order(x: Array, moving: Any) -> tuple[Array, Array]:
                return central_differences(lambda x: loss(x, moving), point._replace(x=x), step)

        _, (loss_dot, gradient_dot) = jax.jvp(lambda m: first_order(x, m), (moving,), (change,))
        x_dot = -solve_free(matrix, gradient_dot, interior)
        _, x_dot = jax.jvp(lambda *at: on_limits(*at)[1].x, (x, moving), (x_dot, change))
        if not forward:
            return x_dot, loss_dot, jnp.nan * observed * x_dot
        return x_dot, loss_dot, jax.jvp(curvature, (x, moving), (x_dot, change))[1]

    x_dot, loss_dot, curvature_dot = objective.nan_on_error(changes)(moving, change)
    return found, Minimum(x_dot, Expansion(loss_dot, jnp.zeros_like(x_dot), curvature_dot), None)
