"""A kernel's sums over a range of paths, as one loop over blocks on each device.

A kernel is a callable module, `kernel(key, path, live)`. It simulates one block of paths, whose
indices are `path`, and returns a pytree of sums over those that are `live`: floating-point arrays,
or `PowerSums`. Sums merge across blocks, devices and restarts, and differentiate term by term.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec

from ayujax._jax._devices import accelerator_memory, on_cpu, side_by_side, varying_with
from ayujax._jax._threads import cores
from ayujax.montecarlo._moments import merged, pooled
from ayujax.montecarlo._stopping import Targets, reached, until_next_check

Kernel = Callable[[Array, Array, Array], Any]
PathIndex = Array | np.uint32

_HELD_ON_A_CORE = 2**21  # values that a block's paths may hold at once
_STATE = 8  # values that any path holds: its random words, its state and its result
_BYTES_A_VALUE = 8 * 64  # so that an array of float64 takes a 64th of an accelerator's memory


def _fitting(block: int, width: int, held: int) -> int:
    """Return the largest power of two, up to `block`, of paths whose values fit in `held`."""
    return min(block, 1 << max(0, (held // width).bit_length() - 1))


def block_size(paths: int, width: int = 1, copies: int = 1) -> int:
    """Return how many paths to simulate at once, to fit a core's cache or fill an accelerator.

    Args:
        width: How many values one path holds at once.
        copies: How many times over it holds them, for its derivatives and the members of a `vmap`.
    """
    width = max(width, _STATE) * copies
    if on_cpu():
        return _fitting(2048 if paths < 2**15 else 8192, width, _HELD_ON_A_CORE)
    block = side_by_side(max(2048, 1 << (paths - 1).bit_length()), 2048)
    return _fitting(block, width, accelerator_memory() // _BYTES_A_VALUE)


def _shared_block_size(paths: int, width: int = 1, copies: int = 1) -> int:
    """Return a longer block for a user's jit, where XLA splits each loop between the cores."""
    if not on_cpu():
        return block_size(paths, width, copies)
    sharing = min(cores(), 8)
    most = _fitting(2**15 * sharing, max(width, _STATE) * copies, _HELD_ON_A_CORE * sharing)
    blocks = -(-paths // most)
    return min(most, -(-paths // (64 * blocks)) * 64)


def is_free(mesh: AbstractMesh) -> bool:
    """Say whether no enclosing `shard_map` or `vmap` has taken an axis, by trying to take them."""
    if mesh.empty or mesh.manual_axes:
        return mesh.empty
    axes = set(mesh.axis_names)
    try:
        jax.eval_shape(
            jax.shard_map(lambda: (), mesh=mesh, in_specs=(), out_specs=(), axis_names=axes)
        )
    except ValueError:
        return False
    return True


def _devices_to_share() -> int:
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.size if not mesh.empty and is_free(mesh) else 1


def sum_range(kernel: Kernel, key: Array, first: PathIndex, last: PathIndex, block: int) -> Any:
    """Sum over paths `first` to `last` − 1. Reverse mode needs those to be NumPy's integers."""

    @jax.jit
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one(index: PathIndex) -> Any:
        path = first + index * np.uint32(block) + jnp.arange(block, dtype=np.uint32)
        return varying_with(kernel(key, path, path < last), kernel, key)

    start = np.uint32(0)
    count = (last - first + np.uint32(block - 1)) // np.uint32(block)
    zero = jax.tree.map(jnp.zeros_like, one.eval_shape(start))
    return lax.fori_loop(start, count, lambda index, sums: merged(sums, one(index)), zero)


def share_range(kernel: Kernel, key: Array, first: PathIndex, last: PathIndex, block: int) -> Any:
    """Sum over a range of paths, which the devices of the enclosing mesh share."""
    devices = np.uint32(_devices_to_share())
    if devices == 1:
        return sum_range(kernel, key, first, last, block)
    arrays, static = eqx.partition(kernel, eqx.is_array)
    axes = jax.sharding.get_abstract_mesh().axis_names

    def share(arrays: Any, key: Array, first: Array, last: Array) -> Any:
        each = (last - first + devices - 1) // devices
        mine = jnp.minimum(first + lax.axis_index(axes).astype(np.uint32) * each, last)
        own = eqx.combine(arrays, static)
        return pooled(sum_range(own, key, mine, jnp.minimum(mine + each, last), block), axes)

    whole = PartitionSpec()
    spread = jax.shard_map(share, in_specs=whole, out_specs=whole, check_vma=False)
    try:
        return spread(*_gathered((arrays, key, first, last)))
    except (NotImplementedError, ValueError):
        # The kernel's program is typed by arrays on the mesh, so the compiler must place the work
        # by those. Any other error is met again here.
        return sum_range(kernel, key, first, last, block)


def _gathered(arrays: Any) -> Any:
    """Copy explicitly sharded arrays to every device, which `shard_map` leaves to its caller."""

    def gather(leaf: Array) -> Array:
        sharded = any(jax.typeof(leaf).sharding.spec)
        return jax.sharding.reshard(leaf, PartitionSpec()) if sharded else leaf

    return jax.tree.map(gather, arrays)


def _knowing_its_batch(function: Callable[[Any, int], Any], members: int = 1) -> Callable[..., Any]:
    """Wrap `function(arrays, members)`, so that a `vmap` traces it again with its own size."""
    wrapped = jax.custom_batching.custom_vmap(lambda arrays: function(arrays, members))

    @wrapped.def_vmap
    def over_a_batch(size: int, batched: list[Any], arrays: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[0])

        def mapped(arrays: Any, members: int) -> Any:
            return jax.vmap(lambda own: function(own, members), (axes,), axis_size=size)(arrays)

        results = _knowing_its_batch(mapped, members * size)(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def sum_in_graph(
    kernel: Kernel, key: Array, paths: int, width: int, copies: int, targets: Targets | None
) -> Any:
    """Sum over all paths inside a user's jit, in a way that forward mode can differentiate."""
    devices = _devices_to_share()
    size = _shared_block_size if devices == 1 else block_size
    arrays, static = eqx.partition(kernel, eqx.is_array)
    leaves, structure = jax.tree.flatten((arrays, key, targets))

    def run(leaves: list[Array], members: int) -> Any:
        arrays, key, targets = jax.tree.unflatten(structure, leaves)
        block = size(-(-paths // devices), width, copies * members)
        return _sum_until(eqx.combine(arrays, static), key, paths, block, targets, share_range)

    # A custom rule would lose the axis of a mesh that a vmap has taken.
    on_a_mesh = not jax.sharding.get_abstract_mesh().empty
    return run(leaves, 1) if on_a_mesh else _knowing_its_batch(run)(leaves)


def sum_for_reverse(
    kernel: Kernel, key: Array, paths: int, width: int, targets: Targets | None
) -> Any:
    """Sum over all paths for reverse mode, which stores `width` values for each path of a block."""
    return _sum_until(kernel, key, paths, block_size(paths, width), targets, sum_range)


def _sum_until(
    kernel: Kernel,
    key: Array,
    paths: int,
    block: int,
    targets: Targets | None,
    over: Callable[..., Any],
) -> Any:
    """Sum over all paths, or over those before the first check at which the targets are met."""
    none = np.uint32(0)
    if targets is None:
        return over(kernel, key, none, np.uint32(paths), block)
    between = jax.jit(lambda first, last: over(kernel, key, first, last, block))

    def extend(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        done, _, sums = state
        last = done + jnp.minimum(until_next_check(done), np.uint32(paths) - done)
        sums = merged(sums, between(done, last))
        return last, reached(sums, targets) | (last == np.uint32(paths)), sums

    zero = jax.tree.map(jnp.zeros_like, between.eval_shape(none, none))
    start: Any = none, varying_with(np.False_, zero), zero
    return lax.while_loop(lambda state: ~state[1], extend, start)[2]
