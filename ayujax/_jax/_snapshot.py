"""Recording a user's function as it behaves now, whatever values it may read later."""

import contextlib
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from ayujax._base._errors import InputError
from ayujax._jax._failures import errors_as_nan
from ayujax._jax._lowered import fingerprint

T = TypeVar("T")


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
            for leaf, slot in zip(numbers_in(args), jaxpr.invars, strict=True)
        ]
        outputs = jax.core.eval_jaxpr(jaxpr, self.constants, *inputs)
        return jax.tree.unflatten(self.traced.result, outputs)


def _is_number(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float | jax.ShapeDtypeStruct)


def numbers_in(args: Any) -> list[Any]:
    """Return the leaves that a snapshot takes as inputs. The others are a part of its program."""
    return list(filter(_is_number, jax.tree.leaves(args)))


def snapshot(function: Callable[..., Any], *examples: Any) -> Snapshot:
    """Trace `function` on arguments like `examples`, which may be `jax.ShapeDtypeStruct`s."""
    leaves, structure = jax.tree.flatten(examples)

    def call(*numbers: Array) -> Any:  # JAX would reuse its last trace of the function itself
        given = iter(numbers)
        return function(
            *jax.tree.unflatten(structure, [next(given) if _is_number(a) else a for a in leaves])
        )

    closed, shapes = jax.make_jaxpr(call, return_shape=True)(*numbers_in(leaves))
    return Snapshot(list(closed.consts), Traced(closed.jaxpr, jax.tree.structure(shapes)))


def calls_back(function: Callable[..., Any], *examples: Any) -> bool:
    """Say whether the function calls back into Python, as a solver does to raise errors."""
    return "callback" in str(snapshot(function, *examples).traced.jaxpr)


def without_errors(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that it gives NaN where it would raise an error as it runs."""

    def run(*args: Any) -> T:
        now = snapshot(function, *args)
        quiet = Traced(errors_as_nan(now.traced.jaxpr), now.traced.result)
        return Snapshot(now.constants, quiet)(*args)

    return run


class Frozen:
    """A user's function that goes on reading the values that it read when it was first called.

    It keeps a trace for each shape of arguments. A new shape needs the function itself again, and
    is refused if the function no longer gives its first trace.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._traces: dict[_Signature, Snapshot] = {}
        self._first: _First | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so a copy only knows whether its function has changed."""
        return Frozen, (self.function,), {"_first": self._first_trace()}

    def __deepcopy__(self, _: object) -> "Frozen":
        return self

    def __call__(self, *args: Any) -> Any:
        if (signature := _Signature.of(args)) not in self._traces:
            self._check()
            self._traces[signature] = self._trace(signature)
        return self._traces[signature](*args)

    def prepare(self, *args: Any) -> None:
        """Trace it now for these arguments, in both precisions if it works in both."""
        signature = _Signature.of(args)
        self._traces[signature] = self._trace(signature)
        with (
            jax.enable_x64(False),
            contextlib.suppress(Exception),
            warnings.catch_warnings(action="ignore"),
        ):
            signature = _Signature.of(args)
            self._traces[signature] = self._trace(signature)

    def _trace(self, signature: "_Signature") -> Snapshot:
        with jax.core.eval_context(), jax.enable_x64(signature.x64):
            found = snapshot(self.function, *signature.examples)
        copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in found.constants]
        return Snapshot(copies, found.traced)

    def is_like(self, other: "Frozen") -> bool:
        """Say whether either function can stand for the other, on any arguments."""
        for each in (self, other):
            each._check()
        return self.function == other.function

    def _fingerprint(self, signature: "_Signature", trace: Snapshot) -> str:
        with jax.core.eval_context(), jax.enable_x64(signature.x64):
            return fingerprint(trace, *numbers_in(signature.leaves)).text

    def _first_trace(self) -> "_First | None":
        if self._first is None and self._traces:
            signature, trace = next(iter(self._traces.items()))
            self._first = _First(
                signature.examples, signature.x64, self._fingerprint(signature, trace)
            )
        return self._first

    def _check(self) -> None:
        """Refuse to go on if the function would now be traced differently."""
        if (first := self._first_trace()) is None:
            return
        with jax.enable_x64(first.x64):
            signature = _Signature.of(first.examples)
        if self._fingerprint(signature, self._trace(signature)) != first.fingerprint:
            raise InputError(
                "A value that your model or likelihood reads has changed since the fit, and this "
                "needs your function on other rows than were fitted. Put the value back, or fit "
                "again. A value that is passed in data stays with the fit."
            )


class _First(NamedTuple):
    """The arguments and the fingerprint of a frozen function's first trace."""

    examples: Any
    x64: bool
    fingerprint: str


class _Signature(NamedTuple):
    """Arguments, with a shape in the place of each number."""

    structure: PyTreeDef
    leaves: tuple[Hashable, ...]
    x64: bool

    @staticmethod
    def of(args: Any) -> "_Signature":
        def shape(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf))

        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(shape(leaf) if _is_number(leaf) else leaf for leaf in leaves)
        return _Signature(structure, shapes, jnp.result_type(float) == np.float64)

    @property
    def examples(self) -> Any:
        return self.structure.unflatten(self.leaves)
