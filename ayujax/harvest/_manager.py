"""What a manager asks: what does leaving fish cost, and how much must they be worth?"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import parameter
from ayujax._errors import InputError
from ayujax._runtime import in_float64
from ayujax._text import number
from ayujax.harvest._fishery import Fishery
from ayujax.harvest._scheme import Inputs, Pieces, Scheme
from ayujax.harvest._solve import inputs_of, plan, preferences, sweep
from ayujax.harvest._utilities import Utility


class TradeOff(NamedTuple):
    """Outcomes of the equilibrium policy for each eta, from the start with the full stock."""

    eta: np.ndarray
    catch: np.ndarray
    terminal_biomass: np.ndarray  # the certainty equivalent G
    mean_biomass: np.ndarray  # the plain expectation; the same when psi = 0
    catch_slope: np.ndarray  # derivatives in eta
    biomass_slope: np.ndarray


@dataclass(frozen=True)
class _WithSlopes:
    scheme: Scheme

    def __call__(self, inputs: Inputs, pieces: Pieces) -> tuple[Array, Array]:
        def outcomes(eta: Array) -> Array:
            found = self.scheme(inputs._replace(eta=eta), pieces)
            return jnp.stack([found[name][0, -1] for name in ("catch", "biomass", "mean_biomass")])

        return jax.jvp(outcomes, (inputs.eta,), (jnp.ones_like(inputs.eta),))


@in_float64
def trade_off(
    fishery: Fishery,
    eta: ArrayLike | None = None,
    *,
    psi: float | None = None,
    utility: Utility | None = None,
) -> TradeOff:
    """Catch against surviving biomass as eta varies, by default from 0 to 1.55."""
    etas = np.atleast_1d(parameter("eta", np.arange(32) / 20 if eta is None else eta, at_least=0))
    scheme, pieces, _ = plan(fishery, 1, with_mean=True)
    values, slopes = sweep(
        _WithSlopes(scheme), inputs_of(fishery, etas, preferences(psi, utility)), pieces
    )
    return TradeOff(etas, *values.T, *slopes.T[:2])


def eta_for(
    fishery: Fishery, biomass: float, *, psi: float | None = None, utility: Utility | None = None
) -> float:
    """The eta whose policy leaves this `terminal_biomass`, or 0 if that is left in any case.

    Where the biomass jumps past the target, it is the eta just beyond the jump.
    """
    target = float(parameter("The target biomass", biomass, above=0))

    def curve(etas: Any) -> TradeOff:
        return trade_off(fishery, etas, psi=psi, utility=utility)

    found = curve(np.append(np.linspace(0, 1.3, 14), [3, 1000]))
    if found.terminal_biomass[0] >= target:
        return 0.0
    if found.terminal_biomass.max() < target:
        raise InputError(
            f"No policy leaves a biomass of {number(target, 6)}. Even without fishing it is "
            f"{number(found.terminal_biomass.max(), 6)}."
        )
    for _ in range(12):
        above = int(np.argmax(found.terminal_biomass >= target))
        (low, high), miss = found.eta[above - 1 : above + 1], found.terminal_biomass - target
        if miss[above] <= 1e-8 * target or high - low <= 1e-10 * high:
            break
        # Newton's step from each end, among even cuts that keep the root bracketed.
        ends = slice(above - 1, above + 1)
        newton = found.eta[ends] - miss[ends] / np.maximum(found.biomass_slope[ends], 1e-300)
        found = curve(np.sort(np.append(np.linspace(low, high, 14), np.clip(newton, low, high))))
    return float(high)
