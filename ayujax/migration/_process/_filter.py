"""The filter and the smoother that follow a square-root diffusion X through counts of fish.

X is held as a gamma law by its mean and variance, which move exactly between counts. A count is
of schools that arrive as a Poisson process, with mean exposure·X·G for gamma noise G. It is
predicted by the negative binomial with the same mean and variance, so the likelihood is a product
of proper laws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from ayujax._jax._promotion import standard_promotion
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import gamma_normaliser

Series = Float[Any, "*counts"]  # a value for one count or for each, in NumPy or JAX


class StateMoments(NamedTuple):
    """The mean and the variance of X, which set its gamma law."""

    mean: Series
    variance: Series


class Transition(NamedTuple):
    """The change in the mean m and the variance v of X from one count to the next.

    m′ = persistence·m + inflow,
    v′ = persistence²·v + variance_per_mean·m + added_variance.
    """

    persistence: Series
    inflow: Series
    variance_per_mean: Series
    added_variance: Series

    @staticmethod
    def stationary(shape: Array, elapsed: Array) -> "Transition":
        """Return the transition of a stationary CIR process with mean 1 and variance 1/shape.

        `elapsed` is in units of the time in which the correlation of X falls to 1/e.
        """
        lost = -jnp.expm1(-elapsed)
        persistence = jnp.exp(-elapsed)
        return Transition(persistence, lost, 2 * persistence * lost / shape, lost**2 / shape)

    def __call__(self, law: StateMoments) -> StateMoments:
        variance = (
            self.persistence**2 * law.variance
            + self.variance_per_mean * law.mean
            + self.added_variance
        )
        return StateMoments(self.persistence * law.mean + self.inflow, variance)


class Measurement(NamedTuple):
    """One count of fish. For time that was not watched, the exposure and the fish are both 0."""

    exposure: Series  # the expected fish if X were 1
    noise: Series  # the variance of G
    company: Series  # the others in a fish's school, on average
    fish: Series

    def count_variance(self, law: StateMoments) -> Series:
        """Return the variance of the count given X, averaged over this law of X."""
        squared = (law.variance + law.mean**2) * self.exposure**2
        return self.exposure * law.mean * (1 + self.company) + squared * self.noise

    def __call__(self, law: StateMoments) -> StateMoments:
        """Update the law of X with this count.

        The count's own rate is gamma, and has a conjugate update. X follows by its regression on
        that rate (West, Harrison and Migon 1985), which is exact with no noise and no schools.
        """
        mean, variance = law
        schools = self.company * mean / jnp.where(self.exposure > 0, self.exposure, 1)
        rate_variance = variance + (variance + mean**2) * self.noise + schools
        slope = variance / rate_variance
        scale = rate_variance / (mean + self.exposure * rate_variance)
        rate = (mean**2 / rate_variance + self.fish) * scale
        return StateMoments(
            mean + slope * (rate - mean), variance * (1 - slope) + slope**2 * rate * scale
        )


class CountForecast(NamedTuple):
    """The negative binomial law of a count, given those before it."""

    log_mean: Series
    log_size: Series

    @staticmethod
    def of(law: StateMoments, measurement: Measurement) -> "CountForecast":
        """Match a negative binomial to the mean and the variance of the count."""
        mean = measurement.exposure * law.mean
        squared_cv = law.variance / law.mean**2 * (1 + measurement.noise) + measurement.noise
        return CountForecast(fast_log(mean), -fast_log(squared_cv + measurement.company / mean))

    def log_probability(self, fish: Array) -> Array:
        """Return the logarithm of the chance of counting so many fish."""
        size = jnp.exp(self.log_size)
        odds = self.log_mean - self.log_size
        size_and_fish = size + fish
        # ln Γ(a) is a·ln a − a − gamma_normaliser(a), which vectorises.
        log_binomial = (
            size * fast_log(size_and_fish / size)
            + fish * (fast_log(size_and_fish) - 1)
            - gammaln(fish + 1)
        )
        log_binomial += gamma_normaliser(size) - gamma_normaliser(size_and_fish)
        return log_binomial + fish * odds - size_and_fish * fast_log(1 + jnp.exp(odds))

    def randomised_pit(self, fish: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the randomised probability integral transform, uniform if the law is right."""
        from scipy import special

        size = np.exp(self.log_size)
        chance = special.expit(np.asarray(self.log_size - self.log_mean))
        upper = special.betainc(size, fish + 1, chance)
        lower = np.where(fish > 0, special.betainc(size, np.maximum(fish, 1), chance), 0)
        return lower + rng.uniform(size=len(fish)) * (upper - lower)


@jax.custom_jvp
def filtered(transitions: Transition, measurements: Measurement) -> StateMoments:
    """Return the law of X at each count, given the counts before it.

    The first transition must have a persistence of 0, since nothing is known before it.
    """

    def advance(
        law: StateMoments, step: tuple[Transition, Measurement]
    ) -> tuple[StateMoments, StateMoments]:
        transition, measurement = step
        predicted = transition(law)
        return measurement(predicted), predicted

    ones = jnp.ones_like(measurements.exposure[0])
    return lax.scan(advance, StateMoments(ones, ones), (transitions, measurements))[1]


@filtered.defjvp
@standard_promotion()
def _filtered_slopes(
    given: tuple[Transition, Measurement], changes: tuple[Transition, Measurement]
) -> tuple[StateMoments, StateMoments]:
    """Differentiate every step at once, which leaves only a linear recursion in the loop."""

    def step(law: StateMoments, transitions: Transition, measurements: Measurement) -> Array:
        before = StateMoments(*(jnp.roll(moment, 1, axis=0) for moment in measurements(law)))
        return jnp.stack(transitions(before), axis=1)

    def carried(change: StateMoments) -> Array:
        return jax.jvp(lambda law: step(law, *given), (predicted,), (change,))[1]

    def advance(change: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        by_mean, by_variance, direct = terms
        change = by_mean * change[0] + by_variance * change[1] + direct
        return change, change

    predicted = filtered(*given)
    one, zero = jnp.ones_like(predicted.mean), jnp.zeros_like(predicted.mean)
    _, direct = jax.jvp(lambda *inputs: step(predicted, *inputs), given, changes)
    terms = carried(StateMoments(one, zero)), carried(StateMoments(zero, one)), direct
    _, found = lax.scan(advance, jnp.zeros(direct.shape[1:], direct.dtype), terms)
    return predicted, StateMoments(found[:, 0], found[:, 1])


def smoothed(transitions: Transition, measurements: Measurement) -> tuple[StateMoments, Array]:
    """Return the law of X given all the counts, and the gains of the Rauch-Tung-Striebel smoother.

    Given the counts, Cov(Xᵢ, Xⱼ) is the variance of Xⱼ times the gains from i to j − 1.
    """
    predicted = filtered(transitions, measurements)
    updated = measurements(predicted)
    following = StateMoments(*(jnp.roll(moment, -1) for moment in predicted))
    gain = updated.variance * jnp.roll(transitions.persistence, -1) / following.variance

    def smooth_step(
        later: StateMoments, step: tuple[StateMoments, StateMoments, Array]
    ) -> tuple[StateMoments, StateMoments]:
        updated, following, gain = step
        mean = updated.mean + gain * (later.mean - following.mean)
        law = StateMoments(mean, updated.variance + gain**2 * (later.variance - following.variance))
        return law, law

    last = StateMoments(updated.mean[-1], updated.variance[-1])
    return lax.scan(smooth_step, last, (updated, following, gain), reverse=True)[1], gain
