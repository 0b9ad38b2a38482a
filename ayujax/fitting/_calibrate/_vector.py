"""A module's free parameters as one vector, for a module of any size."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ayujax._base._types import Model, Namespace
from ayujax.fitting._parameters._links import Link
from ayujax.fitting._parameters._modules import Bounds, Fixed, check_start, leaves_of
from ayujax.fitting._parameters._spec import Parameter

Vector = Float[np.ndarray, " parameters"]
Matrix = Float[np.ndarray, "parameters ..."]  # square or, for many parameters, its diagonal
Mask = Bool[np.ndarray, " parameters"]


class Links(NamedTuple):
    """The `Link` of each entry of a vector. Those that are neither log nor logit are linear."""

    is_log: Mask
    is_logit: Mask
    anchor: Vector
    scale: Vector

    @property
    def is_bounded(self) -> Mask:
        return self.is_log | self.is_logit

    def values(self, x: Vector | Array, xp: Namespace = np) -> Vector:
        log = Link("log", self.anchor, self.scale).value(xp.where(self.is_log, x, 0), xp)
        logit = Link("logit", self.anchor, self.scale).value(xp.where(self.is_logit, x, 0), xp)
        return xp.where(self.is_log, log, xp.where(self.is_logit, logit, self.scale * x))

    def slopes(self, x: Vector) -> Vector:
        """Return the derivative of each value in its coordinate, by a complex step."""
        return self.values(x + 1e-20j).imag * 1e20


class FreeParameters(NamedTuple):
    """The parameters to be fitted.

    Attributes:
        model: The starting model, with its fixed values set.
        masks: Which entries are free, by the position of their leaf in the model.
        start: The coordinates of the starting model, which have no limits.
    """

    model: Model
    masks: dict[int, np.ndarray]
    names: list[str]
    links: Links
    start: Vector

    @staticmethod
    def of(model: Model, bounds: Bounds, fixed: Fixed) -> "FreeParameters":
        every, tree = jax.tree.flatten(model)
        masks, columns = {}, []
        names: list[str] = []
        for leaf in leaves_of(model, bounds, fixed):
            check_start(leaf)
            if leaf.free.any() or (leaf.value != every[leaf.position]).any():
                dtype = getattr(every[leaf.position], "dtype", float)
                every[leaf.position] = leaf.value.astype(dtype)
            if not leaf.free.any():
                continue
            masks[leaf.position] = leaf.free
            names += itertools.compress(leaf.names, leaf.free.flat)
            entries = np.c_[leaf.lower[leaf.free], leaf.upper[leaf.free], leaf.value[leaf.free]]
            for (lower, upper), run in itertools.groupby(entries.tolist(), lambda entry: entry[:2]):
                link = Link.of(Parameter(leaf.name, lower, upper, scale=leaf.scale))
                x = link.coordinate(np.array(list(run))[:, 2])
                kinds = link.kind == "log", link.kind == "logit"
                columns.append(np.broadcast_arrays(*kinds, link.anchor, link.scale, x))
        *links, start = map(np.concatenate, zip(*columns, strict=True))
        held = jax.tree.unflatten(tree, every)
        return FreeParameters(held, masks, names, Links(*links), start)

    def insert(self, values: Vector | Array, model: Model, xp: Namespace = np) -> Model:
        """Return the model with these values. Each leaf keeps its precision."""
        leaves, tree = jax.tree.flatten(model)
        first = 0
        for position, free in self.masks.items():
            part = values[first : (first := first + free.sum())]
            whole = part if free.all() else part[free.cumsum() - 1]
            whole = whole.reshape(free.shape).astype(leaves[position].dtype)
            leaves[position] = whole if free.all() else xp.where(free, whole, leaves[position])
        return jax.tree.unflatten(tree, leaves)


def in_double(tree: Model) -> Model:
    """Return the tree with each of its real arrays in float64."""

    def widened(leaf: object) -> object:
        is_real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)  # type: ignore[attr-defined]
        return np.asarray(leaf, float) if is_real else leaf

    return jax.tree.map(widened, tree)
