"""What the two ways of fitting a bridge share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ayujax.fitting._result._concern import Concern
from ayujax.migration._clocks import OneSidedClock, PaperClock, TwoSidedClock
from ayujax.migration._process import CIRBridge


@dataclass(frozen=True)
class ClockFamily:
    name: str
    parameter: str
    lower: float
    upper: float

    def __call__(self, value: Any) -> PaperClock:
        return OneSidedClock(value) if self.parameter == "c" else TwoSidedClock(value)

    def at_limit(self, value: float) -> bool:
        return not self.lower * 1.001 < value < self.upper / 1.001

    def bridge(self, a: Any, value: Any, sigma: Any) -> CIRBridge:
        return CIRBridge(a=a, sigma=sigma, clock=self(value))


CLOCKS = {
    "one-sided": ClockFamily("one-sided", "c", 0.01, 100.0),
    "two-sided": ClockFamily("two-sided", "eps", 1e-3, 100.0),
}


class Estimate(NamedTuple):
    """(a, the clock's parameter, σ), and a square root of the covariance of their logarithms."""

    values: np.ndarray
    root: np.ndarray
    converged: bool
    statistics: dict[str, float]
    concerns: tuple[Concern, ...] = ()
    history: np.ndarray = np.empty(0)
    sigma_at_limit: bool = False
