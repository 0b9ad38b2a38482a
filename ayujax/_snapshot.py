"""A user's function as it behaves now, apart from whatever it may read later."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from ayujax._errors import InputError
from ayujax._lowered import fingerprint


@dataclass(frozen=True, eq=False)
class Traced:
    """One trace of a function. It equals no other trace, however alike they look."""

    jaxpr: Jaxpr = field(repr=False)
    result: PyTreeDef = field(repr=False)


class Snapshot(eqx.Module):
    """A traced function, with the arrays that it read as its leaves.

    It takes arguments with the shapes of the examples that it was traced on.
    """

    constants: list[Array]
    traced: Traced = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        jaxpr: Any = self.traced.jaxpr
        inputs = [
            leaf
            if jax.typeof(leaf).dtype == slot.aval.dtype
            else jnp.asarray(leaf, slot.aval.dtype)
            for leaf, slot in zip(jax.tree.leaves(args), jaxpr.invars, strict=True)
        ]
        outputs = jax.core.eval_jaxpr(jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(self.traced.result, outputs)


def snapshot(function: Callable[..., Any], *examples: Any) -> Snapshot:
    """Trace `function` on arguments like `examples`, which may be `jax.ShapeDtypeStruct`s."""
    # JAX would reuse its last trace of the function itself, so it is given a new one.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    return Snapshot(list(closed.consts), Traced(closed.jaxpr, jax.tree.structure(shapes)))


class Frozen:
    """A user's function that goes on reading the values that it read when it was first called.

    It keeps a trace for each shape of arguments. A new shape needs the function itself again, and
    is refused if the function no longer gives its first trace.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._traces: dict[_Signature, Snapshot] = {}

    def __call__(self, *args: Any) -> Any:
        arrays, rest = eqx.partition(args, _is_number)
        leaves, structure = jax.tree.flatten(arrays)
        shapes = (jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves)
        fixed, layout = jax.tree.flatten(rest)
        x64 = jnp.result_type(float) == np.float64
        key = _Signature(structure, tuple(shapes), layout, tuple(fixed), x64)
        if key not in self._traces:
            self._check()
            self._traces[key] = self._trace(key)
        return self._traces[key](*leaves)

    def _trace(self, key: "_Signature") -> Snapshot:
        def call(*leaves: Array) -> Any:
            rest = key.layout.unflatten(key.fixed)
            return self.function(*eqx.combine(key.structure.unflatten(leaves), rest))

        with jax.core.eval_context(), jax.enable_x64(key.x64):
            found = snapshot(call, *key.shapes)
        copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in found.constants]
        return Snapshot(copies, found.traced)

    def is_like(self, other: "Frozen") -> bool:
        """Whether either can stand for the other, on any arguments."""
        for each in (self, other):
            each._check()
        return self.function == other.function

    def _check(self) -> None:
        """Refuse to go on if the function would now be traced differently."""
        for key, first in list(self._traces.items())[:1]:
            with jax.core.eval_context(), jax.enable_x64(key.x64):
                then, now = (fingerprint(each, *key.shapes) for each in (first, self._trace(key)))
            if then != now:
                raise InputError(
                    "A value that your model or likelihood reads has changed since the fit, and "
                    "this needs your function on other rows than were fitted. Put the value back, "
                    "or fit again. A value that is passed in data stays with the fit."
                )


class _Signature(NamedTuple):
    structure: PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    layout: PyTreeDef
    fixed: tuple[Hashable, ...]
    x64: bool


def _is_number(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)
