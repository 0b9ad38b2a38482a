"""Solving a fishery: its inputs, the plan of the grid and the steps, and where the work runs."""

import dataclasses
import math
from dataclasses import dataclass
from numbers import Integral
from typing import Generic, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ayujax._base._checks import is_traced, on_host, parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._devices import side_by_side
from ayujax._jax._programs import Effort, compiled, program
from ayujax._jax._threads import in_batches, on_cores
from ayujax.harvest._grid._cells import LadderLayout
from ayujax.harvest._grid._mesh import LEVELS, MeshLayout
from ayujax.harvest._problem._fishery import Fishery, daily_of, depletion_of, settings_of
from ayujax.harvest._problem._settings import FisherySettings, mean_weights
from ayujax.harvest._problem._utilities import (
    PowerUtility,
    QuadratureUtility,
    Utility,
    WeightQuadrature,
    quadrature,
)
from ayujax.harvest._scheme._inputs import SchemeInputs, TimeSteps, padded
from ayujax.harvest._scheme._policy import Policy
from ayujax.harvest._scheme._sweep import Scheme, Solution
from ayujax.montecarlo._stream import check_stored
from ayujax.spectrum import Cohort

T = TypeVar("T", contravariant=True)
R = TypeVar("R", covariant=True)

_quadrature = program(quadrature)


class Solver(Protocol[T, R]):
    """A `Scheme`, or a function of one such as its derivative. `cells` is its grid's width."""

    @property
    def cells(self) -> int: ...

    def __call__(self, inputs: T, schedule: TimeSteps, /) -> R: ...


def utility_of(psi: ArrayLike | None, utility: Utility | None) -> Utility:
    """Return the utility that a caller gave, or else the power utility with this ψ."""
    if utility is None:
        return PowerUtility(0.0 if psi is None else psi)
    if psi is not None or not isinstance(utility, Utility):
        raise InputError("Give either psi, or a utility such as ExponentialUtility(psi).")
    return utility._retraced()


def inputs_of(fishery: Fishery, eta: Array, utility: Utility) -> SchemeInputs:
    """Reduce a fishery and the angler's preferences to the arrays that the scheme takes."""
    daily = daily_of(fishery)
    settings = settings_of(fishery, daily)
    if any(np.ndim(setting) for setting in jax.tree.leaves((settings, fishery.mortality))):
        raise InputError("A Fishery's settings must be single numbers. Use jax.vmap for several.")
    nodes = None
    if isinstance(utility, QuadratureUtility):
        nodes = _quadrature(fishery.spectrum, settings.end, utility.nodes)
    weights = mean_weights(fishery.spectrum, settings.start, settings.end)
    daily = jax.tree.map(padded, daily)
    return SchemeInputs(eta, utility, weights, nodes, settings, depletion_of(fishery), daily)


def weight_tables(
    cohort: Cohort, start: Array, end: Array, nodes: int | None
) -> tuple[Array, WeightQuadrature | None]:
    """Return all that the scheme needs of a cohort: its mean weights, and any quadrature."""
    return mean_weights(cohort, start, end), quadrature(cohort, end, nodes) if nodes else None


def _stored_steps(known: FisherySettings, steps: int, times: int | ArrayLike) -> np.ndarray:
    """Return the numbers of the steps at which results are kept, in increasing order."""
    if isinstance(times, Integral):
        count = min(whole_number("times", times), steps + 1)
        return np.linspace(0, steps, count).round().astype(int)
    if is_traced(times) or np.isnan(known.span):
        raise InputError("A list of times needs a concrete season. Give a number of times instead.")
    days = parameter("times", times, at_least=float(known.start), at_most=float(known.end))
    share = (np.atleast_1d(np.asarray(days)) - known.start) / known.span
    if share.ndim != 1 or not share.size:
        raise InputError("times must be a number of times, or one row of them.")
    return np.unique((share * steps).round().astype(int))


def layouts_of(
    fishery: Fishery, inputs: SchemeInputs, primal: FisherySettings, *, total_loss: bool
) -> tuple[LadderLayout, ...] | tuple[MeshLayout]:
    """Return the layouts of the grid that the program must hold for these settings."""
    if inputs.depletion is None:
        return LadderLayout.choices(primal, fishery.levels, fishery.steps, total_loss)
    return (MeshLayout(fishery.levels, max(fishery.levels, LEVELS), total_loss),)


def plan(
    fishery: Fishery, inputs: SchemeInputs, times: int | ArrayLike, with_mean: bool = False
) -> tuple[Scheme, TimeSteps]:
    """Return the scheme and the time steps that solve a fishery and store these `times`."""
    known = inputs.settings.known()
    primal = inputs.settings.primal() if is_traced(inputs.settings) else known
    if primal.span / fishery.steps * primal.max_event_rate >= 1:
        raise InputError(
            "The time step is not below 1/(max_effort + d + k*max_effort^gamma). Use a smaller dt."
        )
    stored = _stored_steps(known, fishery.steps, times)
    layouts = layouts_of(fishery, inputs, primal, total_loss=bool(known.kappa == 1))
    scheme = Scheme(layouts, bool(known.gamma == 2), with_mean)
    check_stored(4 * len(stored) * scheme.cells, "fewer times or levels")
    return scheme, TimeSteps.of(
        stored, fishery.steps, fixed=is_traced(inputs), short_pieces=scheme.uses_mesh
    )


