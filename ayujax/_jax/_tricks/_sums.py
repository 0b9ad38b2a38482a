"""A sum over a long axis that vectorises."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ayujax._jax._tricks._barrier import fusion_barrier

_SLICES = 8


def sum_by_slices(term: Callable[..., Array], *arrays: Array) -> Array:
    """Return `term(*arrays).sum(axis=-1)`, for a `term` that works element by element.

    Adding slices of the axis to each other is one vectorised loop, which XLA's own sum is not.
    """
    slices = 1 if arrays[0].shape[-1] % _SLICES else _SLICES
    first, *others = map(term, *(jnp.split(array, slices, axis=-1) for array in arrays))
    return fusion_barrier(sum(others, first), firmly=True).sum(axis=-1)
