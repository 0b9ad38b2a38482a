"""Any Equinox module as a model: its floating-point leaves are its parameters.

A module can state their ranges, by annotating a field with `Declared`, or in two class attributes:
`_positive`, the fields that stay above 0, and `_given`, those that are not fitted unless bounded.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float

from ayujax._base._checks import is_traced, namespace_of, parameter
from ayujax._base._errors import InputError, check_choice, unknown
from ayujax._base._types import Model, Namespace
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Values

Bounds = Mapping[str, tuple[float | None, float | None]]
Fixed = Collection[str] | Mapping[str, float]  # names to leave as they are, or values by name
_MOST_PARAMETERS = 200


class Declared(NamedTuple):
    """A field's unit and range, as in `K: Annotated[Array, Declared("rate", above=0)]`.

    Attributes:
        unit: "size", "time", "rate" (per time), or "" for a pure number.
        period: Above 0 for a phase.
        given: "first" or "last", for a time that is that of the data unless the user sets it.
    """

    unit: str = ""
    above: float | None = None
    at_least: float | None = None
    period: float = 0.0
    given: str | None = None

    @property
    def lower(self) -> float:
        return next((end for end in (self.above, self.at_least) if end is not None), -math.inf)


@functools.lru_cache(maxsize=64)
def declarations(cls: type) -> dict[str, Declared]:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    notes = ((field.name, getattr(field.type, "__metadata__", ())) for field in fields)
    return {name: note for name, own in notes for note in own if isinstance(note, Declared)}


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each entry of an array, as "z[0]". A single number keeps its name."""
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]


class Leaf(NamedTuple):
    """A floating-point leaf and its place among all the leaves. The arrays have its shape."""

    name: str
    position: int
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray

    @property
    def names(self) -> list[str]:
        return entry_names(self.name, self.value.shape)

    def entries(self, asked: str) -> np.ndarray:
        """Mark the entries that a name stands for: that of a submodule, this leaf or one entry."""
        if f"{self.name}.".startswith(f"{asked}."):
            return np.ones(self.value.shape, bool)
        if not asked.startswith(f"{self.name}["):
            return np.zeros(self.value.shape, bool)
        same = [name.replace(" ", "") == asked.replace(" ", "") for name in self.names]
        return np.reshape(same, self.value.shape)

    @property
    def scale(self) -> Any:
        xp = namespace_of(self.value)
        largest = xp.abs(self.value).max(initial=0)
        return 10.0 ** xp.round(xp.log10(xp.where(largest > 0, largest, 1)))


def _child(node: Any, part: Any) -> Any:
    if hasattr(part, "name"):
        return getattr(node, part.name, None)
    if isinstance(node, dict | list | tuple):
        return node[part.key if hasattr(part, "key") else part.idx]
    return None


def _own_leaves(model: Model) -> Iterator[Leaf]:
    for position, (path, leaf) in enumerate(jax.tree.flatten_with_path(model)[0]):
        if eqx.is_inexact_array(leaf) or isinstance(leaf, float):
            owner = model
            for part in path[:-1]:
                owner = _child(owner, part)
            field = getattr(path[-1], "name", "") if path else ""
            usual = Declared(above=0 if field in getattr(owner, "_positive", ()) else None)
            declared = declarations(owner.__class__).get(field, usual)
            free = not declared.given and field not in getattr(owner, "_given", ())
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            value = namespace_of(leaf).array(leaf, float)
            lower, upper = np.full(value.shape, declared.lower), np.full(value.shape, np.inf)
            yield Leaf(name, position, value, lower, upper, np.full(value.shape, free))


def positive_fields(model: Model) -> Iterator[str]:
    return (leaf.name.rpartition(".")[2] for leaf in _own_leaves(model) if np.all(leaf.lower == 0))


