"""Derivatives in both modes from one forward-mode pass.

A computation with few parameters and a long history (a Monte Carlo run, an adaptive ODE solve) is
best differentiated forwards, since nothing need be stored. Forming its whole Jacobian that way
leaves a rule that is linear in the tangents, which JAX can transpose, so `grad` works too.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree


class _WithJacobian(eqx.Module):
    moving: Any
    still: Any

    def __call__(self, *args: Any) -> tuple[Any, Any]:
        flat, unravel = ravel_pytree(self.moving)

        def evaluate(flat: jax.Array) -> Any:
            return eqx.combine(unravel(flat), self.still)(*args)

        def along(direction: jax.Array) -> tuple[Any, Any]:
            return jax.jvp(evaluate, (flat,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(flat.size, dtype=flat.dtype))


@eqx.filter_custom_jvp
def by_forward_mode(module: Any, *, run: Callable[[Any], Any]) -> Any:
    """`run(module)`, where `run` calls a callable module and is linear in what it returns."""
    return run(module)


@by_forward_mode.def_jvp
def _jvp(primals: tuple[Any], tangents: tuple[Any], *, run: Callable[[Any], Any]) -> Any:
    (module,), (tangent,) = primals, tangents
    moves = jax.tree.map(lambda _, t: eqx.is_inexact_array(t), module, tangent)
    value, jacobian = run(_WithJacobian(*eqx.partition(module, moves)))
    direction, _ = ravel_pytree(eqx.filter(tangent, eqx.is_inexact_array))
    change = jax.tree.map(lambda j: jnp.tensordot(direction.astype(j.dtype), j, 1), jacobian)
    return jax.tree.map(jnp.asarray, value), change
