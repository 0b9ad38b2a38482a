"""Compiled programs in memory: each is made once, and only so many are held."""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend.core import Jaxpr

from ayujax._base._progress import waiting
from ayujax._jax import _cache
from ayujax._jax._lowered import lower
from ayujax._jax._tricks._options import Options

T = TypeVar("T")

# An executable holds hundreds of memory maps, and Linux ends a process that has 65,530.
_FEWEST, _MOST = 24, 256
_MOST_MAPS = 16_000

_HELD: OrderedDict[Hashable, "_Slot"] = OrderedDict()
_LOCK = threading.Lock()


class _Slot:
    """The place of one program. The first thread that needs it fills it, while the others wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.content: Any = None


def _too_many() -> bool:
    if not _FEWEST < len(_HELD) <= _MOST:
        return len(_HELD) > _MOST
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPS
    except OSError:
        return False


def held(key: Hashable, make: Callable[[], T]) -> T:
    """Return what `make` gave when this key was last used. The longest unused is dropped first."""
    with _LOCK:
        slot = _HELD.setdefault(key, _Slot())
        _HELD.move_to_end(key)
    with slot.lock:
        if slot.content is None:
            slot.content = make()
            with _LOCK:
                while _too_many():
                    _HELD.popitem(last=False)
        return slot.content


@functools.cache
def _is_accepted(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def accepted(options: Options) -> dict[str, Any]:
    """Return those of the options that this version of XLA has."""
    return dict(filter(_is_accepted, options))


def build(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # an XLA that lacks an option
        return lowered.compile(dict(options))
    return lowered.compile(accepted(options))


def placement(inputs: Sequence[Any]) -> Hashable:
    """Return the devices and mesh that the user chose for a call, or None if there is no choice."""
    config: Any = jax.config
    mesh = None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()
    arrays = [leaf for leaf in inputs if isinstance(leaf, jax.Array)]
    only = set(jax.devices())
    chosen = mesh is not None or config.jax_default_device
    if len(only) == 1 and not chosen and all(array.devices() == only for array in arrays):
        return None
    put = [leaf.sharding if getattr(leaf, "committed", False) else None for leaf in inputs]
    return config.jax_default_device, mesh, tuple(put)


def by_its_module(jaxpr: Jaxpr, inputs: Sequence[Any], options: Options) -> jax.stages.Compiled:
    """Return the executable of a traced program. It takes and gives flat lists of arrays."""
    lowered, (digest, complete) = lower(jaxpr, inputs)
    if not complete:
        with waiting("compiling"):
            return build(lowered, options)
    description, place = repr((digest, options)), placement(inputs)

    def make() -> jax.stages.Compiled:
        if place is not None:
            return build(lowered, options)
        return _cache.kept(description, lambda: build(lowered, options))

    return held((description, place, _cache.settings()), make)
