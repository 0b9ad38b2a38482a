"""The uncertainty of a cohort, carried through to the policy."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import parameter, whole_number
from ayujax._errors import InputError
from ayujax._runtime import in_float64
from ayujax.harvest._fishery import Fishery
from ayujax.harvest._solve import Policy, inputs_of, plan, policy_from, preferences, run_many
from ayujax.harvest._utilities import Utility
from ayujax.montecarlo._stream import check_stored
from ayujax.spectrum import Cohort


@eqx.filter_jit
def _tables(fishery: Fishery, cohorts: Cohort, utility: Utility) -> Any:
    def one(cohort: Cohort) -> Any:
        return inputs_of(eqx.tree_at(lambda f: f.spectrum, fishery, cohort), 0.0, utility)[2:4]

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
    rule, (scheme, pieces, stored) = preferences(psi, utility), plan(fishery, times)
    inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), rule)
    means, finals = _tables(fishery, cohorts, rule)
    check_stored(4 * len(means) * len(stored) * fishery.levels, "fewer draws or times")
    varying = {"mean_weights": means, "final_weights": finals}
    marks = jax.tree.map(lambda _: False, inputs)._replace(**jax.tree.map(lambda _: True, varying))
    found = run_many(scheme, inputs._replace(**varying), marks, pieces, len(means))
    return policy_from(found, fishery, inputs.eta, stored)
