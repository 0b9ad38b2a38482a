"""How the results respond to each setting, and to each parameter of the cohort."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._jax._programs import quick_program
from ayujax.harvest._grid._mesh import COARSE_LEVELS, MeshLayout
from ayujax.harvest._problem._fishery import Fishery, coarsened, with_fields
from ayujax.harvest._problem._settings import FisherySettings
from ayujax.harvest._problem._utilities import PowerUtility, Utility, WeightQuadrature
from ayujax.harvest._scheme._host import on_the_host
from ayujax.harvest._scheme._inputs import SchemeInputs, TimeSteps
from ayujax.harvest._scheme._run import run_many
from ayujax.harvest._scheme._solve import (
    inputs_of,
    layouts_of,
    plan,
    solve,
    utility_of,
    weight_tables,
)
from ayujax.harvest._scheme._sweep import Scheme
from ayujax.spectrum import Cohort

WeightTables = tuple[Array, WeightQuadrature | None]
_MOST_CELLS = 4e6
_OF_THE_LAW = {"median": "beta", "sigma": "alpha"}  # a fit's names for the lognormal's


class Response(NamedTuple):
    """The derivatives of the opening results in one setting or parameter, whose value is `at`."""

    at: float
    value: float
    terminal_biomass: float
    catch: float


def is_parameter(leaf: ArrayLike) -> bool:
    """Say whether a cohort's leaf is one number. Others, such as temperatures, are its data."""
    return not np.ndim(leaf)


def parameter_paths(cohort: Cohort) -> list[str]:
    """Return where each of the cohort's parameters is, as in ".curve.r"."""
    leaves = jax.tree.leaves_with_path(cohort)
    return [jax.tree_util.keystr(path) for path, leaf in leaves if is_parameter(leaf)]


def parameter_names(cohort: Cohort) -> list[str]:
    """Return the names of the cohort's parameters, as a fit has them."""
    names, paths = [], parameter_paths(cohort)
    for path in paths:
        name = path.rpartition(".")[2]
        names.append(_OF_THE_LAW.get(name, name) if path.startswith(".asymptote.") else name)
    taken = {*FisherySettings._fields, "mortality", "eta", "psi"}
    clashes = (name in taken or names.count(name) > 1 for name in names)
    return [f"spectrum{p}" if c else n for n, p, c in zip(names, paths, clashes, strict=True)]


@quick_program
def _table_derivatives(cohort: Cohort, start: Array, end: Array, nodes: int | None) -> WeightTables:
    parameters, data = eqx.partition(cohort, is_parameter)
    leaves, structure = jax.tree.flatten((parameters, start, end))

    def tables(values: Array) -> WeightTables:
        moved, first, last = jax.tree.unflatten(structure, jnp.unstack(values))
        return weight_tables(eqx.combine(moved, data), first, last, nodes)

    values = jnp.stack(leaves)
    return jax.vmap(lambda change: jax.jvp(tables, (values,), (change,))[1])(jnp.eye(len(leaves)))


def table_derivatives(fishery: Fishery, utility: Utility) -> WeightTables:
    """Return the derivatives of the tables of weights, on a first axis.

    They are in each parameter of the cohort, then in the first day, and then in the last.
    """
    nodes = getattr(utility, "nodes", None)
    return jax.device_get(_table_derivatives(fishery.spectrum, fishery.start, fishery.end, nodes))


class _InputsAndTangent(NamedTuple):
    inputs: SchemeInputs
    change: SchemeInputs


@dataclass(frozen=True)
class _DirectionalDerivative:
    """The derivative of the opening results along one tangent of the inputs.

    Forward mode keeps the scheme's fast loop, and one program serves every direction.
    """

    scheme: Scheme

    @property
    def cells(self) -> int:
        return self.scheme.cells

    def __call__(self, moved: _InputsAndTangent, schedule: TimeSteps) -> Array:
        def results(inputs: SchemeInputs) -> Array:
            _, solution = self.scheme(inputs, schedule)
            return jnp.stack([solution.value, solution.terminal_biomass, solution.catch])[:, 0, -1]

        return eqx.filter_jvp(results, (moved.inputs,), (moved.change,))[1]


