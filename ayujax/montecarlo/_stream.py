"""Sums over any number of paths, in constant memory, on every core or device.

A kernel is a callable module, `kernel(key, path, live)`. It simulates one block of paths, whose
indices are `path`, and returns a pytree of floating-point sums over those that are `live`. Sums
add across blocks, devices and restarts, and differentiate term by term.
"""

import functools
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from ayujax._checks import is_traced, whole_number
from ayujax._derivatives import by_forward_mode
from ayujax._errors import InputError
from ayujax._programs import Static, compiled, split
from ayujax._progress import progress_bar
from ayujax._random_keys import Key, key_words
from ayujax._runtime import apart, cores, on_cores, on_cpu
from ayujax.montecarlo._checkpoint import Checkpoint

Kernel = Callable[[Array, Array, Array], Any]

MOST_PATHS = 4_000_000_000  # a path's index is one 32-bit word of the generator's counter
_WORK_PER_CALL = 2**24  # path-steps on a CPU core: a few hundredths of a second
_FEW_PARAMETERS = 24
_MOST_STORED = 1_000_000_000


class Seconds(NamedTuple):
    compile: float
    run: float


def check_stored(values: int, instead: str) -> None:
    if values > _MOST_STORED:
        raise InputError(
            f"That would store {values:,} values, and the limit is {_MOST_STORED:,}. Ask for "
            f"fewer, or use {instead}."
        )


def block_size(paths: int) -> int:
    """Paths simulated side by side: what fits a core's cache, or enough to fill an accelerator."""
    if on_cpu():
        return 2048 if paths < 2**15 else 8192
    return min(2**18, max(2048, 1 << (paths - 1).bit_length()))


def total(values: Array) -> Array:
    """The sum over a block's paths (the last axis), folded so that the additions vectorise."""
    folded = values.reshape(*values.shape[:-1], 32, -1).sum(axis=-2)
    return apart(folded).sum(axis=-1)


def totals_of(function: Callable[[Array], Any], x: Array, live: Array) -> Any:
    """The sum over a block's live paths of a function of one value, which may return a pytree."""

    def summed(values: Array) -> Array:
        return total(jnp.where(jnp.broadcast_to(live, values.shape), values.astype(x.dtype), 0))

    return jax.tree.map(summed, jax.vmap(function, out_axes=-1)(x))


@dataclass(frozen=True)
class _Blocks:
    """The sum over `count` consecutive blocks, on one device or on each device of a mesh."""

    static: Static
    block: int
    mesh: Any = None

    def local(self, arrays: Any, key: Array, first: Any, count: Any, paths: Any) -> Any:
        kernel = self.static.join(arrays)

        def one(index: Any) -> Any:
            offset = jnp.asarray(first + index, np.uint32) * np.uint32(self.block)
            path = offset + jnp.arange(self.block, dtype=np.uint32)
            return kernel(key, path, path < paths)

        one = jax.jit(jax.checkpoint(one))
        zero = jax.tree.map(jnp.zeros_like, one.eval_shape(np.uint32(0)))
        return lax.fori_loop(
            np.uint32(0), count, lambda i, sums: jax.tree.map(jnp.add, sums, one(i)), zero
        )

    def __call__(self, arrays: Any, key: Array, first: Array, count: Array, paths: Array) -> Any:
        if self.mesh is None:
            return self.local(arrays, key, first, count, paths)

        def share(arrays: Any, key: Array, first: Array, count: Array, paths: Array) -> Any:
            mine = first + lax.axis_index("paths").astype(np.uint32) * count
            return lax.psum(self.local(arrays, key, mine, count, paths), "paths")

        everywhere = PartitionSpec()
        spread = jax.shard_map(
            share, mesh=self.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )
        return spread(arrays, key, first, count, paths)


