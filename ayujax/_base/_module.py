"""The base class of models and results, which prints their numbers."""

import equinox as eqx
import jax
import numpy as np

_MOST_SHOWN = 12  # values of one array. A longer one is shown by its shape


def _readable(leaf: object) -> object:
    """Return a small, concrete array as plain numbers, to six significant digits."""
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array) or leaf.size > _MOST_SHOWN:
        return leaf
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf.dtype, np.dtype):  # or a key
        return leaf
    values = np.asarray(leaf)
    if values.dtype.kind == "f":
        values = np.reshape([float(f"{value:.6g}") for value in values.flat], values.shape)
    return values.tolist()


class Module(eqx.Module):
    """An Equinox module that prints its values, where Equinox prints only their shapes."""

    def __repr__(self) -> str:
        return eqx.tree_pformat(jax.tree.map(_readable, self))
