"""The catch that is given up by leaving fish, and the η that leaves a given biomass."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError
from ayujax._base._text import number
from ayujax.harvest._problem._fishery import Fishery
from ayujax.harvest._problem._utilities import Utility
from ayujax.harvest._scheme._host import on_the_host
from ayujax.harvest._scheme._inputs import SchemeInputs, TimeSteps
from ayujax.harvest._scheme._run import run_for_preferences
from ayujax.harvest._scheme._solve import (
    check_finite,
    inputs_of,
    plan,
    utility_of,
)
from ayujax.harvest._scheme._sweep import Scheme

_TOLERANCE = 1e-6  # of the target biomass
_CLEARANCE = 1e-4  # of eta
_FIRST_ETAS = np.append(np.linspace(0, 1.3, 14), [3, 1000])


class TradeOff(NamedTuple):
    """The outcomes of the equilibrium policy for each eta, from the start with the full stock."""

    eta: np.ndarray
    catch: np.ndarray
    terminal_biomass: np.ndarray  # the certainty equivalent G
    mean_biomass: np.ndarray  # the plain expectation; the same when psi = 0
    catch_slope: np.ndarray  # derivatives in eta
    biomass_slope: np.ndarray


@dataclass(frozen=True)
class _WithEtaDerivative:
    """The opening catch, terminal biomass and mean biomass, with their derivatives in η."""

    scheme: Scheme

    @property
    def cells(self) -> int:
        return self.scheme.cells

    def __call__(self, inputs: SchemeInputs, schedule: TimeSteps) -> tuple[Array, Array]:
        def outcomes(eta: Array) -> Array:
            _, solution = self.scheme(inputs._replace(eta=eta), schedule)
            assert solution.mean_biomass is not None
            return jnp.stack([solution.catch, solution.terminal_biomass, solution.mean_biomass])[
                :, 0, -1
            ]

        return jax.jvp(outcomes, (inputs.eta,), (jnp.ones_like(inputs.eta),))


@on_the_host("tracing the trade-off")
def trade_off(
    fishery: Fishery,
    eta: ArrayLike | None = None,
    *,
    psi: float | None = None,
    utility: Utility | None = None,
) -> TradeOff:
    """Find what each gram that is left in the water costs in catch.

    Args:
        fishery: The stock, its growth and the season.
        eta: The values of eta to solve for, with shape (n,). By default they run from 0 to 1.55.
        psi, utility: As for `solve`.

    Returns:
        Arrays of shape (n,): `eta`; the `catch`, `terminal_biomass` and `mean_biomass`, in the
        cohort's unit of weight; and the derivatives in eta, `catch_slope` and `biomass_slope`.
    """
    etas = np.atleast_1d(parameter("eta", np.arange(32) / 20 if eta is None else eta, at_least=0))
    inputs = inputs_of(fishery, etas, utility_of(psi, utility))  # type: ignore[arg-type]
    scheme, schedule = plan(fishery, inputs, 1, with_mean=True)
    values, slopes = jax.device_get(
        run_for_preferences(_WithEtaDerivative(scheme), inputs, schedule)
    )
    check_finite(values)
    return TradeOff(etas, *values.T, *slopes.T[:2])


class _Trial(NamedTuple):
    eta: float
    biomass: float


class EtaSearch(NamedTuple):
    """The eta for a target biomass, and a warning if its policy misses the target."""

    eta: float
    warning: str | None = None


@on_the_host("searching for eta")
def search_eta(
    fishery: Fishery, biomass: float, psi: float | None, utility: Utility | None
) -> EtaSearch:
    """Bracket the target in a table of etas, and then close in on it by Brent's method."""
    from scipy.optimize import brentq

    target = float(parameter("The target biomass", biomass, above=0))
    inputs = inputs_of(fishery, parameter("eta", 0), utility_of(psi, utility))
    scheme, schedule = plan(fishery, inputs, 1)
    tried: list[_Trial] = []

    def excess(eta: ArrayLike) -> np.ndarray:
        etas = np.atleast_1d(np.asarray(eta, float))
        _, solution = run_for_preferences(scheme, inputs._replace(eta=etas), schedule)  # type: ignore[arg-type]
        check_finite(solution)
        left = np.asarray(solution.terminal_biomass)[:, 0, -1]
        tried.extend(map(_Trial, etas.tolist(), left.tolist()))
        return left - target

    def beside(root: float, side: int) -> _Trial:
        """Return a trial short of the target (−1) or past it (1), and well clear of a jump."""
        excess(root * (1 + _CLEARANCE * np.array([-1, 1])))
        clear = [
            trial
            for trial in tried
            if side * (trial.biomass - target) >= 0
            and abs(trial.eta - root) > _CLEARANCE * root / 2
        ]
        return min(clear, key=lambda trial: abs(trial.eta - root))

    enough = excess(_FIRST_ETAS) >= 0
    if enough[0]:
        return EtaSearch(0.0)
    if not enough.any():
        raise InputError(
            f"No policy leaves a biomass of {number(target, 6)}. Even without fishing it is "
            f"{number(max(trial.biomass for trial in tried), 6)}."
        )
    jumps = []
    for i in np.flatnonzero(np.diff(enough)):  # the biomass need not rise with eta
        low, high = _FIRST_ETAS[i : i + 2]
        root = brentq(lambda eta: excess(eta)[0], low, high, xtol=1e-14, rtol=1e-10, disp=False)
        if abs(excess(root)[0]) <= _TOLERANCE * target:
            return EtaSearch(root)
        jumps.append((beside(root, -1), beside(root, 1)))
    under, over = min(jumps, key=lambda jump: jump[1].biomass)
    return EtaSearch(
        over.eta,
        f"No eta was found that leaves a biomass of {number(target, 6)}: near eta = {over.eta:.4g} "
        f"it jumps from {number(under.biomass, 6)} to {number(over.biomass, 6)}. This policy "
        "leaves the larger. The trade-off curve shows what can be reached.",
    )


def eta_for(
    fishery: Fishery, biomass: float, *, psi: float | None = None, utility: Utility | None = None
) -> float:
    """Return the eta whose policy leaves this `terminal_biomass`, or 0 if that is left anyway.

    Where the biomass jumps past the target, it is the eta just beyond the jump, and a warning
    says what that leaves.

    Args:
        fishery: The stock, its growth and the season.
        biomass: The `terminal_biomass` to leave, in the cohort's unit of weight.
        psi, utility: As for `solve`.
    """
    found = search_eta(fishery, biomass, psi, utility)
    if found.warning:
        warnings.warn(found.warning, stacklevel=2)
    return found.eta