def _directions(fishery: Fishery, inputs: SchemeInputs) -> dict[str, tuple[Array, SchemeInputs]]:
    """Return each setting's value, and the tangent of the inputs for one unit more of it."""
    zero = jax.tree.map(np.zeros_like, eqx.filter(inputs, eqx.is_inexact_array))
    one = np.ones(())
    slopes = table_derivatives(fishery, inputs.utility)

    def with_tables(row: int) -> SchemeInputs:
        weights, nodes = jax.tree.map(lambda table: table[row], slopes)
        return zero._replace(mean_weights=weights, nodes=nodes)

    found = {}
    for name, value in inputs.settings._asdict().items():
        moved = with_tables(-2 if name == "start" else -1) if name in ("start", "end") else zero
        found[name] = value, moved._replace(settings=zero.settings._replace(**{name: one}))
    for name, table in ({} if inputs.daily is None else inputs.daily._asdict()).items():
        if table is not None:
            peak = found[name][0]
            shape = table / peak if peak else np.ones_like(table)
            found[name] = peak, zero._replace(daily=zero.daily._replace(**{name: shape}))
    if fishery.mortality is not None:
        depletion = zero.depletion._replace(mortality=one)
        found["mortality"] = fishery.mortality, zero._replace(depletion=depletion)
    found["eta"] = inputs.eta, zero._replace(eta=one)
    if hasattr(inputs.utility, "psi"):
        found["psi"] = inputs.utility.psi, eqx.tree_at(lambda x: x.utility.psi, zero, one)
    values = filter(is_parameter, jax.tree.leaves(fishery.spectrum))
    leaves = zip(parameter_names(fishery.spectrum), values, strict=True)
    return found | {name: (leaf, with_tables(row)) for row, (name, leaf) in enumerate(leaves)}


@on_the_host("finding the policy's sensitivity")
def sensitivity(
    fishery: Fishery, *, eta: float, psi: float | None = None, utility: Utility | None = None
) -> dict[str, Response]:
    """Return the derivatives of the opening `value`, `terminal_biomass` and `catch` of `solve`.

    There is one entry for each setting, for eta and psi, and for each parameter of the cohort. The
    policy adapts to every change. Where `catch` is a function, its entry is for a factor on it. A
    setting that depends on the day is scaled as a whole, and its entry is for its highest value. At
    κ = 1 and ψ < 0 the derivatives in kappa are infinite.

    Args:
        fishery: The stock, its growth and the season.
        eta, psi, utility: As for `solve`.

    Returns:
        For each name, its present value `at` and the three derivatives, in units of weight per unit
        of that setting.
    """
    return responses_of(fishery, eta, utility_of(psi, utility), rough=False)


def _by_one_step(fishery: Fishery, eta: float, utility: Utility) -> dict[str, Response]:
    """Return the derivatives in the first and the last day, by leaving out one time step.

    Differentiating the steps would move a closure with the season, and not keep it on its dates.
    """

    def results(**fields: object) -> np.ndarray:
        found = solve(with_fields(fishery, **fields), eta=eta, utility=utility, times=1).opening
        return np.array([found.value, found.terminal_biomass, found.catch])

    whole = results()
    dt = float(fishery.end - fishery.start) / fishery.steps
    responses = {}
    for name, change in (("start", dt), ("end", -dt)):
        day = np.asarray(getattr(fishery, name))
        shorter = results(**{name: np.asarray(day + change)}, steps=fishery.steps - 1)
        responses[name] = Response(float(day), *((shorter - whole) / change).tolist())
    return responses


def responses_of(
    fishery: Fishery, eta: float, utility: Utility, *, rough: bool
) -> dict[str, Response]:
    """Return the derivatives. If `rough`, a large grid is coarsened, which costs a few percent."""
    inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), utility)
    # The short cuts for γ = 2 and κ = 1 have no derivative in those.
    layouts = layouts_of(fishery, inputs, inputs.settings.known(), total_loss=False)
    if rough and fishery.steps * layouts[-1].cells > _MOST_CELLS:
        fishery = coarsened(fishery)
        inputs = inputs_of(fishery, inputs.eta, utility)
        layouts = layouts if inputs.depletion is None else (MeshLayout(1, COARSE_LEVELS, False),)
    inputs = jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, inputs)
    _, schedule = plan(fishery, inputs, 1)
    directions = _directions(fishery, inputs)
    changes = jax.tree.map(lambda *each: np.stack(each), *(c for _, c in directions.values()))
    solver = _DirectionalDerivative(Scheme(layouts, gamma_is_2=False, with_mean=False))
    moved = _InputsAndTangent(inputs, changes)
    varies = _InputsAndTangent(False, True)  # type: ignore[arg-type]
    slopes = np.asarray(run_many(solver, moved, varies, schedule, "some"))
    pairs = zip(directions.items(), slopes.tolist(), strict=True)
    found = {name: Response(float(value), *row) for (name, (value, _)), row in pairs}
    if inputs.daily is not None and fishery.steps > 1:
        found |= _by_one_step(fishery, eta, utility)
    if isinstance(utility, PowerUtility) and utility.psi < 0 and fishery.kappa == 1:
        steep = (math.copysign(math.inf, slope) if slope else 0.0 for slope in found["kappa"][1:])
        found["kappa"] = Response(1.0, *steep)
    return found
