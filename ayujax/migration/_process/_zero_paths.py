"""A guard against the derivatives that paths cannot give where they are all 0.

With no source and no start every path is 0. A little of either makes a few paths large and leaves
the rest at 0, so no path's own derivative shows how a mean changes, unless the mean is linear in
X. For that case the step gives every path the derivative of E[X].
"""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from ayujax._base._checks import is_traced
from ayujax._base._errors import InputError
from ayujax._jax._programs import program
from ayujax._jax._promotion import standard_promotion
from ayujax.migration._process._diffusion import Dynamics
from ayujax.migration._process._ivi import midpoints

Process = TypeVar("Process", bound=Dynamics)
Change = Array | SymbolicZero  # a tangent

_REFUSAL = (
    "No derivative in the source or the start is offered where both are 0, except of a mean that "
    "is linear in X: every path is then 0, and shows nothing. Make a or x0 positive, or "
    "differentiate process.moments."
)


@program
def _lifts_paths(traced: Dynamics, concrete: Dynamics, steps: int) -> list[Array]:
    """Say for each traced array whether a small change in it would lift the paths off 0."""

    def inflow_while_empty(traced: Dynamics) -> Array:
        process = eqx.combine(traced, concrete)
        source, _, _ = jax.vmap(process._coefficients)(midpoints(process, steps))
        empty = (process._start + jnp.cumsum(source) == 0) & (process.sigma > 0)
        return jnp.where(empty, process._start + source, 0).sum()

    return [slope != 0 for slope in jax.tree.leaves(jax.grad(inflow_while_empty)(traced))]


def guard_zero_paths(process: Process, steps: int, traced_factor: float) -> Process:
    """Return the same process, whose derivative in such an array raises an error.

    Under `jit` no error can be raised, so there the derivative is multiplied by `traced_factor`.
    """
    traced, concrete = eqx.partition(process, lambda x: is_traced(x) and eqx.is_inexact_array(x))
    leaves, structure = jax.tree.flatten(traced)
    if not leaves or is_traced(concrete):
        return process

    @jax.custom_jvp
    def guarded(*leaves: Array) -> tuple[Array, ...]:
        return leaves

    def checked(change: Change, lifts: Array) -> Change:
        if isinstance(change, SymbolicZero):
            return change
        if is_traced(lifts):
            return change * jnp.where(lifts, traced_factor, 1).astype(change.dtype)
        if np.any(np.asarray(lifts)):
            raise InputError(_REFUSAL)
        return change

    @standard_promotion()
    def rule(values: tuple[Array, ...], changes: tuple[Change, ...]) -> tuple[PyTree, PyTree]:
        at = jax.tree.unflatten(structure, jax.lax.stop_gradient(values))
        return values, tuple(map(checked, changes, _lifts_paths(at, concrete, steps)))

    guarded.defjvp(rule, symbolic_zeros=True)
    return eqx.combine(jax.tree.unflatten(structure, guarded(*leaves)), concrete)
