"""What a fit keeps of its data, so that the tools can go back to it."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._types import Labels, Model
from ayujax._jax._random_keys import Key
from ayujax.fitting._likelihood._base import Likelihood
from ayujax.fitting._parameters._spec import ModelSpec
from ayujax.fitting._solve._pure import Solution
from ayujax.fitting._solve._resampling import Refits

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from optax import GradientTransformation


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

    def by_likelihood(self) -> "Estimation":
        """Return the `Optimum` of a fit by likelihood, which posteriors and group tests need."""
        raise InputError("The papers' method has no likelihood. Fit by the default method.")

    def given_effects(self) -> "Estimation":
        """Return the `Optimum` for a tool that may take random effects at their fitted values."""
        return self.by_likelihood()

    def solve(
        self,
        arrays: Mapping[str, Any],
        row_weights: "ArrayLike | None",
        optimizer: "GradientTransformation | None",
    ) -> Solution:
        """Do the work of `Fit.solve`."""
        return self.by_likelihood().solve(arrays, row_weights, optimizer)

    def simulate(self, key: Key, design: Mapping[str, Any]) -> dict[str, Any]:
        """Do the work of `Fit.simulate`."""
        return self.by_likelihood().simulate(key, design)

    def model_at(self, covariates: Mapping[str, Any]) -> Model:
        """Do the work of `Fit.model_at`."""
        return self.by_likelihood().model_at(covariates)

    def simulated_values(self, fitted: Mapping[str, float]) -> Mapping[str, float]:
        """Return the true values in a simulation, given the fitted ones."""
        return fitted
