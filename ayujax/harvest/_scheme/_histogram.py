"""A histogram of simulated values that keeps their mean, in float32 too.

Each bin holds its count, and the sum of how far into the bin its values lie, as a share of its
width. A sum of the values themselves would soon be too large for float32 to add one more.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._jax._devices import on_cpu
from ayujax.montecarlo._distribution import Tally

_BINS = 4096  # and one more, for exactly 0
_ROW = 2048  # values whose running sum keeps its digits


def histogram(values: Array, upper_end: Array, live: Array) -> Array:
    """Return the count and the sum for each bin from 0 to `upper_end`, of the `live` values."""
    position = jnp.minimum(values / upper_end * _BINS, _BINS)
    position = jnp.where(live, position, _BINS + 1)
    return _by_adding(position) if on_cpu() else _by_sorting(position)


def _within_its_bin(position: Array) -> Array:
    return position - (jnp.ceil(position) - 1)


def _by_adding(position: Array) -> Array:
    added = jnp.stack([jnp.ones_like(position), _within_its_bin(position)], axis=-1)
    empty = jnp.zeros((_BINS + 1, 2), position.dtype)
    return empty.at[jnp.ceil(position).astype(jnp.int32)].add(added, mode="drop")


def _by_sorting(position: Array) -> Array:
    """Do without a scatter, whose additions to one bin an accelerator must make one at a time."""

    def of_row(row: Array) -> Array:
        ends = jnp.searchsorted(row, jnp.arange(_BINS + 1, dtype=row.dtype), side="right")
        running = jnp.pad(jnp.cumsum(_within_its_bin(row)), (1, 0))
        totals = jnp.stack([ends.astype(row.dtype), running[ends]], axis=-1)
        return jnp.diff(totals, axis=0, prepend=0)

    rows = jnp.sort(position.reshape(-1, math.gcd(len(position), _ROW)))
    return jax.vmap(of_row)(rows).sum(axis=0)


def tally_of(binned: np.ndarray, upper_end: float) -> Tally:
    """Return the distribution that has each bin's values at their mean."""
    counts, sums = binned.T
    position = np.arange(-1, _BINS) + np.clip(sums / np.maximum(counts, 1), 0, 1)
    return Tally.of(position / _BINS * upper_end, counts)
