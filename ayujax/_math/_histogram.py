"""Counting whole numbers, in the way that suits the device."""

import jax.numpy as jnp
from jax import Array, lax

from ayujax._jax._devices import on_cpu


def add_to_histogram(histogram: Array, bins: Array, included: Array) -> Array:
    """Add 1 to `histogram[bin]` for each of the bins that is included.

    An accelerator's threads queue when they add to the same place. So there the bins are sorted,
    and the length of each run of equal ones is added once.
    """
    size = len(histogram)
    bins = jnp.where(included, bins, size)  # an update past the end is dropped
    if on_cpu():
        return histogram.at[bins].add(1, mode="drop")
    bins, rank = jnp.sort(bins, stable=False), jnp.arange(len(bins), dtype=bins.dtype)
    changes = bins[1:] != bins[:-1]
    first = lax.cummax(jnp.where(jnp.append(True, changes), rank, 0))
    places = jnp.where(jnp.append(changes, True), bins, size + 1 + rank)
    return histogram.at[places].add(rank + 1 - first, mode="drop", unique_indices=True)
