"""How the results respond to each setting, and to each parameter of the cohort."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import parameter
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import quick_program
from ayujax.harvest._grid._mesh import COARSE_LEVELS, MeshLayout
from ayujax.harvest._problem._fishery import Fishery
from ayujax.harvest._problem._settings import FisherySettings
from ayujax.harvest._problem._utilities import Nodes, PowerUtility, Utility
from ayujax.harvest._scheme._solve import (
    coarse_steps,
    inputs_of,
    layouts_of,
    plan,
    preferences,
    run_many,
    tables_of,
)
from ayujax.harvest._scheme._sweep import Inputs, Scheme, TimeSteps
from ayujax.spectrum import Cohort

Tables = tuple[Array, Nodes | None]
_MOST_CELLS = 4e6
_OF_THE_LAW = {"median": "beta", "sigma": "alpha"}  # a fit's names for the lognormal's


class Response(NamedTuple):
    """The derivatives of the opening results in one setting or parameter, which is `at` a value."""

    at: float
    value: float
    terminal_biomass: float
    catch: float


def parameter_names(cohort: Cohort) -> list[str]:
    """Of its leaves, as a fit has them."""
    names = []
    for path, _ in jax.tree.leaves_with_path(cohort):
        part, name = (jax.tree_util.keystr((key,)).strip(".") for key in (path[0], path[-1]))
        names.append(_OF_THE_LAW.get(name, name) if part == "asymptote" else name)
    taken = {*FisherySettings._fields, "mortality", "eta", "psi"}
    clashes = (name in taken or names.count(name) > 1 for name in names)
    paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(cohort))
    return [f"spectrum{p}" if c else n for n, p, c in zip(names, paths, clashes, strict=True)]


@quick_program
def _table_slopes(cohort: Cohort, start: Array, end: Array, nodes: int | None) -> Tables:
    leaves, structure = jax.tree.flatten((cohort, start, end))

    def tables(values: Array) -> Tables:
        moved, first, last = jax.tree.unflatten(structure, jnp.unstack(values))
        return tables_of(moved, first, last, nodes)

    values = jnp.stack(leaves)
    return jax.vmap(lambda change: jax.jvp(tables, (values,), (change,))[1])(jnp.eye(len(leaves)))


def table_slopes(fishery: Fishery, utility: Utility) -> Tables:
    """Of the weights' tables: in each parameter of the cohort, then in the start and the end."""
    nodes = getattr(utility, "nodes", None)
    return jax.device_get(_table_slopes(fishery.spectrum, fishery.start, fishery.end, nodes))


class _Perturbed(NamedTuple):
    inputs: Inputs
    change: Inputs


@dataclass(frozen=True)
class _Slopes:
    """Forward mode keeps the scheme's fast loop, and one program serves every direction."""

    scheme: Scheme

    @property
    def cells(self) -> int:
        return self.scheme.cells

    def __call__(self, moved: _Perturbed, schedule: TimeSteps) -> Array:
        def results(inputs: Inputs) -> Array:
            _, maps = self.scheme(inputs, schedule)
            return jnp.stack([maps.value, maps.terminal_biomass, maps.catch])[:, 0, -1]

        return eqx.filter_jvp(results, (moved.inputs,), (moved.change,))[1]


def _directions(fishery: Fishery, inputs: Inputs) -> dict[str, tuple[Any, Inputs]]:
    """By name: the value, and what a unit more of it does to the inputs."""
    still = jax.tree.map(np.zeros_like, eqx.filter(inputs, eqx.is_inexact_array))
    one = np.ones(())
    slopes = table_slopes(fishery, inputs.utility)

    def with_tables(row: int) -> Inputs:
        weights, nodes = jax.tree.map(lambda table: table[row], slopes)
        return still._replace(mean_weights=weights, nodes=nodes)

    found = {}
    for name, value in inputs.settings._asdict().items():
        moved = with_tables(-2 if name == "start" else -1) if name in ("start", "end") else still
        found[name] = value, moved._replace(settings=still.settings._replace(**{name: one}))
    if fishery.mortality is not None:
        decline = still.decline._replace(mortality=one)
        found["mortality"] = fishery.mortality, still._replace(decline=decline)
    found["eta"] = inputs.eta, still._replace(eta=one)
    if hasattr(inputs.utility, "psi"):
        found["psi"] = inputs.utility.psi, eqx.tree_at(lambda x: x.utility.psi, still, one)
    leaves = zip(parameter_names(fishery.spectrum), jax.tree.leaves(fishery.spectrum), strict=True)
    return found | {name: (leaf, with_tables(row)) for row, (name, leaf) in enumerate(leaves)}


@in_float64("finding the policy's sensitivity")
def sensitivity(
    fishery: Fishery, *, eta: float, psi: float | None = None, utility: Utility | None = None
) -> dict[str, Response]:
    """The derivatives of the opening `value`, `terminal_biomass` and `catch` that `solve` gives.

    There is one entry for each setting, for eta and psi, and for each parameter of the cohort. The
    policy adapts to every change. Where `catch` is a function, its entry is for a factor on it. At
    κ = 1 and ψ < 0 the derivatives in kappa are infinite.
    """
    return responses_of(fishery, eta, preferences(psi, utility), rough=False)


def responses_of(
    fishery: Fishery, eta: float, utility: Utility, *, rough: bool
) -> dict[str, Response]:
    """If `rough`, a large grid is solved coarsely, which can move a derivative by a few percent."""
    inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), utility)
    inputs = jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, inputs)
    _, schedule = plan(fishery, inputs, 1)
    directions = _directions(fishery, inputs)
    changes = jax.tree.map(lambda *each: np.stack(each), *(c for _, c in directions.values()))
    # The short cuts for γ = 2 and κ = 1 have no derivative in those.
    layouts = layouts_of(fishery, inputs, inputs.settings.known(), total_loss=False)
    if rough and fishery.steps * layouts[-1].cells > _MOST_CELLS:
        drifts = inputs.decline is not None
        layouts = (MeshLayout(1, COARSE_LEVELS, False),) if drifts else layouts
        schedule = TimeSteps.of(np.zeros(1, int), coarse_steps(fishery), fixed=False, brief=drifts)
    solver: Any = _Slopes(Scheme(layouts, squared=False, with_mean=False))
    moved: Any = _Perturbed(inputs, changes)
    slopes = np.asarray(run_many(solver, moved, _Perturbed(False, True), schedule, "some"))  # type: ignore[arg-type]
    pairs = zip(directions.items(), slopes.tolist(), strict=True)
    found = {name: Response(float(value), *row) for (name, (value, _)), row in pairs}
    if isinstance(utility, PowerUtility) and utility.psi < 0 and fishery.kappa == 1:
        steep = (math.copysign(math.inf, slope) if slope else 0.0 for slope in found["kappa"][1:])
        found["kappa"] = Response(1.0, *steep)
    return found
