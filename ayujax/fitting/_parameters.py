"""Any Equinox module as a vector of unconstrained coordinates, with bounds and frozen leaves.

A module states its own limits in two optional class attributes: `_positive`, the fields that must
stay above 0, and `_given`, those that describe the setting and are not fitted unless bounded.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._errors import InputError, unknown

Bounds = Mapping[str, tuple[float | None, float | None]]


class _Slot(NamedTuple):
    name: str
    leaf: int
    shape: tuple[int, ...]
    lower: float
    upper: float
    scale: float

    def value(self, x: Array) -> Array:
        if math.isfinite(self.upper - self.lower):
            return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(x)
        if math.isfinite(self.lower):
            return self.lower + jnp.exp(x)
        return self.upper - jnp.exp(x) if math.isfinite(self.upper) else self.scale * x

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        above, below = (
            np.log(gap) if math.isfinite(limit) else 0
            for gap, limit in ((value - self.lower, self.lower), (self.upper - value, self.upper))
        )
        if math.isfinite(self.lower):
            return np.asarray(above - below)
        return np.asarray(below if math.isfinite(self.upper) else value / self.scale)

    @property
    def names(self) -> list[str]:
        indices = np.ndindex(self.shape)
        return [f"{self.name}{list(index)}" if index else self.name for index in indices]


def _leaves(model: Any) -> Iterator[tuple[int, str, Any, bool, bool]]:
    """Each floating-point leaf: position, dotted name, value, whether positive, whether given."""
    for position, (path, leaf) in enumerate(jax.tree.flatten_with_path(model)[0]):
        if eqx.is_inexact_array(leaf) or isinstance(leaf, float):
            owner = model
            for part in path[:-1]:
                owner = _child(owner, part)
            field = getattr(path[-1], "name", None) if path else None
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            listed = (
                field in getattr(owner, attribute, ()) for attribute in ("_positive", "_given")
            )
            yield position, name, np.asarray(leaf, float), *listed  # type: ignore[misc]


def _child(node: Any, part: Any) -> Any:
    if hasattr(part, "name"):
        return getattr(node, part.name, None)
    if isinstance(node, dict | list | tuple):
        return node[part.key if hasattr(part, "key") else part.idx]
    return None


@dataclass(frozen=True)
class Parameters:
    slots: tuple[_Slot, ...]

    @staticmethod
    def of(model: Any, bounds: Bounds, fixed: Collection[str]) -> tuple["Parameters", np.ndarray]:
        """The coordinates of `model`, and where it now stands in them."""
        leaves = list(_leaves(model))
        names = [name for _, name, *_ in leaves]

        def within(name: str, prefix: str) -> bool:
            return name == prefix or name.startswith(prefix + ".")

        for asked in (*bounds, *fixed):
            if not any(within(name, asked) for name in names):
                raise unknown("parameter", asked, names)
        slots, start = [], []
        for position, name, value, positive, given in leaves:
            limits = next((bounds[asked] for asked in bounds if within(name, asked)), None)
            if any(within(name, asked) for asked in fixed) or (given and limits is None):
                continue
            low, high = limits or (0 if positive else None, None)
            lower, upper = -math.inf if low is None else low, math.inf if high is None else high
            if not ((lower < value) & (value < upper)).all():
                raise InputError(
                    f"{name} starts at {value}, which is not strictly inside its bounds "
                    f"({lower:g}, {upper:g}). Move it inside, or list it in fixed."
                )
            scale = 10.0 ** round(math.log10(np.abs(value).max(initial=0) or 1))
            slots.append(_Slot(name, position, value.shape, lower, upper, scale))
            start.append(slots[-1].coordinate(value).ravel())
        if not slots:
            raise InputError("The model has no free floating-point parameter to fit.")
        return Parameters(tuple(slots)), np.concatenate(start)

    @property
    def names(self) -> list[str]:
        return [name for slot in self.slots for name in slot.names]

    @property
    def bounded(self) -> np.ndarray:
        limited = [math.isfinite(s.lower) or math.isfinite(s.upper) for s in self.slots]
        return np.repeat(limited, [math.prod(slot.shape) for slot in self.slots])

    def _parts(self, x: Array) -> list[Array]:
        ends = np.cumsum([math.prod(slot.shape) for slot in self.slots])
        parts = zip(self.slots, jnp.split(x, ends[:-1]), strict=True)
        return [slot.value(part).reshape(slot.shape) for slot, part in parts]

    def values(self, x: Array) -> Array:
        return jnp.concatenate([part.ravel() for part in self._parts(x)])

    def insert(self, x: Array, model: Any) -> Any:
        leaves, tree = jax.tree.flatten(model)
        for slot, part in zip(self.slots, self._parts(x), strict=True):
            leaves[slot.leaf] = part
        return jax.tree.unflatten(tree, leaves)
