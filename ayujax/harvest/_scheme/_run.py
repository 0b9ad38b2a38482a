"""Running the recursion once or for a batch: on which device, and in calls of what length."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ayujax._base._checks import is_traced
from ayujax._base._errors import InputError
from ayujax._jax._devices import chosen_device, on_cpu, placements, side_by_side
from ayujax._jax._memory import check_memory
from ayujax._jax._programs import Effort, compiled
from ayujax._jax._threads import in_batches, on_cores, stop_if_abandoned
from ayujax.harvest._scheme._inputs import SchemeInputs, SweepState, TimeSteps
from ayujax.harvest._scheme._sweep import Scheme, Solution

T = TypeVar("T", contravariant=True)
R = TypeVar("R", covariant=True)

_WIDEST_FOR_A_CPU = 4096  # cells in all, whose step takes a core as long as a few GPU launches
_STAGE = 20_000_000  # cells times steps in one call of a long solve: about a quarter of a second


class Solver(Protocol[T, R]):
    """A `Scheme`, or a function of one such as its derivative. `cells` is its grid's width."""

    @property
    def cells(self) -> int: ...

    def __call__(self, inputs: T, schedule: TimeSteps, /) -> R: ...


def check_batch(solves: int, cells: int, schedule: TimeSteps) -> None:
    """Refuse a batch whose four tables, and the copy that stacks them, would not fit in memory."""
    check_memory("solves", solves, 8 * 8 * cells * len(schedule.stored))


def _stays_in_jax(tree: PyTree) -> bool:
    """Say whether any array is traced, or is on a device or mesh that the user chose."""
    if is_traced(tree):
        return True
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return any(array.devices() != {jax.local_devices()[0]} for array in arrays)


def _cpu_for(inputs: PyTree, cells: int) -> jax.Device | None:
    """Return the CPU if narrow work would otherwise go to an accelerator that nobody asked for."""
    if on_cpu() or cells > _WIDEST_FOR_A_CPU or is_traced(inputs):
        return None
    if (
        chosen_device() is None
        and not placements(inputs)
        and jax.sharding.get_abstract_mesh().empty
    ):
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.local_devices(backend="cpu")[0]
    return None


def _for_the_device(schedule: TimeSteps) -> TimeSteps:
    """Fix the lengths of the loops for an accelerator, or each turn would wait for the host."""
    return schedule if on_cpu() else schedule.with_fixed_lengths()


@dataclasses.dataclass(frozen=True)
class _Stage:
    """A part of a sweep that returns only where it stopped, and so spends no time on the tables."""

    scheme: Scheme

    def __call__(self, inputs: SchemeInputs, schedule: TimeSteps) -> SweepState | None:
        return dataclasses.replace(self.scheme, resumable=True)(inputs, schedule)[1].resume_from


def _in_stages(
    scheme: Scheme, schedule: TimeSteps, pieces: int, inputs: SchemeInputs
) -> tuple[Array, Solution]:
    """Solve in calls of this many pieces each, between which Ctrl-C can stop the run."""
    stage = schedule._replace(pieces=pieces if schedule.fixed else np.int32(pieces))  # type: ignore[arg-type]
    for done in range(0, int(schedule.pieces) - pieces, pieces):
        stop_if_abandoned()
        if done <= pieces:  # the first stage resumes nothing, and so is another program
            run = compiled(_Stage(scheme), inputs, stage)
        stage = stage._replace(resume_from=jax.block_until_ready(run(inputs, stage)))
    return compiled(scheme, inputs, stage)(inputs, stage)


def _prepared(
    solver: Solver[T, R], like: T, schedule: TimeSteps, effort: Effort = "full"
) -> Callable[[T], R]:
    """Return the solver as a function of inputs like these."""
    schedule = _for_the_device(schedule)
    if isinstance(solver, Scheme) and not is_traced(like):
        width = solver.cells * getattr(cast(SchemeInputs, like).utility, "nodes", 1)
        if width * int(schedule.steps) > 10 * _STAGE:
            # Each stage copies the stored times, which should stay a small part of its work.
            steps = max(_STAGE // width, len(schedule.stored), int(schedule.length))
            return functools.partial(_in_stages, solver, schedule, steps // int(schedule.length))
    run = compiled(solver, like, schedule, effort=effort)
    return lambda inputs: run(inputs, schedule)


def run_one(solver: Solver[T, R], inputs: T, schedule: TimeSteps) -> R:
    """Run the solver once. The results are NumPy arrays, unless they must stay in JAX."""
    if cpu := _cpu_for(inputs, solver.cells):
        with jax.default_device(cpu):
            return jax.device_get(run_one(solver, jax.device_get(inputs), schedule))
    found = _prepared(solver, inputs, schedule)(inputs)
    return found if _stays_in_jax(found) else jax.tree.map(np.asarray, found)


@dataclasses.dataclass(frozen=True)
class _Batch(Generic[T, R]):
    solver: Solver[T, R]

    def __call__(self, rows: T, shared: T, schedule: TimeSteps) -> R:
        return jax.vmap(lambda row: self.solver(eqx.combine(row, shared), schedule))(rows)


def run_many(
    solver: Solver[T, R],
    inputs: T,
    varies: PyTree[bool],
    schedule: TimeSteps,
    effort: Effort = "full",
) -> R:
    """Run the solver for each entry of the leaves that `varies` marks, which have a first axis.

    One solve fills a CPU core's vector units, so there each core takes one at a time.
    """
    rows, shared = eqx.partition(inputs, varies)
    size = len(jax.tree.leaves(rows)[0])
    if cpu := _cpu_for(inputs, size * solver.cells):
        with jax.default_device(cpu):
            return run_many(solver, jax.device_get(inputs), varies, schedule, effort)
    schedule = _for_the_device(schedule)
    if _stays_in_jax(inputs):
        return compiled(_Batch(solver), rows, shared, schedule)(rows, shared, schedule)
    rows = jax.device_get(rows)

    def take(index: np.ndarray | int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[index], rows)

    lanes = side_by_side(size, 1, width=solver.cells)
    if lanes > 1:
        return in_batches(
            _Batch(solver), lambda index: (take(index), shared, schedule), size, lanes
        )
    run = _prepared(solver, eqx.combine(take(0), shared), schedule, effort)
    results = on_cores(lambda index: run(eqx.combine(take(index), shared)), range(size))
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def run_for_preferences(
    solver: Solver[SchemeInputs, R], inputs: SchemeInputs, schedule: TimeSteps
) -> R:
    """Run the solver once, or for each entry if eta or psi is a row."""

    def preferred(inputs: SchemeInputs) -> tuple[Array, ...]:
        return (inputs.eta, inputs.utility.psi) if hasattr(inputs.utility, "psi") else (inputs.eta,)

    values = preferred(inputs)
    try:
        shape = np.broadcast_shapes(*map(np.shape, values))
    except ValueError:
        shape = (0,)
    if len(shape) > 1 or shape == (0,):
        raise InputError("eta and psi must be numbers, or rows of the same length.")
    if not shape:
        return run_one(solver, inputs, schedule)
    check_batch(shape[0], solver.cells, schedule)
    is_row = [np.shape(value) == shape for value in values]
    values = tuple(v if row else v.reshape(()) for v, row in zip(values, is_row, strict=True))
    varies = eqx.tree_at(preferred, jax.tree.map(lambda _: False, inputs), is_row)
    return run_many(solver, eqx.tree_at(preferred, inputs, values), varies, schedule)