def fixed_values(fixed: Fixed | None, start: Values | None = None) -> dict[str, float]:
    """Return the values to hold. A name that is given without one keeps its value in `start`."""
    if fixed is None or isinstance(fixed, Mapping):
        return {name: float(parameter(name, value)) for name, value in (fixed or {}).items()}
    names = [fixed] if isinstance(fixed, str) else fixed
    for name in names:
        if start is None:
            raise InputError(
                f'Give the value at which to hold {name}, as in fixed={{"{name}": 1}}.'
            )
        check_choice("parameter", name, start)
    return {name: (start or {})[name] for name in names}


def leaves_of(model: Model, bounds: Bounds, fixed: Fixed) -> list[Leaf]:
    """Apply the user's bounds and fixed values, which name a submodule, a leaf or one entry."""
    leaves = list(_own_leaves(model))
    fixed = [fixed] if isinstance(fixed, str) else fixed
    for asked in (*bounds, *fixed):
        if not any(leaf.entries(asked).any() for leaf in leaves):
            same = (leaf.names for leaf in leaves if asked.startswith(f"{leaf.name}["))
            raise unknown("parameter", asked, next(same, [leaf.name for leaf in leaves]))
    if is_traced(bounds):
        raise InputError(
            "bounds must be plain numbers. They cannot be traced by jit, vmap or grad."
        )
    for i, leaf in enumerate(leaves):
        for asked in sorted(bounds, key=len):  # an entry's own bounds replace those of its leaf
            (low, high), named = bounds[asked], leaf.entries(asked)
            leaf.lower[named] = -math.inf if low is None else low
            leaf.upper[named] = math.inf if high is None else high
            leaf.free[named] = True
        for asked in sorted(fixed, key=len):
            leaf.free[named := leaf.entries(asked)] = False
            if isinstance(fixed, Mapping) and named.any():
                value = _fixed_value(asked, fixed[asked], leaf)
                value = namespace_of(value, leaf.value).where(named, value, leaves[i].value)
                leaves[i] = leaf._replace(value=value)
    if not any(leaf.free.any() for leaf in leaves):
        raise InputError(
            "The model has no free floating-point parameter to fit. Write 50.0 for 50."
        )
    return leaves


def _fixed_value(name: str, value: float, leaf: Leaf) -> np.ndarray:
    number = parameter(f"The fixed {name}", value)
    try:
        return namespace_of(number).broadcast_to(number, leaf.value.shape)
    except ValueError:
        raise InputError(
            f"The fixed {name} has shape {number.shape}, but {leaf.name} has {leaf.value.shape}."
        ) from None


def check_start(leaf: Leaf, closed: bool = False) -> None:
    """Refuse a free entry that starts outside its bounds. If `closed`, it may be on one of two."""
    if is_traced(leaf.value):
        return
    inside = (leaf.lower < leaf.value) & (leaf.value < leaf.upper)
    if closed:
        on_a_bound = (leaf.value == leaf.lower) | (leaf.value == leaf.upper)
        inside |= on_a_bound & np.isfinite(leaf.upper - leaf.lower)
    if (outside := leaf.free & ~inside).any():
        i = outside.argmax()
        raise InputError(
            f"{leaf.names[i]} starts at {leaf.value.flat[i]}, which is not strictly inside its "
            f"bounds ({leaf.lower.flat[i]:g}, {leaf.upper.flat[i]:g}). Move it inside, or list it "
            "in fixed."
        )


class _LeafSlot(NamedTuple):
    """What fills one leaf: named parameters, the next constant array, or something else."""

    names: tuple[str, ...] | None
    shape: tuple[int, ...] | None
    other: Any = None


@dataclass(frozen=True)
class _Structure:
    """A tree structure that can be copied and pickled.

    Equinox marks its own with an object that does not survive either.
    """

    tree: PyTreeDef

    @staticmethod
    def of(model: Model) -> "_Structure":
        return _Structure(jax.tree.structure(model))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Structure.of, (self.tree.unflatten([0] * self.tree.num_leaves),)


