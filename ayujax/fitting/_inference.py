"""What a model family provides, so that one set of tools can serve its fits."""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ayujax._errors import InputError
from ayujax.fitting._fit import Fit
from ayujax.fitting._solver import Candidates, Objective, linearise, minimise

Values = dict[str, Any]


class Surface(NamedTuple):
    """A fit's loss around its optimum, with the whole range of each coordinate open."""

    objective: Objective
    quantities: Callable[[Any, Any], Values]
    point: Candidates
    data: Any
    unit: float  # of the loss, per unit of χ²

    def refit(self, data: Any) -> tuple[Values, np.ndarray]:
        """The quantities of each stacked data set, from one batch, and which fits converged."""
        count = len(jax.tree.leaves(data)[0])
        x, lower, upper, _ = self.point
        inside = x + np.minimum(0.02, (upper - lower) / 4) * (1.0 * (x <= lower) - (x >= upper))
        starts = Candidates.within(np.tile(inside, (count, 1)), lower, upper, np.arange(count))
        found = minimise(self.objective, starts, data, iterations=300, refit=True)
        return linearise(self.quantities, found.points, data, lanes=64)[0], found.converged


class Density(NamedTuple):
    """A likelihood in named parameters that mean the same in every group.

    `function(values, constants)` gives the log-likelihood and the fit's quantities. It is
    hashable, so that fits of one model share a compiled sampler.
    """

    function: Callable[[Values, Any], tuple[Any, Values]]
    constants: Any
    priors: Values
    start: Values


class Inference(abc.ABC):
    logged: frozenset[str] = frozenset()  # the quantities that are positive
    nuisance: tuple[str, ...] = ()  # parameters that groups are always taken to share
    draws = 1000
    freedom = math.inf  # of the error variance, if one is estimated apart

    def surface(self) -> Surface | None:
        """None for a fit that maximises no likelihood."""
        return None

    def ceilings(self) -> Mapping[str, float]:
        """Values at which the search stops, but which stand for infinity in an interval."""
        return {}

    def unprofiled(self) -> Sequence[str]:
        """Quantities that have no profile."""
        return ()

    @abc.abstractmethod
    def bootstrap(
        self, rng: np.random.Generator, draws: int, cluster: Any
    ) -> tuple[Values, np.ndarray, str]:
        """The quantities of each refit, which ones converged, and what was resampled."""

    @abc.abstractmethod
    def models(self, values: Values) -> Any:
        """The models with these quantities, stacked."""

    @abc.abstractmethod
    def density(self, peers: "Sequence[Any]") -> Density:
        """`peers` are the inferences of all the groups that will be modelled together."""

    def pointwise(self, values: Values) -> np.ndarray:
        """The log-likelihood of each independent observation (columns) under each draw."""
        raise InputError("This fit has no likelihood by observation, which LOO needs.")

    @staticmethod
    def predict(model: Any, at: Any) -> Any:
        """The fitted curve."""
        return model.mean(at)

    @abc.abstractmethod
    def observe(
        self, models: Any, values: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """New observations with shape (draws, any number, times)."""


def inference_of(fit: Fit[Any]) -> Inference:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, not a {type(fit).__name__}.")
    if fit.status == "not-converged":
        raise InputError(f"The {fit.name} fit did not converge, so it has no uncertainty to give.")
    if fit._inference is None:
        raise InputError(
            "This needs the data of a growth, cohort, individual or migration fit, which a saved "
            "or calibrated fit does not hold. Fit the data again, or use Wald intervals."
        )
    return fit._inference


def simulated(
    sample: Callable[[Any, Any], Any], models: Any, rng: np.random.Generator
) -> np.ndarray:
    """`sample(model, key)` for each of the stacked models, with a key of its own."""
    keys = rng.integers(2**32, size=(len(jax.tree.leaves(models)[0]), 2), dtype=np.uint32)
    return np.asarray(jax.jit(jax.vmap(sample))(models, keys))


def resampled(rng: np.random.Generator, draws: int, units: np.ndarray) -> np.ndarray:
    """How often each row is drawn when whole units (given by a label per row) are resampled."""
    labels, member = np.unique(units, return_inverse=True)
    if len(labels) < 3:
        raise InputError(f"A bootstrap cannot resample {len(labels)} clusters. Use 10 or more.")
    picks = (
        rng.integers(len(labels), size=(draws, len(labels)))
        + len(labels) * np.arange(draws)[:, None]
    )
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(draws, -1)[:, member]


def clusters(cluster: Any, rows: int) -> np.ndarray:
    labels = np.asarray(cluster).astype(str)
    if labels.shape != (rows,):
        raise InputError(f"cluster must hold one label for each of the fit's {rows} rows.")
    return labels


def weighted_sums(
    copies: Callable[[int], np.ndarray],
    draws: int,
    member: np.ndarray,
    size: int,
    columns: Sequence[np.ndarray],
) -> list[np.ndarray]:
    """Each column summed by class, in each resample, a few resamples at a time."""
    from scipy.sparse import csr_array

    rows, chunk = np.arange(len(member)), max(1, 4_000_000 // len(member))
    adders = [csr_array((column, (rows, member)), (len(member), size)) for column in columns]
    weights = (copies(min(chunk, draws - first)) for first in range(0, draws, chunk))
    parts = [[block @ adder for adder in adders] for block in weights]
    return [np.concatenate(sums) for sums in zip(*parts, strict=True)]


def repeated(data: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), data)


def reported(fit: Fit[Any]) -> Mapping[str, float]:
    return {**fit.parameters, **fit.derived}
