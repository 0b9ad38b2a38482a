"""Solving a fishery: its inputs, the plan of the grid and the steps, and where the work runs."""

import dataclasses
import math
from numbers import Integral

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ayujax._base._checks import is_traced, on_host, parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._memory import check_memory
from ayujax._jax._programs import program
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
from ayujax.harvest._scheme._run import run_for_preferences
from ayujax.harvest._scheme._sweep import Scheme, Solution
from ayujax.spectrum import Cohort

_quadrature = program(quadrature)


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
    levels = max(fishery.levels, scheme.cells // 2)  # a few levels may need a finer grid
    check_memory(f"levels at {len(stored):,} times", levels, 144 * len(stored) + 320)
    fixed = is_traced(inputs)
    return scheme, TimeSteps.of(stored, fishery.steps, fixed=fixed, short_pieces=scheme.uses_mesh)


def times_for_advice(fishery: Fishery) -> int:
    """Return how many times to store in a policy that is to be drawn and simulated."""
    return 1201 if fishery.levels <= 4000 else 121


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

    A solve is many narrow steps in a row, so it runs on the CPU even where there is a GPU, unless
    it is traced, or is part of a large batch, or you have chosen a device.

    It works under jit and vmap, and has a first derivative in every continuous parameter. Traced
    settings cannot be refused, so the results are NaN if they make the time step unstable, or allow
    more visits than the grid was sized for. Build the `Fishery` with the largest that it will meet.

    Args:
        fishery: The stock, its growth and the season.
        eta: The worth of a unit of biomass left at the end, against a unit caught.
        psi: The shape of the power utility, 0 by default. Rows of eta and psi are solved as one
            batch on every core, and give the results a first axis.
        utility: Another utility, in place of `psi`.
        times: The times to store, each rounded to a time step; or how many, equally spaced from
            the start. The policy's memory depends on these and not on the number of steps.

    Returns:
        A `Policy`, whose arrays have the shape (times, stocks). Its `opening` holds the results on
        the first day.
    """
    inputs = inputs_of(fishery, parameter("eta", eta, at_least=0), utility_of(psi, utility))
    scheme, schedule = plan(fishery, inputs, times)
    return policy_from(*run_for_preferences(scheme, inputs, schedule), inputs.settings, schedule)
