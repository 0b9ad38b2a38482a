"""A user's function as it behaves now.

`jax.jit` knows a function by its identity, and so freezes every variable that the function reads.
That is right when users call it, and wrong when we do. A snapshot is traced afresh, carries the
arrays that were read as its leaves, and equals another if their programs are the same.
"""

import hashlib
import re
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_INSTALLED = (sysconfig.get_path("purelib"), str(Path(jax.__file__).parents[1]))
_OURS = str(Path(__file__).parent)


@dataclass(frozen=True)
class Traced:
    """A traced program, known by a digest of its operations and the numbers written into them."""

    digest: str
    jaxpr: Any = field(compare=False, repr=False)
    result: PyTreeDef = field(repr=False)


class Snapshot(eqx.Module):
    """Takes arguments with the shapes of the examples that it was traced on."""

    constants: list[Array]
    traced: Traced = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.traced.jaxpr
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
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    words = list(_operations(closed.jaxpr))
    words += map(str, jax.sharding.get_abstract_mesh().manual_axes)  # a trace keeps its shard_map
    if "own rule" in words:
        words += _derivative(closed)
    digest = hashlib.sha256("\n".join(words).encode()).hexdigest()
    return Snapshot(list(closed.consts), Traced(digest, closed.jaxpr, jax.tree.structure(shapes)))


def fingerprint(tree: Any) -> str:
    """A digest of a pytree's structure, programs and values, the same in every process."""
    leaves, structure = jax.tree.flatten(tree)
    words = [_ADDRESS.sub("", str(structure)), *map(_value, leaves)]
    return hashlib.sha256("\n".join(words).encode()).hexdigest()


def _value(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return f"traced {jax.typeof(value)}"
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return f"{array.dtype}{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
    return _ADDRESS.sub("", repr(value))


def _operations(jaxpr: Any) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def name_of(atom: Any) -> object:
        return _value(atom.val) if hasattr(atom, "val") else numbers.setdefault(atom, len(numbers))

    def atoms(variables: Any) -> str:
        return " ".join(f"{name_of(variable)}:{variable.aval}" for variable in variables)

    yield f"{atoms(jaxpr.constvars)}; {atoms(jaxpr.invars)}"
    for equation in jaxpr.eqns:
        yield f"{atoms(equation.outvars)} = {equation.primitive.name} {atoms(equation.invars)}"
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            source = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
            if not any(folder in source for folder in (*_INSTALLED, _OURS)):
                yield "own rule"
        for name, setting in sorted(equation.params.items()):
            yield name
            yield from _setting(setting)
    yield atoms(jaxpr.outvars)


def _setting(setting: Any) -> Iterator[str]:
    if hasattr(setting, "eqns"):
        yield from map(_value, getattr(setting, "consts", ()))
        yield from _operations(getattr(setting, "jaxpr", setting))
    elif isinstance(setting, tuple | list):
        for item in setting:
            yield from _setting(item)
    elif hasattr(setting, "callback_func"):
        # Python that runs with the program. A library's own only raises its errors.
        callback = setting.callback_func
        source = getattr(getattr(callback, "__code__", None), "co_filename", "")
        yield _value(callback) if source.startswith(_INSTALLED) else f"callback {id(callback)}"
    elif hasattr(setting, "call_wrapped"):  # a derivative rule, which `_derivative` accounts for
        yield "rule"
    else:
        yield _value(setting)


def _derivative(closed: Any) -> list[str]:
    """JAX traces a custom derivative only when it is first needed, which would be too late."""

    def pulled_back(*args: Array) -> Any:
        def outputs(constants: Any, args: Any) -> Any:
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *args)

        values, pull = jax.vjp(outputs, closed.consts, args)
        return pull(
            [v if eqx.is_inexact_array(v) else np.zeros(v.shape, jax.dtypes.float0) for v in values]
        )

    try:
        derivative = jax.make_jaxpr(pulled_back)(*closed.in_avals)
    except (ValueError, TypeError, NotImplementedError):  # reverse mode is not offered
        return []
    own = [c for c in derivative.consts if not any(c is known for known in closed.consts)]
    return [*_operations(derivative.jaxpr), *map(_value, own)]
