"""Cheaper derivatives of a loop in reverse mode."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from ayujax._jax._promotion import standard_promotion
from ayujax._jax._tricks._barrier import once

R = TypeVar("R")

VECTOR = 8  # grids come in whole vectors, as a remainder would cost as much as several
_COSTLY = "costly"


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def spread(value: Array, cells: int) -> Array:
    """Repeat along a new last axis, in such a way that the sum in reverse mode vectorises."""
    return jnp.broadcast_to(value[..., None], (*value.shape, cells))


@spread.defjvp
@standard_promotion()
def _spread_jvp(cells: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vector = once(spread.fun(tangents[0], VECTOR))
    return spread(primals[0], cells), jnp.concatenate([vector] * (cells // VECTOR), axis=-1)


def costly(value: Array) -> Array:
    """Mark a value that `recomputed` should store after all."""
    return checkpoint_name(value, _COSTLY)


def recomputed(step: Callable[..., R]) -> Callable[..., R]:
    """In reverse mode, store only a step's arguments and its `costly` values."""
    policy = jax.checkpoint_policies.save_only_these_names(_COSTLY)
    return jax.checkpoint(step, prevent_cse=False, policy=policy)