class ModuleSpec(ModelSpec):
    """The specification of a user's own module, whose parameters are its floating-point leaves.

    A fixed number is still a parameter, which does not move. A fixed array is only a constant.
    """

    structure: _Structure = eqx.field(static=True)
    slots: tuple[_LeafSlot, ...] = eqx.field(static=True)
    still: tuple[str, ...] = eqx.field(static=True)
    constants: list[np.ndarray]
    limits: np.ndarray  # (groups, parameters, 2)
    starts: Float[Any, "groups parameters 2"]  # the user's value, and its scale

    is_users = True

    @classmethod
    def of(cls, model: Model, bounds: Bounds, fixed: Fixed, **more: Any) -> Self:
        """Specify a module. `fixed` names the leaves to keep as they are, or gives values."""
        every = jax.tree.leaves(model)
        structure = _Structure.of(model)
        leaves = {leaf.position: leaf for leaf in leaves_of(model, bounds, fixed)}
        slots, constants, starts = [], [], []
        limits: list[Any] = []
        still: list[str] = []
        for position, value in enumerate(every):
            leaf = leaves.get(position)
            if leaf and (leaf.free.any() or not leaf.value.ndim):
                check_start(leaf, closed=True)
                ends = (
                    np.where(leaf.free, leaf.lower, -np.inf),
                    np.where(leaf.free, leaf.upper, np.inf),
                )
                limits += np.broadcast(*ends)
                starts += [(number, leaf.scale) for number in leaf.value.ravel()]
                still += itertools.compress(leaf.names, ~leaf.free.ravel())
                slots.append(_LeafSlot(tuple(leaf.names), leaf.value.shape))
            elif eqx.is_array(value):
                constants.append((leaf.value if leaf else namespace_of(value).array(value))[None])
                slots.append(_LeafSlot(None, value.shape))
            else:
                slots.append(_LeafSlot(None, None, value))
        if len(limits) > _MOST_PARAMETERS:
            raise InputError(
                f"The model has {len(limits):,} parameters, and this search takes at most "
                f"{_MOST_PARAMETERS}. Fix some, or use fitting.calibrate."
            )
        numbers = np.array([limits]), namespace_of(starts).array([starts])
        return cls(structure, tuple(slots), tuple(still), constants, *numbers, **more)

    def estimated(self) -> Sequence[str]:
        return [name for slot in self.slots for name in slot.names or ()]

    def parameters(self) -> Sequence[Parameter]:
        names = self.estimated()
        xp = namespace_of(self.starts)
        # A search does not depend on its start, so a derivative must not pass through that.
        starts = jax.lax.stop_gradient(self.starts[0]) if xp is jnp else self.starts[0].tolist()
        found = []
        for name, (lower, upper), (value, scale) in zip(
            names, self.limits[0].tolist(), starts, strict=True
        ):
            closed = math.isfinite(upper - lower)
            scale = xp.minimum(scale, upper - lower)
            found.append(Parameter(name, lower, upper, closed, value, scale))
        return found

    @property
    def cost(self) -> int:
        return 10

    def held(self) -> Values:
        named = enumerate(self.estimated())
        return {name: self.starts[0, i, 0] for i, name in named if name in self.still}

    def evaluate(self, values: Values) -> Model:
        return self.build(values)

    def build(self, quantities: Values) -> Model:
        names = self.estimated()
        xp: Namespace = (
            jnp if is_traced([quantities[name] for name in names], self.constants) else np
        )
        stacked = np.shape(quantities[names[0]])
        constants = iter(self.constants)
        leaves = []
        for own, shape, other in self.slots:
            if shape is None:
                leaves.append(other)
            elif own is None:
                leaves.append(xp.broadcast_to(next(constants).reshape(shape), stacked + shape))
            else:
                leaves.append(xp.stack([quantities[n] for n in own], -1).reshape(stacked + shape))
        return self.structure.tree.unflatten(leaves)

    def completed(self, arrays: Model) -> Model:
        return eqx.combine(
            arrays, self.structure.tree.unflatten([slot.other for slot in self.slots])
        )

    def covering(self, others: Sequence[Self]) -> Self:
        if not all(
            eqx.tree_equal((self.constants, self.held()), (o.constants, o.held())) for o in others
        ):
            raise InputError("The groups' models must have the same fixed values.")
        return super().covering(others)
