"""Compiling a function once: in memory, and on disk for the next process.

Arrays and Python floats among the arguments are inputs of the program, and everything else is a
part of it. A program that holds a user's code is traced afresh, and known by what the trace gives.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from ayujax import _cache
from ayujax._checks import unseen
from ayujax._identity import describe
from ayujax._snapshot import Snapshot, snapshot

P = ParamSpec("P")
R = TypeVar("R")
Options = tuple[tuple[str, Any], ...]

# We split the work between cores ourselves, in pieces large enough to pay for it, so XLA must not
# split each small loop again. Keeping optimisation barriers until after fusion lets a kernel cut a
# long dependency chain into short loops that the processor can overlap. Neither changes a result.
_ONE_CORE: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,cse_barrier_expander"),
)
# How hard the compiler tries. Against the full effort, the least takes a sixth of the time and its
# program runs four times as slowly; some takes under half, and its program a third longer.
Effort = Literal["least", "some", "full"]
_EFFORTS: dict[Effort, Options] = {
    "least": (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0)),
    "some": (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)),
    "full": (),
}
_FEW_VALUES = 4096

_SNAPSHOTS: ContextVar[dict[Hashable, Snapshot] | None] = ContextVar("snapshots", default=None)


class Static(NamedTuple):
    """The leaves of a pytree that are not arrays, in a form that can key a cache."""

    leaves: tuple[Any, ...]
    tree: PyTreeDef

    def join(self, arrays: Any) -> Any:
        return eqx.combine(arrays, jax.tree.unflatten(self.tree, self.leaves))


def split(tree: Any) -> tuple[Any, Static]:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return arrays, Static(tuple(leaves), structure)


def _is_input(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | float | jax.Array | jax.ShapeDtypeStruct)


def inputs_of(arguments: Any) -> list[Any]:
    found = (leaf for leaf in jax.tree.leaves(arguments) if _is_input(leaf))
    return [unseen(leaf) if type(leaf) is np.ndarray else leaf for leaf in found]


@dataclass(frozen=True)
class _Call:
    """A function with all that is fixed about its arguments, as a function of their arrays."""

    function: Callable[..., Any]
    tree: PyTreeDef
    fixed: tuple[Any, ...]  # None in the place of each input

    @staticmethod
    def of(function: Callable[..., Any], args: Any, kwargs: Any) -> tuple["_Call", list[Any]]:
        leaves, tree = jax.tree.flatten((args, kwargs))
        fixed = tuple(None if _is_input(leaf) else leaf for leaf in leaves)
        return _Call(function, tree, fixed), inputs_of(leaves)

    def __call__(self, *inputs: Any) -> Any:
        given = iter(inputs)
        leaves = [next(given) if leaf is None else leaf for leaf in self.fixed]
        args, kwargs = jax.tree.unflatten(self.tree, leaves)
        return self.function(*args, **kwargs)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    found = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)


_describe = functools.lru_cache(maxsize=1024)(describe)


def _is_ours(call: _Call) -> bool:
    try:
        return _describe(call) is not None
    except TypeError:  # not hashable
        return False


def _run_snapshot(frozen: Snapshot, inputs: list[Any]) -> Any:
    return frozen(*inputs)


@contextlib.contextmanager
def one_look() -> Iterator[None]:
    """Within one public call, trace each program that holds a user's code only once."""
    token = _SNAPSHOTS.set({} if _SNAPSHOTS.get() is None else _SNAPSHOTS.get())
    try:
        yield
    finally:
        _SNAPSHOTS.reset(token)


def _as_ours(call: _Call, inputs: list[Any]) -> tuple[_Call, list[Any]]:
    """The call as one that holds no user's code, and the arrays to put before its inputs."""
    if _is_ours(call):
        return call, []
    seen = _SNAPSHOTS.get() if _at_top_level() else None
    key = call, tuple(map(_shape, inputs))
    frozen = None
    with contextlib.suppress(TypeError):
        frozen = None if seen is None else seen.get(key)
    if frozen is None:
        frozen = snapshot(call, *inputs)
        with contextlib.suppress(TypeError):
            ({} if seen is None else seen)[key] = frozen
    return _Call.of(_run_snapshot, (frozen, inputs), {})[0], frozen.constants


def _at_top_level() -> bool:
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now == get_opaque_trace_state()


