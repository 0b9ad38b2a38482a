"""A kernel's sums over any number of paths, in constant memory, on every core, device and host."""

import contextlib
import functools
import itertools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._base._checks import whole_number
from ayujax._base._errors import InputError
from ayujax._base._progress import progress_bar
from ayujax._jax._devices import accelerator_memory, on_cpu
from ayujax._jax._lowered import Fingerprint, digest_of, fingerprint
from ayujax._jax._memory import host_memory
from ayujax._jax._programs import compiled, split
from ayujax._jax._random_keys import Key, key_words
from ayujax._jax._threads import cores, on_cores
from ayujax.montecarlo._blocks import Kernel, block_size, share_range
from ayujax.montecarlo._checkpoint import Checkpoint
from ayujax.montecarlo._moments import merged
from ayujax.montecarlo._stopping import Targets, next_check, reached, warn_if_short
from ayujax.montecarlo._team import Team

MOST_PATHS = 4_000_000_000  # a path's index is one 32-bit word of the generator's counter
_WORK_PER_CALL = 2**24  # path-steps on a CPU core: about a tenth of a second
_MOST_PER_CALL = 2**24  # paths that float32 counts exactly
_CALLS_PER_MEETING = 8  # of each worker, before processes exchange their sums
_MOST_STORED = 1_000_000_000


class Seconds(NamedTuple):
    """How long a run took to compile, and to simulate."""

    compile: float
    run: float


def check_stored(values: int, instead: str) -> None:
    """Refuse to store too many values, and name the function to use `instead`."""
    memory = host_memory() if on_cpu() else accelerator_memory()
    most = int(min(_MOST_STORED, memory / 2 / jnp.result_type(float).itemsize))
    if values > most:
        raise InputError(
            f"That would store {values:,} values, and the limit is {most:,}. Ask for fewer, or "
            f"use {instead}."
        )


def _identity(kernel: Kernel, *settings: Any) -> Fingerprint:
    """Return a digest of what a run computes, which does not depend on how the work is divided."""
    arrays, static = split(kernel)
    indices = np.zeros(32, np.uint32)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)
    examples = shapes, indices[:2], indices, indices > 0
    with jax.set_mesh(None):
        found = fingerprint(lambda arrays, *args: static.join(arrays)(*args), *examples)
    return found._replace(text=digest_of((found.text, arrays, settings)))


class _Call(NamedTuple):
    """One call's range of paths, and the end of the round that it belongs to."""

    first: int
    last: int
    round_end: int


