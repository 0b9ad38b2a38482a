"""What a finite change in one input does to the results, found by solving again.

A derivative cannot tell that. On a ladder of whole catches it follows the last few fish, and may
be many times the trend, or of the other sign.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError
from ayujax._jax._threads import on_cores
from ayujax.harvest._advice._advise import Advice
from ayujax.harvest._advice._sensitivity import is_parameter, parameter_names
from ayujax.harvest._grid._mesh import ShareOfStock
from ayujax.harvest._problem._fishery import Fishery, coarsened, with_settings
from ayujax.harvest._problem._utilities import Utility
from ayujax.harvest._scheme._host import on_the_host
from ayujax.harvest._scheme._run import run_one
from ayujax.harvest._scheme._solve import inputs_of, plan_opening

_MOST_CELLS = 1e8  # steps times levels, beyond which the changes are solved coarsely


def _times(function: Callable[[Array], Array], factor: Array, x: Array) -> Array:
    return factor * function(x)


def _changed(advice: Advice, name: str, step: float) -> tuple[Fishery, float, Utility]:
    """Return the problem with one input moved. A function is scaled as a whole."""
    fishery, eta, utility = advice.fishery, advice._eta, advice._utility
    at = advice.sensitivity[name].at
    new = np.asarray(at + step)
    if name == "eta":
        return fishery, eta + step, utility
    if name == "psi":
        return fishery, eta, eqx.tree_at(lambda utility: utility.psi, utility, new)
    if name in (names := parameter_names(fishery.spectrum)):
        is_moved = list(map(is_parameter, jax.tree.leaves(fishery.spectrum)))
        place = np.flatnonzero(is_moved)[names.index(name)]
        cohort = eqx.tree_at(lambda cohort: jax.tree.leaves(cohort)[place], fishery.spectrum, new)
        return with_settings(fishery, spectrum=cohort), eta, utility
    old = getattr(fishery, name)
    if isinstance(old, ShareOfStock):
        setting = jax.tree.map(lambda leaf: np.asarray(leaf * new / at), old)
    else:
        setting = jax.tree_util.Partial(_times, old, new / at) if callable(old) else new
    return with_settings(fishery, **{name: setting}), eta, utility


@on_the_host("solving again with each input changed")
def effects_of(advice: Advice, steps: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """Return the change in the value and in the terminal biomass from each step in an input.

    They are NaN if the step leaves the range of the model.
    """
    coarse = advice.fishery.steps * advice.fishery.levels > _MOST_CELLS
    largest_stock = float(advice.fishery.stock) + steps.get("stock", 0)

    def results(fishery: Fishery, eta: float, utility: Utility) -> np.ndarray:
        fishery = coarsened(fishery) if coarse else fishery
        inputs = inputs_of(fishery, parameter("eta", eta), utility)
        scheme, schedule = plan_opening(fishery, inputs, largest_stock)
        scheme = dataclasses.replace(scheme, gamma_is_2=False)  # one program for all
        _, solution = run_one(scheme, inputs, schedule)
        return np.array([solution.value[0, -1], solution.terminal_biomass[0, -1]])

    def after(name: str | None) -> np.ndarray:
        if name is None:
            return results(advice.fishery, advice._eta, advice._utility)
        try:
            return results(*_changed(advice, name, steps[name]))
        except InputError:
            return np.full(2, math.nan)

    # A change in κ may need another program, which then compiles beside the first.
    names = sorted(steps, key=lambda name: name != "kappa")
    before, *found = on_cores(after, [None, *names])
    return {name: tuple((each - before).tolist()) for name, each in zip(names, found, strict=True)}
