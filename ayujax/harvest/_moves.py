"""Where an event takes the stock. A stock between two levels is shared between them linearly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Move(NamedTuple):
    """From each of the levels 1 to N to one other level, with a probability.

    Arrays over the stock leave out level 0, where nothing is left and nothing changes.
    """

    target: Any
    chance: Any
    shift: Any = None  # if the target is always this many levels down: a slice, not a gather

    def look(self, values: Array) -> Array:
        """`values` (levels on the last axis) at the targets, and 0 at level 0."""
        levels = values.shape[-1]
        if self.target is None:
            return jnp.zeros_like(values)

        def padded(before: int, after: int = 0) -> Array:
            widths = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)]
            return jax.lax.pad(values, jnp.zeros((), values.dtype), widths)

        if isinstance(self.shift, int):
            return padded(self.shift, -self.shift)
        if self.shift is not None:
            start = levels - self.shift
            return jax.lax.dynamic_slice_in_dim(
                padded(levels), start, levels, -1, allow_negative_indices=False
            )
        return (
            padded(1)
            .at[..., self.target]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def share_left(self, levels: int) -> Array:
        return jnp.asarray(0 if self.target is None else self.target) / jnp.arange(1, levels + 1)


def catch_moves(drop: Array, levels: int, whole: int | None) -> tuple[Move, ...]:
    """`drop` is the catch in levels, and `whole` is that number when it is known to be whole."""
    here = jnp.arange(1, levels + 1, dtype=jnp.int32)
    if whole is not None:
        return (Move(jnp.maximum(here - whole, 0), 1.0, min(whole, levels)),)
    near = jnp.floor(jax.lax.stop_gradient(jnp.minimum(drop, levels)) + 1e-9)
    part = jnp.minimum(drop, levels) - near
    shifts = (jnp.minimum(near.astype(jnp.int32) + i, levels) for i in (0, 1))
    pairs = zip(shifts, (1 - part, part), strict=True)
    return tuple(Move(jnp.maximum(here - shift, 0), chance, shift) for shift, chance in pairs)


def catastrophe_moves(kappa: Array, levels: int, total: bool) -> tuple[Move, ...]:
    if total:
        return (Move(None, 1.0),)
    left = (1 - kappa) * jnp.arange(1, levels + 1)
    below = jnp.floor(jax.lax.stop_gradient(left))
    target = below.astype(jnp.int32)
    return Move(target, 1 - (left - below)), Move(jnp.minimum(target + 1, levels), left - below)
