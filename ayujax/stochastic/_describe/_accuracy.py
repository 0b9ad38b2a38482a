"""Whether the filter's error could change which model AICc prefers.

A particle filter gives the likelihood with no approximation but chance: given a path of D, a
lognormal asymptote is followed exactly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ayujax._base._text import listed
from ayujax.distributions import LogNormal
from ayujax.fitting._result._concern import concern
from ayujax.fitting._result._fit import Fit, with_concerns
from ayujax.fitting._result._optimum import kept_optimum
from ayujax.fitting._result._rivals import preferred
from ayujax.fitting._result._statistics import criterion
from ayujax.stochastic._likelihood._weighings import FishRecords
from ayujax.stochastic._models._environments import (
    Brownian,
    CompoundPoisson,
    Environment,
    GammaProcess,
    Steady,
)
from ayujax.stochastic._models._growth import IndividualGrowth

MOST_ERROR = 0.1  # a fish, in log-likelihood, that the filter is taken to make unless measured
_REPEATS = 4
_MOST_STEPS = 3e6  # particles times weighings, in one repeat
_TRIVIAL = 0.5  # in AICc


def _noise(environment: Environment, span: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if isinstance(environment, Brownian):
        return rng.normal(environment.sigma**2 / 2 * span, environment.sigma * np.sqrt(span))
    environment = cast(GammaProcess | CompoundPoisson, environment)
    shape = environment.rate * span
    jumps = shape if isinstance(environment, GammaProcess) else rng.poisson(shape)
    return rng.gamma(jumps, environment.scale)


def by_particles(
    model: IndividualGrowth, fish: FishRecords, particles: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the logarithm of a particle filter's unbiased estimate of each fish's likelihood."""
    law = cast(LogNormal, model.asymptote)
    elapsed = fish.ages - model.t0
    known = -np.expm1(-model.reveal * elapsed)
    level = np.log(law.median) + law.sigma**2 * (1 - known) / 2
    if model.shared is not None:
        level = level + (fish.ages[..., None] == model.shared.times) @ model.shared.effects
    spans = np.diff(elapsed, prepend=0)
    revealed = law.sigma**2 * np.diff(known, prepend=0)
    exponent, offset = np.zeros((2, len(elapsed), particles))  # D, and the mean of σ·ξ
    variance = np.zeros((len(elapsed), 1))
    total = -np.sum(fish.seen * fish.log_weights, axis=1)
    for visit in range(elapsed.shape[1]):
        own = np.flatnonzero(fish.seen[:, visit])
        span = np.broadcast_to(spans[own, visit, None], (len(own), particles))
        moved = exponent[own] + model.alpha * span + _noise(model.environment, span, rng)
        before = variance[own] + revealed[own, visit, None]
        spread = before + model.measurement**2
        innovation = (fish.log_weights - level)[own, visit, None] - offset[own]
        innovation -= model.p * np.log(-np.expm1(-np.maximum(moved, 1e-100)))
        log_weight = -(np.log(math.tau * spread) + innovation**2 / spread) / 2
        peak = log_weight.max(axis=1, keepdims=True)
        below = np.cumsum(np.exp(log_weight - peak), axis=1)
        total[own] += peak[:, 0] + np.log(below[:, -1] / particles)
        # Systematic resampling, of every fish at once.
        reached = np.floor(below / below[:, -1:] * particles + 0.999 * rng.random((len(own), 1)))
        weights = np.diff(reached, prepend=0).astype(int).ravel()
        exponent[own] = np.repeat(moved, weights).reshape(moved.shape)
        offset[own] = np.repeat(offset[own] + before / spread * innovation, weights).reshape(
            moved.shape
        )
        variance[own] = before * model.measurement**2 / spread
    return total


class FilterError(NamedTuple):
    """The true log-likelihood less that of the Gaussian filter, with a margin of error."""

    value: float
    margin: float


def error_of(fit: Fit[IndividualGrowth], particles: int) -> FilterError:
    """Measure the Gaussian filter's error at a fit, or assume the worst if particles cannot."""
    model = fit.model
    if isinstance(model.environment, Steady):
        return FilterError(0, 0)
    if model.entry is not None or not isinstance(model.asymptote, LogNormal):
        return FilterError(0, MOST_ERROR * fit.statistics["fish"])
    optimum = kept_optimum(fit)
    filtered = optimum.log_likelihood
    if model.shared is not None:
        filtered += np.sum((model.shared.effects / model.shared.spread) ** 2) / 2
    rng = np.random.default_rng(0)
    fish = optimum.problem.samples[0].rows
    runs = np.array([by_particles(model, fish, particles, rng) for _ in range(_REPEATS)])
    variance = runs.var(axis=0, ddof=1).sum() / _REPEATS
    found = np.sum(np.logaddexp.reduce(runs) - math.log(_REPEATS))
    # The logarithm of an estimate is low by half its variance.
    return FilterError(found + variance / 2 - filtered, 2 * math.sqrt(variance) + variance / 4)


def _could_overtake(best: Fit, rivals: list[Fit]) -> list[Fit]:
    """Return the rivals that the filter's error could put ahead of the best fit.

    The particles are multiplied for as long as some rivals remain and the work is slight.
    """
    particles = 32
    while True:
        own = error_of(best, particles)
        doubtful = []
        for rival in rivals:
            other = error_of(rival, particles)
            gain = 2 * (other.value - own.value + math.hypot(other.margin, own.margin))
            if gain > max(rival.statistics["aicc"] - best.statistics["aicc"], _TRIVIAL):
                doubtful.append(rival)
        rivals = doubtful
        particles *= 5
        if not rivals or particles * best.n > _MOST_STEPS or particles > 5000:
            return rivals


def with_ties_flagged(fits: Sequence[Fit[IndividualGrowth]]) -> list[Fit[IndividualGrowth]]:
    """Return one group's fits, with a warning on the preferred one if a rival could be better."""
    best = preferred(fits)
    reach = criterion(best, "aicc") + 4 * MOST_ERROR * best.statistics["fish"]
    near = [fit for fit in fits if fit is not best and criterion(fit, "aicc") < reach]
    if not (doubtful := near and _could_overtake(best, near)):
        return list(fits)
    tied = _tied([fit.name for fit in doubtful], best.name)
    warned = with_concerns(best, (*best.concerns, tied))
    return [warned if fit is best else fit for fit in fits]


@concern("tied-models", "ok")
def _tied(rivals: Sequence[str], best: str) -> str:
    return (
        "With environmental noise the likelihood is approximate, and here its error could put "
        f"{listed(rivals)} ahead of {best}. Take them as tied."
    )
