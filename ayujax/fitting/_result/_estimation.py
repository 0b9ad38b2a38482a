"""What a fit keeps of its data, so that the tools can go back to it."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._types import Labels
from ayujax._jax._random_keys import Key
from ayujax.fitting._likelihood._base import Likelihood
from ayujax.fitting._parameters._spec import ModelSpec, Values
from ayujax.fitting._result._fit import Fit

if TYPE_CHECKING:
    from ayujax.fitting._result._optimum import Optimum
    from ayujax.fitting._solve._pure import Solution


class Refits(NamedTuple):
    """`runaway` is 1 or −1 where a quantity stopped only at a limit of the search."""

    values: Values
    converged: np.ndarray
    unit: str  # what was resampled
    runaway: Values = {}  # noqa: RUF012


class Estimation(abc.ABC):
    """A fit by maximum likelihood keeps its `Optimum`. Other methods say here what they offer."""

    @property
    @abc.abstractmethod
    def spec(self) -> ModelSpec: ...

    @property
    @abc.abstractmethod
    def likelihood(self) -> Likelihood: ...

    @abc.abstractmethod
    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits: ...

    def solve(self, arrays: Mapping[str, Any], row_weights: Any, optimizer: Any) -> "Solution":
        """As `Fit.solve`."""
        return self.optimum().solve(arrays, row_weights, optimizer)

    def simulate(self, key: Key, design: Mapping[str, Any]) -> dict[str, Any]:
        """As `Fit.simulate`."""
        return self.optimum().simulate(key, design)

    def simulated_values(self, fit: Fit) -> dict[str, float]:
        """The fit's quantities as `simulate` takes them."""
        return {**fit.parameters, **fit.derived}

    def optimum(self) -> "Optimum":
        """The fit by a likelihood, for posteriors and group tests."""
        raise InputError("The papers' method has no likelihood. Fit by the default method.")


def estimation_of(fit: Fit) -> Estimation:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, not a {type(fit).__name__}.")
    if fit.status == "not-converged":
        raise InputError(
            f"The {fit.name} fit did not converge, so it has no estimate to work from."
        )
    if fit._estimation is None:
        raise InputError(
            "This needs the fit's data and likelihood, which a saved or calibrated fit does not "
            "hold. Fit the data again (your own model with fitting.fit), or use Wald intervals."
        )
    return fit._estimation


def resampled(rng: np.random.Generator, draws: int, units: np.ndarray | int) -> np.ndarray:
    """How often each row is drawn when whole units are: a label for each row, or their number."""
    if isinstance(units, np.ndarray):
        labels, member = np.unique(units, return_inverse=True)
        return resampled(rng, draws, len(labels))[:, member]
    if units < 3:
        raise InputError(f"A bootstrap cannot resample {units} units. It needs 10 or more.")
    weights = np.empty((draws, units))
    for block in np.array_split(weights, -(-weights.size // 2**15)):  # each stays in the cache
        picks = rng.integers(units, size=block.shape) + units * np.arange(len(block))[:, None]
        block[:] = np.bincount(picks.ravel(), minlength=block.size).reshape(block.shape)
    return weights