def plan_opening(
    fishery: Fishery, inputs: SchemeInputs, largest_stock: float
) -> tuple[Scheme, TimeSteps]:
    """Plan for the opening results alone, on a ladder that serves any stock up to the largest.

    Its rungs are in round numbers, so that one program serves many fisheries.
    """
    scheme, schedule = plan(fishery, inputs, 1)
    if scheme.uses_mesh:
        return scheme, schedule
    known = inputs.settings.known()
    rungs = 64 * math.ceil(largest_stock / known.catch / 64)
    largest = known._replace(stock=rungs * known.catch)
    layouts = LadderLayout.choices(largest, 1, fishery.steps, bool(known.kappa == 1))
    return dataclasses.replace(scheme, layouts=layouts), schedule


def _stays_in_jax(tree: PyTree) -> bool:
    """Say whether any array is traced, or is on a device or mesh that the user chose."""
    if is_traced(tree):
        return True
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return any(array.devices() != {jax.local_devices()[0]} for array in arrays)


def run_one(solver: Solver[SchemeInputs, R], inputs: SchemeInputs, schedule: TimeSteps) -> R:
    """Run the solver once. The results are NumPy arrays, unless they must stay in JAX."""
    found = compiled(solver, inputs, schedule)(inputs, schedule)
    return found if _stays_in_jax(found) else jax.tree.map(np.asarray, found)


@dataclass(frozen=True)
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
    if _stays_in_jax(inputs):
        return compiled(_Batch(solver), rows, shared, schedule)(rows, shared, schedule)
    rows = jax.device_get(rows)
    size = len(jax.tree.leaves(rows)[0])

    def take(index: np.ndarray | int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[index], rows)

    lanes = side_by_side(size, 1, width=solver.cells)
    if lanes > 1:
        return in_batches(
            _Batch(solver), lambda index: (take(index), shared, schedule), size, lanes
        )
    run = compiled(solver, eqx.combine(take(0), shared), schedule, effort=effort)
    results = on_cores(lambda index: run(eqx.combine(take(index), shared), schedule), range(size))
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
    is_row = [np.shape(value) == shape for value in values]
    values = tuple(v if row else v.reshape(()) for v, row in zip(values, is_row, strict=True))
    varies = eqx.tree_at(preferred, jax.tree.map(lambda _: False, inputs), is_row)
    return run_many(solver, eqx.tree_at(preferred, inputs, values), varies, schedule)


def check_finite(results: PyTree) -> None:
    """Refuse concrete results that are not all finite."""
    leaves = jax.tree.leaves(results)
    if not is_traced(leaves) and not all(np.isfinite(np.asarray(leaf)).all() for leaf in leaves):
        raise InputError(
            "The utility or the catch function overflowed or is undefined here. Rescale it."
        )


def policy_from(
    stocks: Array, solution: Solution, settings: FisherySettings, schedule: TimeSteps
) -> Policy:
    """Check the scheme's solution, and label it with its days and stocks."""
    check_finite(solution)
    start = on_host(settings.start)
    times = start + (on_host(settings.end) - start) * (schedule.stored / schedule.steps)
    if stocks.ndim > 1:  # a batch has them alike, and a first axis that may be sharded
        stocks = stocks.max(axis=0)
    return Policy(
        times, stocks, solution.value, solution.effort, solution.terminal_biomass, solution.catch
    )


def solve(
    fishery: Fishery,
    *,
    eta: ArrayLike,
    psi: ArrayLike | None = None,
    utility: Utility | None = None,
    times: int | ArrayLike = 121,
) -> Policy:
    """Return the equilibrium harvest policy, which is the one from which no short deviation gains.

    The angler's objective is Φ = E[weight caught] + η·G, where G is the certainty equivalent of the
    biomass left at the end. The extended HJB system is solved backwards from the last day.

    It works under jit and vmap, and has a first derivative in every continuous parameter. Traced
    settings cannot be refused, so the results are NaN if they make the time step unstable, or allow
    more visits than the grid was sized for. Build the `Fishery` with the largest that it will meet.

    Args:
        eta: The worth of a unit of biomass left at the end, against a unit caught.
        psi: The shape of the power utility, 0 by default. Rows of eta and psi are solved as one
            batch on every core, and give the results a first axis.
        utility: Another utility, in place of `psi`.
        times: The times to store, each rounded to a time step; or how many, equally spaced from
            the start. The policy's memory depends on these and not on the number of steps.
    """
    inputs = inputs_of(fishery, parameter("eta", eta, at_least=0), utility_of(psi, utility))
    scheme, schedule = plan(fishery, inputs, times)
    return policy_from(*run_for_preferences(scheme, inputs, schedule), inputs.settings, schedule)
