"""A test of the method on a sample like the user's: refits of data drawn from the fit itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from ayujax._base._checks import whole_number
from ayujax._base._types import Json
from ayujax._jax._devices import side_by_side
from ayujax._jax._precision import in_float64
from ayujax._jax._random_keys import Key, generator
from ayujax.fitting._inference._intervals import wald_limits
from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._result._fit import Fit, Scales, estimation_of
from ayujax.fitting._solve._batches import Batched, Stack


class Recovery(NamedTuple):
    """How well one quantity was found again. Each error is that of the simulation.

    Attributes:
        spread: The standard deviation of the estimates.
        coverage: The share of trials whose interval held the truth. One with no interval missed.
    """

    truth: float
    bias: float
    bias_error: float
    spread: float
    coverage: float
    coverage_error: float


@dataclass(frozen=True)
class SelfTest:
    """The results of a self-test. Trials that `failed` to converge are left out of the rest."""

    fit: Fit
    level: float
    trials: int
    failed: int
    quantities: Mapping[str, Recovery]

    def summary(self) -> Json:
        """Return the results as JSON values."""
        quantities = {name: each._asdict() for name, each in self.quantities.items()}
        facts = {"level": self.level, "trials": self.trials, "failed": self.failed}
        return {**facts, "quantities": quantities}


@in_float64("testing the fit on simulated data")
@np.errstate(all="ignore")
def self_test(fit: Fit, level: float, trials: int | None, key: Key) -> SelfTest:
    """Judge the estimates and Wald intervals that `fit.solve` gives for `fit.simulate`'s data."""
    estimation = estimation_of(fit)
    hints = estimation.likelihood.hints
    trials = whole_number("draws", trials or hints.draws, least=20, most=1_000_000)

    def trial(_: tuple[()], key: Array) -> tuple[dict[str, Array], dict[str, Array], Array, Array]:
        found = fit.solve(**fit.simulate(key))
        values = found.parameters | found.derived
        return values, found.standard_errors, found.degrees_of_freedom, found.converged

    keys = generator(key, 4).integers(2**32, size=(trials, 2), dtype=np.uint32)
    width = side_by_side(trials, int(np.clip(2**16 // (fit.n * hints.cost**2), 1, 32)), fit.n)
    each = Batched(trial, Stack.of(()), width=width, effort="some")
    estimates, errors, freedom, converged = each(np.zeros(trials, np.intp), keys)
    count, scales = int(converged.sum()), fit._scales or Scales(frozenset())
    freedom, trial_kind = np.unique(freedom[converged], return_inverse=True)
    multiple = np.array([student_quantile((1 + level) / 2, each) for each in freedom])[trial_kind]
    quantities = {}
    for name, truth in estimation.simulated_values({**fit.parameters, **fit.derived}).items():
        if (
            count > 1
            and name in estimates
            and math.isfinite(truth)
            and fit.standard_errors[name] > 0
            and np.ptp(estimates[name][converged]) != 0  # or else the solve holds it
        ):
            found, error = estimates[name][converged], errors[name][converged]
            lower, upper = wald_limits(found, multiple * error, name in scales.positive)
            covered = float(np.mean((lower <= truth) & (truth <= upper)))
            spread, doubt = float(found.std(ddof=1)), math.sqrt(covered * (1 - covered) / count)
            bias = float(found.mean() - truth)
            quantities[name] = Recovery(truth, bias, spread / count**0.5, spread, covered, doubt)
    return SelfTest(fit, level, trials, trials - count, quantities)
