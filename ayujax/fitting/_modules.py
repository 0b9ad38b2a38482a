"""Any Equinox module as a model: its floating-point leaves are its parameters.

A module can state their ranges, by annotating a field with `Declared`, or in two class attributes:
`_positive`, the fields that stay above 0, and `_given`, those that are not fitted unless bounded.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from ayujax._checks import is_traced
from ayujax._errors import InputError, unknown
from ayujax._types import Model, Namespace
from ayujax.fitting._form import Form, Parameter, Values

Bounds = Mapping[str, tuple[float | None, float | None]]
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


def declarations(cls: type) -> dict[str, Declared]:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    notes = ((field.name, getattr(field.type, "__metadata__", ())) for field in fields)
    return {name: note for name, own in notes for note in own if isinstance(note, Declared)}


class Leaf(NamedTuple):
    """A floating-point leaf, its place among all the leaves, and its limits."""

    name: str
    position: int
    value: np.ndarray
    lower: float
    upper: float
    free: bool

    @property
    def names(self) -> list[str]:
        indices = np.ndindex(self.value.shape)
        return [f"{self.name}{list(index)}" if index else self.name for index in indices]

    @property
    def scale(self) -> float:
        return 10.0 ** round(math.log10(np.abs(self.value).max(initial=0) or 1))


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
            declared = declarations(type(owner)).get(field, usual)
            free = not declared.given and field not in getattr(owner, "_given", ())
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            yield Leaf(name, position, np.asarray(leaf, float), declared.lower, math.inf, free)


def positive_fields(model: Model) -> Iterator[str]:
    return (leaf.name.rpartition(".")[2] for leaf in _own_leaves(model) if leaf.lower == 0)


def leaves_of(model: Model, bounds: Bounds, fixed: Collection[str]) -> list[Leaf]:
    """With the user's bounds and choices, which name a leaf or a whole submodule."""
    leaves = list(_own_leaves(model))

    def within(name: str, prefix: str) -> bool:
        return name == prefix or name.startswith(prefix + ".")

    for asked in (*bounds, *fixed):
        if not any(within(leaf.name, asked) for leaf in leaves):
            raise unknown("parameter", asked, [leaf.name for leaf in leaves])
    for i, leaf in enumerate(leaves):
        for low, high in (ends for asked, ends in bounds.items() if within(leaf.name, asked)):
            lower, upper = -math.inf if low is None else low, math.inf if high is None else high
            leaf = leaf._replace(lower=lower, upper=upper, free=True)
            break
        leaves[i] = leaf._replace(free=leaf.free and not any(within(leaf.name, f) for f in fixed))
    if not any(leaf.free for leaf in leaves):
        raise InputError(
            "The model has no free floating-point parameter to fit. Write 50.0 for 50."
        )
    return leaves


def check_start(leaf: Leaf, closed: bool = False) -> None:
    within = np.less_equal if closed else np.less
    if not (within(leaf.lower, leaf.value) & within(leaf.value, leaf.upper)).all():
        raise InputError(
            f"{leaf.name} starts at {leaf.value}, which is not strictly inside its bounds "
            f"({leaf.lower:g}, {leaf.upper:g}). Move it inside, or list it in fixed."
        )


class _Slot(NamedTuple):
    """What fills one leaf: named parameters, the next constant array, or something else."""

    names: tuple[str, ...] | None
    shape: tuple[int, ...] | None
    other: Any = None


@dataclass(frozen=True)
class _Structure:
    """Equinox marks its tree structures with an object that does not survive being copied."""

    tree: PyTreeDef

    @staticmethod
    def of(model: Model) -> "_Structure":
        return _Structure(jax.tree.structure(model))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Structure.of, (self.tree.unflatten([0] * self.tree.num_leaves),)


class ModuleForm(Form):
    """A fixed number is a parameter that does not move. A fixed array is only a constant."""

    structure: _Structure = eqx.field(static=True)
    slots: tuple[_Slot, ...] = eqx.field(static=True)
    still: tuple[str, ...] = eqx.field(static=True)
    constants: list[np.ndarray]
    ranges: np.ndarray  # (groups, parameters, 4): lower, upper, the user's value, and its scale
    raises: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def may_raise(self) -> bool:
        return self.raises

    @classmethod
    def of(cls, model: Model, bounds: Bounds, fixed: Collection[str] | Values, **more: Any) -> Self:
        """`fixed` names the leaves to leave as they are, or gives their values."""
        fixed = [fixed] if isinstance(fixed, str) else fixed
        every = jax.tree.leaves(model)
        structure = _Structure.of(model)
        leaves = {leaf.position: leaf for leaf in leaves_of(model, bounds, fixed)}
        slots, constants, ranges, still = [], [], [], []
        for position, value in enumerate(every):
            leaf = leaves.get(position)
            if leaf and isinstance(fixed, Mapping) and leaf.name in fixed:
                value = np.broadcast_to(np.asarray(fixed[leaf.name], float), leaf.value.shape)
                leaf = leaf._replace(value=value)
            if leaf and (leaf.free or not leaf.value.ndim):
                if leaf.free:
                    check_start(leaf, closed=math.isfinite(leaf.upper - leaf.lower))
                ends = (leaf.lower, leaf.upper) if leaf.free else (-math.inf, math.inf)
                ranges += [(*ends, number, leaf.scale) for number in leaf.value.ravel()]
                still += leaf.names * (not leaf.free)
                slots.append(_Slot(tuple(leaf.names), leaf.value.shape))
            elif eqx.is_array(value):
                constants.append(np.asarray(value)[None])
                slots.append(_Slot(None, value.shape))
            else:
                slots.append(_Slot(None, None, value))
        if len(ranges) > _MOST_PARAMETERS:
            raise InputError(
                f"The model has {len(ranges):,} parameters, and this search takes at most "
                f"{_MOST_PARAMETERS}. Fix some, or use fitting.calibrate."
            )
        return cls(structure, tuple(slots), tuple(still), constants, np.array([ranges]), **more)

    def estimated(self) -> Sequence[str]:
        return [name for slot in self.slots for name in slot.names or ()]

    def parameters(self) -> Sequence[Parameter]:
        names = self.estimated()
        found = []
        for name, (lower, upper, value, scale) in zip(names, self.ranges[0].tolist(), strict=True):
            closed = math.isfinite(upper - lower)
            found.append(Parameter(name, lower, upper, closed, value, min(scale, upper - lower)))
        return found

    @property
    def cost(self) -> int:
        return 10

    def held(self) -> Values:
        return {p.name: p.typical for p in self.parameters() if p.name in self.still}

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

    def covering(self, others: Sequence[Self]) -> Self:
        if not all(
            eqx.tree_equal((self.constants, self.held()), (o.constants, o.held())) for o in others
        ):
            raise InputError("The groups' models must have the same fixed values.")
        return super().covering(others)
