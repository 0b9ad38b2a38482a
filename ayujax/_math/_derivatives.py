"""Derivatives in both modes from one forward-mode pass.

A computation with few parameters and a long history (a Monte Carlo run, an adaptive ODE solve) is
best differentiated forwards, since nothing need be stored. Forming its whole Jacobian that way
leaves a rule that is linear in the tangents, which JAX can transpose, so `grad` works too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ayujax._jax._devices import varying_with
from ayujax._jax._promotion import standard_promotion


class ValueAndJacobian(NamedTuple):
    """A pytree, and its derivatives in each parameter, which lie along a new first axis."""

    value: Any
    jacobian: Any


class _WithJacobian(eqx.Module):
    moving: Any
    still: Any

    def __call__(self, *args: Any) -> ValueAndJacobian:
        flat, unravel = ravel_pytree(self.moving)

        def evaluate(flat: jax.Array) -> Any:
            return eqx.combine(unravel(flat), self.still)(*args)

        def along(direction: jax.Array) -> tuple[Any, Any]:
            return jax.jvp(evaluate, (flat,), (direction,))

        directions = varying_with(jnp.eye(flat.size, dtype=flat.dtype), flat)
        return ValueAndJacobian(*jax.vmap(along, out_axes=(None, 0))(directions))


def held_constant(tree: Any) -> Any:
    """Return the same tree, through which no derivative passes. Its leaves need not be arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def evaluations(module: Any) -> int:
    """Return how many values and derivatives `by_forward_mode` has this module carry at once."""
    if not isinstance(module, _WithJacobian):
        return 1
    parameters = sum(map(jnp.size, jax.tree.leaves(module.moving)))
    return (1 + parameters) * evaluations(eqx.combine(module.moving, module.still))


@eqx.filter_custom_jvp
def by_forward_mode(module: Any, *, run: Callable[[Any], Any]) -> Any:
    """Return `run(module)`, with derivatives that always come from a forward pass.

    `run` must call the module, and be linear in what the module returns.
    """
    return run(module)


@by_forward_mode.def_jvp
@standard_promotion()
def _jvp(primals: tuple[Any], tangents: tuple[Any], *, run: Callable[[Any], Any]) -> Any:
    (module,), (tangent,) = primals, tangents
    moves = jax.tree.map(lambda _, t: eqx.is_inexact_array(t), module, tangent)
    value, jacobian = by_forward_mode(_WithJacobian(*eqx.partition(module, moves)), run=run)
    direction, _ = ravel_pytree(eqx.filter(tangent, eqx.is_inexact_array))

    def change(slopes: jax.Array) -> jax.Array:
        return jnp.tensordot(direction.astype(slopes.dtype), slopes, 1, precision="highest")

    return jax.tree.map(jnp.asarray, value), jax.tree.map(change, jacobian)