def _on_the_only_device(inputs: list[Any]) -> bool:
    """Whether nothing about this call is the user's choice: a transformation, device or mesh."""
    config: Any = jax.config
    if config.jax_default_device or config.jax_disable_jit or config.jax_debug_nans:
        return False
    if jax.device_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return False
    only = set(jax.devices())
    return all(leaf.devices() == only for leaf in inputs if isinstance(leaf, jax.Array))


@functools.cache
def _is_accepted(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _accepted(options: Options) -> dict[str, Any]:
    """Those of the options that this XLA has."""
    return dict(filter(_is_accepted, options))


@functools.lru_cache(maxsize=256)
def _jitted(call: _Call, options: Options) -> Any:
    def run(*inputs: Any) -> Any:
        return call(*inputs)

    run.__name__ = getattr(call.function, "__name__", type(call.function).__name__)
    return jax.jit(run, compiler_options=_accepted(options) if options else None)


class _Executable:
    """Made by the first thread that needs it, while the others wait."""

    def __init__(self, call: _Call, shapes: tuple[Any, ...], options: Options) -> None:
        self._recipe = call, shapes, options
        self._lock = threading.Lock()
        self._made: jax.stages.Compiled | None = None

    def get(self) -> jax.stages.Compiled:
        with self._lock:
            if self._made is None:
                self._made = self._make(*self._recipe)
            return self._made

    @staticmethod
    def _make(call: _Call, shapes: tuple[Any, ...], options: Options) -> jax.stages.Compiled:
        kinds = [(shape.shape, str(shape.dtype), shape.weak_type) for shape in shapes]
        description = repr((_describe(call), kinds, options))

        def build() -> jax.stages.Compiled:
            lowered = _jitted(call, ()).lower(*shapes)
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # an XLA that lacks an option
                return lowered.compile(dict(options))
            return lowered.compile(_accepted(options))

        return _cache.kept(description, build)


@functools.lru_cache(maxsize=512)
def _executable(call: _Call, shapes: tuple[Any, ...], options: Options, _: Any) -> _Executable:
    return _Executable(call, shapes, options)


def _runner(call: _Call, inputs: list[Any], options: Options) -> Any:
    if not _at_top_level() or any(isinstance(leaf, jax.core.Tracer) for leaf in inputs):
        return _jitted(call, ())
    options = options if jax.default_backend() == "cpu" else ()
    if not _on_the_only_device(inputs):
        return _jitted(call, options)
    return _executable(call, tuple(map(_shape, inputs)), options, _cache.settings()).get()


def _on_their_mesh(inputs: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Outside `jax.set_mesh`, JAX cannot vmap a nested program over an explicitly sharded axis."""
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
            call, constants = _as_ours(call, inputs)
            return _runner(call, constants + inputs, options)(*constants, *inputs)

    return run


def program(function: Callable[P, R]) -> Callable[P, R]:
    """Our `jax.jit`. It can be transformed, and follows its arguments' devices, as that does."""
    return _program(function, ())


def quick_program(function: Callable[P, R]) -> Callable[P, R]:
    """For a function whose work goes with the size of its inputs. Small ones are not optimised."""
    return _program(function, _EFFORTS["least"])


@dataclass(frozen=True)
class Compiled(Generic[R]):
    """A program for arguments of one structure and shape."""

    _run: Any
    _constants: list[Any]
    _examples: list[Any]

    def __call__(self, *args: Any) -> R:
        return self.of_inputs(*inputs_of(args))

    def of_inputs(self, *inputs: Any) -> R:
        """Quicker, for a caller that has the arguments' `inputs_of` at hand."""
        return self._run(*self._constants, *inputs)

    @property
    def out_info(self) -> Any:
        """The shapes of the result."""
        if isinstance(self._run, jax.stages.Compiled):
            return self._run.out_info
        return self._run.eval_shape(*self._constants, *self._examples)


def compiled(
    function: Callable[..., R], *args: Any, tuned: bool = True, effort: Effort = "full"
) -> Compiled[R]:
    """A batch kernel, compiled for arguments like `args`. Tuned, it keeps to one core."""
    call, inputs = _Call.of(function, args, {})
    call, constants = _as_ours(call, inputs)
    options = _ONE_CORE + _EFFORTS[effort] if tuned else ()
    return Compiled(_runner(call, constants + inputs, options), constants, inputs)
