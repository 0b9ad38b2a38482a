"""Which devices the user chose, and how much work fills one."""

import contextlib
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh, Sharding

T = TypeVar("T")

_FILLS_AN_ACCELERATOR = 2**20  # values worked on at once: a few for each of its threads
_USUAL_MEMORY = 12 * 2**30


def chosen_device() -> Any:
    """Return the default that the user chose: a device, the name of a platform, or None."""
    config: Any = jax.config
    return config.jax_default_device


def _platform() -> str:
    chosen = chosen_device() or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def on_cpu() -> bool:
    return _platform() == "cpu"


def accelerator_memory() -> int:
    """Return the bytes that JAX may use on the default accelerator, or a guess if it won't say."""
    device = chosen_device()
    if not isinstance(device, jax.Device):
        device = jax.local_devices(backend=device)[0]
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def current_mesh() -> Mesh | None:
    """Return the mesh of an enclosing `jax.set_mesh`, if any. Do not call this under a trace."""
    return None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()


def placements(tree: Any) -> list[Sharding]:
    """Return where the user has put the arrays of this tree, with `jax.device_put` or the like."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return [a.sharding for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed]


def beside(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """If the tree was put on one device, make that the default, for work that goes by NumPy."""
    devices = {device for sharding in placements(tree) for device in sharding.device_set}
    if len(devices) != 1 or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.default_device(devices.pop())


def side_by_side(members: int, on_a_core: int, width: int = 1) -> int:
    """Return how many of `members` (starts, draws, chains or paths) to put in one batch.

    On a CPU that is `on_a_core`, and the batches go to its cores. An accelerator takes one batch at
    a time, so it gets enough members, of `width` values each, to fill it.
    """
    most = on_a_core if on_cpu() else max(on_a_core, _FILLS_AN_ACCELERATOR // width)
    return max(1, min(members, most))


def varying_with(values: T, *others: Any) -> T:
    """Inside `shard_map`, mark a loop's start as differing between devices wherever `others` do."""

    def axes_of(leaf: Any) -> frozenset[Any]:
        return jax.typeof(leaf).mat.varying if isinstance(leaf, jax.core.Tracer) else frozenset()

    axes = frozenset().union(*map(axes_of, jax.tree.leaves((values, others))))

    def mark(leaf: Any) -> Any:
        missing = axes - axes_of(leaf)
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, values)
