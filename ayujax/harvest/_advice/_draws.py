"""The uncertainty of a cohort, carried through to the policy."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._programs import program
from ayujax.fitting._inference._draws import Draws
from ayujax.harvest._problem._fishery import Fishery
from ayujax.harvest._problem._settings import FisherySettings
from ayujax.harvest._problem._utilities import Utility, WeightQuadrature
from ayujax.harvest._scheme._host import on_the_host
from ayujax.harvest._scheme._inputs import SchemeInputs
from ayujax.harvest._scheme._policy import Policy
from ayujax.harvest._scheme._run import check_batch, run_many
from ayujax.harvest._scheme._solve import (
    inputs_of,
    plan,
    policy_from,
    utility_of,
    weight_tables,
)
from ayujax.spectrum import Cohort


@program
def _tables(
    cohorts: Cohort, settings: FisherySettings, nodes: int | None
) -> tuple[Array, WeightQuadrature | None]:
    return jax.vmap(lambda each: weight_tables(each, settings.start, settings.end, nodes))(cohorts)


def thinned_tables(
    cohorts: Draws | Cohort, inputs: SchemeInputs, most: int
) -> tuple[Array, WeightQuadrature | None]:
    """Return the tables of weights for at most `most` draws of a cohort, on a first axis."""
    cohorts = getattr(cohorts, "models", cohorts)
    if not isinstance(cohorts, Cohort) or np.ndim(jax.tree.leaves(cohorts)[0]) != 1:
        raise InputError("cohorts must be the bootstrap or posterior draws of a cohort fit.")
    every = -(-len(jax.tree.leaves(cohorts)[0]) // most)
    cohorts = jax.tree.map(lambda leaf: leaf[::every], cohorts)
    return _tables(cohorts, inputs.settings, getattr(inputs.utility, "nodes", None))


@on_the_host("solving the harvest for each draw")
def solve_draws(
    fishery: Fishery,
    cohorts: Draws | Cohort,
    *,
    eta: float,
    psi: float | None = None,
    utility: Utility | None = None,
    times: int | ArrayLike = 13,
    most: int = 200,
) -> Policy:
    """Solve the fishery for many draws of the cohort, which give the policy a first axis.

    Args:
        fishery: The stock, its growth and the season.
        cohorts: The result of `fitting.bootstrap` or `posterior`, or a saved fit's `ensemble`. They
            take the place of the fishery's own spectrum.
        eta, psi, utility, times: As for `solve`.
        most: The most draws to solve. If there are more, they are thinned evenly.

    Returns:
        A `Policy` whose results have the shape (draws, times, stocks).
    """
    inputs = inputs_of(fishery, parameter("eta", float(eta), at_least=0), utility_of(psi, utility))
    scheme, schedule = plan(fishery, inputs, times)
    means, nodes = thinned_tables(cohorts, inputs, whole_number("most", most))
    check_batch(len(means), scheme.cells, schedule)
    inputs = inputs._replace(mean_weights=means, nodes=nodes)
    varies = inputs.mask("mean_weights", "nodes")
    return policy_from(*run_many(scheme, inputs, varies, schedule), inputs.settings, schedule)