def _in_graph(kernel: Kernel, key: Array, paths: int) -> Any:
    """For a caller's jit or vmap: one loop on the caller's device."""
    arrays, static = split(kernel)
    block = block_size(paths)
    count = np.uint32(-(-paths // block))
    return _Blocks(static, block).local(arrays, key, np.uint32(0), count, np.uint32(paths))


def stream(
    kernel: Kernel,
    key: Key,
    paths: int,
    *,
    steps: int,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    block: int | None = None,
) -> tuple[Any, Seconds]:
    """The kernel's sums over paths 0 to `paths` − 1, as NumPy float64. `steps` is a path's cost."""
    paths = whole_number("paths", paths, most=MOST_PATHS)
    block = block or block_size(paths)
    arrays, static = split(kernel)
    arrays, words = jax.device_get((arrays, key_words(key)))
    devices = jax.device_count()
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("paths",)) if devices > 1 else None
    workers = cores() if mesh is None else 1
    blocks = -(-paths // block)
    per_call = max(1, min(_WORK_PER_CALL // (block * steps), blocks // (4 * workers * devices)))

    started = time.perf_counter()
    zero = np.uint32(0)
    run = compiled(_Blocks(static, block, mesh), arrays, words, zero, zero, zero)
    ready = time.perf_counter()

    def call(first: int) -> Any:
        count = min(per_call, -(-(blocks - first) // devices))
        sums = run(arrays, words, *map(np.uint32, (first, count, paths)))
        return jax.tree.map(lambda leaf: leaf.addressable_data(0), sums)

    sums = jax.tree.map(lambda leaf: np.zeros(leaf.shape), run.out_info)
    store = Checkpoint(checkpoint, (kernel, words, np.array([paths, block])))
    done, sums = store.resume(sums)
    firsts = range(done, blocks, per_call * devices)
    with progress_bar("Simulating", paths, progress if jax.process_index() == 0 else False) as show:
        for first, part in zip(firsts, on_cores(call, firsts, workers), strict=True):
            sums = jax.tree.map(np.add, sums, part)
            store.keep(first + firsts.step, sums)
            show(min(paths, (first + firsts.step) * block))
    store.finish()
    return sums, Seconds(ready - started, time.perf_counter() - ready)


def differentiable_sums(kernel: Kernel, key: Key, paths: int, *, steps: int, **options: Any) -> Any:
    """`stream` for use under jit, vmap, grad and jvp, still in constant memory."""
    paths, words = whole_number("paths", paths, most=MOST_PATHS), key_words(key)
    size = sum(leaf.size for leaf in jax.tree.leaves(kernel) if is_traced(leaf))
    if size > _FEW_PARAMETERS:  # reverse mode, recomputing one block at a time
        return _in_graph(kernel, words, paths)

    def run(keyed: Callable[..., Any]) -> Any:
        if is_traced(keyed):
            return _in_graph(keyed, jnp.zeros(2, np.uint32), paths)
        sums, _ = stream(keyed, 0, paths, steps=steps, **options)
        return jax.tree.map(jnp.asarray, sums)

    return by_forward_mode(_Keyed(kernel, words), run=run)


class _Keyed(eqx.Module):
    """A kernel that carries its key, which a custom derivative may not close over."""

    kernel: Kernel
    key: Array

    def __call__(self, _: Array, path: Array, live: Array) -> Any:
        return self.kernel(self.key, path, live)


def _even_blocks(paths: int) -> Iterator[int]:
    most = block_size(2 * paths)
    fewest = -(-paths // most)
    yield from (paths // n for n in range(fewest, 4 * fewest) if paths % n == 0)
    yield -(-paths // fewest)


def each_path(simulate: Callable[[Array], Any], paths: int) -> Any:
    """`simulate(indices)` for all paths, stacked. Reverse mode recomputes one block at a time."""
    block = next(_even_blocks(paths))
    indices = jnp.arange(-(-paths // block) * block, dtype=np.uint32).reshape(-1, block)
    if len(indices) == 1:
        return simulate(indices[0])
    stacked = lax.map(jax.checkpoint(simulate), indices)
    flatten = functools.partial(lax.collapse, start_dimension=0, stop_dimension=2)
    return jax.tree.map(lambda leaf: flatten(leaf)[:paths], stacked)
