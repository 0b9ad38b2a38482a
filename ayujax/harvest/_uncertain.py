"""The uncertainty of a cohort, carried through to the policy."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import parameter, whole_number
from ayujax._errors import InputError
from ayujax._programs import program
from ayujax._runtime import in_float64
from ayujax.harvest._fishery import Fishery
from ayujax.harvest._policy import Policy
from ayujax.harvest._settings import Settings, mean_weights
from ayujax.harvest._solve import inputs_of, plan, policy_from, preferences, run_many
from ayujax.harvest._utilities import Nodes, Utility, quadrature
from ayujax.montecarlo._stream import check_stored
from ayujax.spectrum import Cohort


@program
def _tables(cohorts: Cohort, settings: Settings, nodes: int | None) -> tuple[Array, Nodes | None]:
    def one(cohort: Cohort) -> tuple[Array, Nodes | None]:
        final = None if nodes is None else quadrature(cohort, settings.end, nodes)
        return mean_weights(cohort, settings.start, settings.end), final

    return jax.vmap(one)(cohorts)


@in_float64
def solve_draws(
    fishery: Fishery,
    cohorts: Any,
    *,
    eta: float,
    psi: float | None = None,
    utility: Utility | None = None,
    times: int | ArrayLike = 13,
    most: int = 200,
) -> Policy:
    """`solve` for many draws of the cohort as one batch, with the draws on a first axis.

    Args:
        cohorts: The result of `fitting.bootstrap` or `posterior`, or a saved fit's `ensemble`.
            They take the place of the fishery's own spectrum.
        most: Further draws are thinned away.
    """
    cohorts = getattr(cohorts, "models", cohorts)
    if not isinstance(cohorts, Cohort) or np.ndim(jax.tree.leaves(cohorts)[0]) != 1:
        raise InputError("cohorts must be the bootstrap or posterior draws of a cohort fit.")
    every = -(-len(jax.tree.leaves(cohorts)[0]) // whole_number("most", most))
    cohorts = jax.tree.map(lambda leaf: leaf[::every], cohorts)
    inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), preferences(psi, utility))
    scheme, clock = plan(fishery, inputs, times)
    means, nodes = _tables(cohorts, inputs.settings, getattr(inputs.utility, "nodes", None))
    check_stored(4 * len(means) * len(clock.stored) * fishery.levels, "fewer draws or times")
    inputs = inputs._replace(mean_weights=means, nodes=nodes)
    fixed = jax.tree.map(lambda _: False, inputs)
    varies = fixed._replace(mean_weights=True, nodes=jax.tree.map(eqx.is_array, nodes))
    return policy_from(*run_many(scheme, inputs, varies, clock), inputs.settings, clock)
