"""Compiling a function once: in memory, and on disk for the next process.

Arrays and Python floats among the arguments are inputs of the program, and everything else is a
part of it. Our own programs are found without being traced. One that holds a user's code is traced
afresh, and found by its lowered module. docs/architecture.md says why that is safe.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from ayujax._base._checks import fresh_view
from ayujax._jax import _cache
from ayujax._jax._devices import on_cpu
from ayujax._jax._executables import accepted, build, by_its_module, held, placement
from ayujax._jax._identity import NotOurs, describe
from ayujax._jax._promotion import standard_promotion
from ayujax._jax._snapshot import snapshot
from ayujax._jax._tricks._eager import transformable
from ayujax._jax._tricks._options import EFFORTS, ONE_CORE, Effort, Options

P = ParamSpec("P")
R = TypeVar("R")

_FEW_VALUES = 4096


class Static(NamedTuple):
    """The leaves of a pytree that are not arrays, in a form that can key a cache."""

    leaves: tuple[Any, ...]
    tree: PyTreeDef

    def join(self, arrays: Any) -> Any:
        return eqx.combine(arrays, jax.tree.unflatten(self.tree, self.leaves))


def split(tree: Any) -> tuple[Any, Static]:
    """Separate a pytree's arrays from the rest of it, which `Static.join` puts back."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return arrays, Static(tuple(leaves), structure)


def _is_input(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | float | jax.Array | jax.ShapeDtypeStruct)


def inputs_of(arguments: Any) -> list[Any]:
    """Return the leaves of the arguments that are inputs of a program: arrays and floats."""
    found = (leaf for leaf in jax.tree.leaves(arguments) if _is_input(leaf))
    return [fresh_view(leaf) if type(leaf) is np.ndarray else leaf for leaf in found]


@dataclass(frozen=True)
class _Call:
    """A function with all that is fixed about its arguments, as a function of their arrays."""

    function: Callable[..., Any]
    tree: PyTreeDef
    fixed: tuple[Any, ...]  # None in the place of each input
    types: tuple[str, ...]  # since 1 == True

    @staticmethod
    def of(function: Callable[..., Any], args: Any, kwargs: Any) -> tuple["_Call", list[Any]]:
        leaves, tree = jax.tree.flatten((args, kwargs))
        fixed = tuple(None if _is_input(leaf) else leaf for leaf in leaves)
        types = tuple(type(leaf).__name__ for leaf in fixed)
        return _Call(function, tree, fixed, types), inputs_of(leaves)

    def __call__(self, *inputs: Any) -> Any:
        given = iter(inputs)
        leaves = [next(given) if leaf is None else leaf for leaf in self.fixed]
        args, kwargs = jax.tree.unflatten(self.tree, leaves)
        with standard_promotion():
            return self.function(*args, **kwargs)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    found = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)


_describe = functools.lru_cache(maxsize=512)(describe)


def _description(call: _Call) -> str | None:
    """Return the call's key, or None if it holds a user's function, which may change."""
    try:
        return _describe(call)
    except (NotOurs, TypeError, ValueError):  # or something unhashable, or an empty closure
        return None


def _at_top_level(inputs: list[Any]) -> bool:
    """Say whether the call is outside every `jit`, `grad` and `vmap`."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return now == outside and not any(isinstance(leaf, jax.core.Tracer) for leaf in inputs)


def _jit(call: _Call, options: Options) -> Any:
    def run(*inputs: Any) -> Any:
        return call(*inputs)

    run.__name__ = getattr(call.function, "__name__", type(call.function).__name__)
    return jax.jit(run, compiler_options=accepted(options) if options else None)


_our_jit = functools.lru_cache(maxsize=256)(_jit)


def _ours(call: _Call, description: str, inputs: list[Any], options: Options) -> Callable[..., Any]:
    """Return the program for a call of our own code, which is found without being traced."""
    config: Any = jax.config
    if not _at_top_level(inputs):
        return _our_jit(call, ())
    if config.jax_disable_jit or config.jax_debug_nans or placement(inputs) is not None:
        return _our_jit(call, options)
    shapes = tuple(map(_shape, inputs))

    def make() -> jax.stages.Compiled:
        kinds = [(shape.shape, str(shape.dtype), shape.weak_type) for shape in shapes]
        key = repr((description, kinds, options))
        return _cache.kept(key, lambda: build(_our_jit(call, ()).lower(*shapes), options))

    return held((call, shapes, options, _cache.settings()), make)


def _users(call: _Call, inputs: list[Any], options: Options) -> Callable[..., Any]:
    """Return the program for a call that holds a user's code, which is traced each time."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans:
        return _jit(call, ())
    if not _at_top_level(inputs):
        return functools.partial(transformable, call)
    now = snapshot(call, *inputs)
    constants, result = inputs_of(now.constants), now.traced.result
    run = by_its_module(now.traced.jaxpr, [*constants, *inputs], options)
    return lambda *inputs: jax.tree.unflatten(result, run(*constants, *inputs))


def _runner(call: _Call, inputs: list[Any], options: Options) -> Callable[..., Any]:
    options = options if on_cpu() else ()
    if (description := _description(call)) is None:
        return _users(call, inputs, options)
    return _ours(call, description, inputs, options)


def _on_their_mesh(inputs: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Enter the inputs' mesh, without which JAX cannot vmap over an explicitly sharded axis."""
    if jax.sharding.get_abstract_mesh().empty:
        for array in (leaf for leaf in inputs if isinstance(leaf, jax.Array)):
            if (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def _program(function: Callable[P, R], if_small: Options) -> Callable[P, R]:
    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        call, inputs = _Call.of(function, args, kwargs)
        options = if_small if if_small and sum(map(np.size, inputs)) <= _FEW_VALUES else ()
        with _on_their_mesh(inputs):
            return _runner(call, inputs, options)(*inputs)

    return run


def program(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function as `jax.jit` does, and keep the result on disk for the next process."""
    return _program(function, ())


def quick_program(function: Callable[P, R]) -> Callable[P, R]:
    """Make a `program` that is left unoptimised for small inputs, so that it compiles sooner.

    Use it only for a function whose work grows with the size of its inputs.
    """
    return _program(function, EFFORTS["least"])


@dataclass(frozen=True)
class Compiled(Generic[R]):
    """A program for arguments of one structure and shape."""

    _run: Callable[..., R]

    def __call__(self, *args: Any) -> R:
        return self.of_inputs(*inputs_of(args))

    def of_inputs(self, *inputs: Any) -> R:
        """Run the program on the `inputs_of` its arguments, which saves flattening them."""
        return self._run(*inputs)


def compiled(
    function: Callable[..., R], *args: Any, tuned: bool = True, effort: Effort = "full"
) -> Compiled[R]:
    """Compile a function for arguments like `args`. A `tuned` program keeps to one core."""
    call, inputs = _Call.of(function, args, {})
    options = ONE_CORE + EFFORTS[effort] if tuned else ()
    return Compiled(_runner(call, inputs, options))


@program
def for_each(function: Callable[..., Any], models: Any, *args: Any) -> Any:
    """Return `function(model, *args)` for each of the models that are stacked on a first axis."""
    return eqx.filter_vmap(lambda model: function(model, *args))(models)
