"""The results of following a given rule, by the backward recursion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, parameter
from ayujax._base._errors import InputError
from ayujax.harvest._problem._fishery import Fishery
from ayujax.harvest._problem._utilities import Utility
from ayujax.harvest._scheme._inputs import SchemeInputs
from ayujax.harvest._scheme._rules import Rule, as_rule
from ayujax.harvest._scheme._run import run_for_preferences
from ayujax.harvest._scheme._solve import (
    check_finite,
    inputs_of,
    plan,
    utility_of,
)


class Evaluation(NamedTuple):
    """A rule's results from the start of the season, in the cohort's unit of weight.

    Attributes:
        value: Φ, which is `catch` plus eta times `terminal_biomass`.
        terminal_biomass: G, the certainty equivalent of the biomass left at the end.
        catch: The expected weight caught.
    """

    value: Array
    terminal_biomass: Array
    catch: Array


def evaluation(fishery: Fishery, inputs: SchemeInputs, rule: Rule, times: int = 1) -> Evaluation:
    """Follow the rule. The number of stored `times` only chooses which program is used."""
    known = inputs.settings.known()
    inputs = inputs._replace(rule=as_rule(rule, known))
    scheme, schedule = plan(fishery, inputs, times)
    _, solution = run_for_preferences(scheme, inputs, schedule)
    found = Evaluation(*(getattr(solution, name)[..., 0, -1] for name in Evaluation._fields))
    if is_traced(found):  # the fast logarithm does not keep a NaN
        biomass = found.terminal_biomass * jnp.where(jnp.isnan(found.catch), jnp.nan, 1)
        return found._replace(terminal_biomass=biomass)
    if np.isnan(found.catch).any():
        raise InputError(
            f"The rule's effort must stay between 0 and max_effort ({known.max_effort:g}) on every "
            "day and at every stock. Bound it with jnp.clip or a sigmoid."
        )
    check_finite(found)
    return found


def evaluate(
    fishery: Fishery,
    rule: Rule,
    *,
    eta: ArrayLike,
    psi: ArrayLike | None = None,
    utility: Utility | None = None,
) -> Evaluation:
    """Return the value, the terminal biomass and the catch of a rule that is kept to all season.

    It takes the same backward steps as `solve`, with the rule's effort in place of the best one, so
    the results have no noise of simulation. It works under jit and vmap, and has a first derivative
    in the rule's parameters and the fishery's. A jump in a rule has no derivative in its position,
    so write it as a sigmoid to tune it. The dates of a `ConstantEffort` do have one.

    Args:
        fishery: The stock, its growth and the season.
        rule: A `ConstantEffort`, a `Policy`, or any JAX function of one day and one stock that
            gives the visits per day. An effort below 0 or above the highest `max_effort` is
            refused, or gives NaN if it is traced. Any other is cut to its own day's `max_effort`.
        eta, psi, utility: As for `solve`.

    Returns:
        The `value`, `terminal_biomass` and `catch` of the whole season, in the cohort's unit of
        weight.
    """
    inputs = inputs_of(fishery, parameter("eta", eta, at_least=0), utility_of(psi, utility))
    return evaluation(fishery, inputs, rule)