class _Division(NamedTuple):
    """How a run is divided into rounds of calls. After each round it can be saved or stopped."""

    paths: int
    unit: int  # paths in one block on each device
    units_per_call: int
    calls_per_round: int  # by each share
    checked: bool

    @staticmethod
    def of(paths: int, steps: int, block: int, team: Team, checked: bool) -> "_Division":
        unit = block * team.devices
        workers = cores() if team.devices == 1 else 1
        work = _WORK_PER_CALL if on_cpu() else 64 * _WORK_PER_CALL
        balanced = paths // (4 * unit * workers * team.shares)
        units = max(1, min(work // (block * steps), _MOST_PER_CALL // unit, balanced))
        calls = 1 if team.shares == 1 else workers * _CALLS_PER_MEETING
        return _Division(paths, unit, units, calls, checked)

    def calls(self, done: int, share: int, shares: int) -> Iterator[_Call]:
        """Yield one process's calls. It has at least one in each round, which may be empty."""
        calls = self.calls_per_round * shares
        while done < self.paths:
            end = min(self.paths, done + calls * self.units_per_call * self.unit)
            end = min(end, next_check(done)) if self.checked else end
            size = -(-(end - done) // (calls * self.unit)) * self.unit
            for first in range(done, end, size)[share::shares] or [end]:
                yield _Call(first, min(first + size, end), end)
            done = end


def _added(sums: Any, more: Any) -> Any:
    with np.errstate(all="ignore"):  # what is not finite is for the caller to report
        return merged(sums, jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), more))


def stream(
    kernel: Kernel,
    key: Key,
    paths: int,
    *,
    steps: int,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    block: int | None = None,
    width: int = 1,
    copies: int = 1,
    targets: Targets | None = None,
) -> tuple[Any, Seconds]:
    """Return the kernel's sums over paths 0 to `paths` − 1, as NumPy float64, and the time taken.

    Args:
        steps: The work of one path, in steps of the bridge.
        block: How many paths to simulate at once. By default it is `block_size`.
        width: How many values one path holds at once.
        copies: How many times over it holds them and does its work, for its derivatives.
        targets: Stop early once each of the kernel's `PowerSums` has this standard error.
    """
    paths = whole_number("paths", paths, most=MOST_PATHS)
    words = key_words(key)
    with jax.core.eval_context():
        team = Team.of((kernel, words))
        compared = checkpoint is not None or team.processes > 1
        identity, complete = _identity(kernel, words, paths, targets) if compared else ("", True)
    if checkpoint is not None and not complete:
        raise InputError(
            "This simulator calls back into Python, as jax.pure_callback and jax.debug.print do, "
            "so its checkpoint could not be told from that of another one. Write that step in JAX, "
            "or drop checkpoint."
        )
    team.check_agreement(identity)
    store = Checkpoint(checkpoint, identity, team)

    with team.at_work():
        block = block or block_size(-(-paths // (team.devices * team.shares)), width, copies)
        division = _Division.of(paths, steps * copies, block, team, targets is not None)
        started = time.perf_counter()
        run = compiled(share_range, kernel, words, np.uint32(0), np.uint32(0), block)

        def make(call: _Call) -> Any:
            sums = run(kernel, words, np.uint32(call.first), np.uint32(call.last), block)
            return jax.tree.map(lambda leaf: leaf.addressable_data(0), sums)

        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape), make(_Call(0, 0, 0)))
        ready = time.perf_counter()
        done, sums = store.resume(zeros)
        if done and progress is not False:
            store.say(f"Resuming after {done:,} of {paths:,} paths, from")
        calls, again = itertools.tee(division.calls(done, team.rank % team.shares, team.shares))
        bar = progress_bar("Simulating", paths, progress if team.rank == 0 else False)
        with contextlib.closing(on_cores(make, calls)) as parts, store, bar as show:
            for done, group in itertools.groupby(again, lambda call: call.round_end):
                own = functools.reduce(_added, (next(parts) for _ in group), zeros)
                sums = functools.reduce(_added, team.from_each(own)[: team.shares], sums)
                if targets and next_check(done - 1) == done and reached(sums, targets):
                    break
                store.keep(done, sums)
                show(done)
    store.finish()
    if targets:
        warn_if_short(sums, targets, paths)
    return sums, Seconds(ready - started, time.perf_counter() - ready)


def _even_blocks(paths: int) -> Iterator[int]:
    """Yield sizes of block, first those that divide the paths exactly."""
    most = block_size(2 * paths)
    fewest = -(-paths // most)
    yield from (paths // n for n in range(fewest, 4 * fewest) if paths % n == 0)
    yield -(-paths // fewest)


def each_path(simulate: Callable[[Array], Any], paths: int) -> Any:
    """Stack `simulate(indices)` for all paths. Reverse mode recomputes one block at a time."""
    block = next(_even_blocks(paths))
    indices = jnp.arange(-(-paths // block) * block, dtype=np.uint32).reshape(-1, block)
    if len(indices) == 1:
        return simulate(indices[0])
    stacked = lax.map(jax.checkpoint(simulate, prevent_cse=False), indices)
    flatten = functools.partial(lax.collapse, start_dimension=0, stop_dimension=2)
    return jax.tree.map(lambda leaf: flatten(leaf)[:paths], stacked)
