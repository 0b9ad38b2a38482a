"""A square-root diffusion seen through counts: the filter behind the likelihood, and its smoother.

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

from ayujax._jax._promotion import standard_promotion
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import gamma_normaliser


class StateMoments(NamedTuple):
    """Of X."""

    mean: Any
    variance: Any


class Transition(NamedTuple):
    """From one count to the next: m′ = keep·m + inflow, and v′ = keep²·v + growth·m + spread."""

    keep: Any
    inflow: Any
    growth: Any
    spread: Any

    @staticmethod
    def stationary(shape: Array, elapsed: Array) -> "Transition":
        """With mean 1, over a time in units of its memory."""
        lost = -jnp.expm1(-elapsed)
        keep = jnp.exp(-elapsed)
        return Transition(keep, lost, 2 * keep * lost / shape, lost**2 / shape)

    def __call__(self, law: StateMoments) -> StateMoments:
        variance = self.keep**2 * law.variance + self.growth * law.mean + self.spread
        return StateMoments(self.keep * law.mean + self.inflow, variance)


class Measurement(NamedTuple):
    """One count. Time that was not watched has an exposure and a count of 0."""

    exposure: Any
    noise: Any  # the variance of G
    company: Any  # the others in a fish's school, on average
    fish: Any

    def scatter(self, law: StateMoments) -> Any:
        """The variance of the count given X, on average."""
        squared = (law.variance + law.mean**2) * self.exposure**2
        return self.exposure * law.mean * (1 + self.company) + squared * self.noise

    def __call__(self, law: StateMoments) -> StateMoments:
        """The law of X given this count.

        The count's own rate is gamma, and has a conjugate update. X follows by its regression on
        that rate (West, Harrison and Migon 1985), which is exact with no noise and no schools.
        """
        mean, variance = law
        schools = self.company * mean / jnp.where(self.exposure > 0, self.exposure, 1)
        of_rate = variance + (variance + mean**2) * self.noise + schools
        share = variance / of_rate
        scale = of_rate / (mean + self.exposure * of_rate)
        rate = (mean**2 / of_rate + self.fish) * scale
        return StateMoments(
            mean + share * (rate - mean), variance * (1 - share) + share**2 * rate * scale
        )


class CountForecast(NamedTuple):
    """The negative binomial law of a count, given those before it."""

    log_mean: Any
    log_size: Any

    @staticmethod
    def of(law: StateMoments, measurement: Measurement) -> "CountForecast":
        mean = measurement.exposure * law.mean
        unevenness = law.variance / law.mean**2 * (1 + measurement.noise) + measurement.noise
        return CountForecast(fast_log(mean), -fast_log(unevenness + measurement.company / mean))

    def log_probability(self, fish: Array) -> Array:
        size = jnp.exp(self.log_size)
        odds = self.log_mean - self.log_size
        both = size + fish
        # ln Γ(a) is a·ln a − a − gamma_normaliser(a), which vectorises.
        ways = size * fast_log(both / size) + fish * (fast_log(both) - 1) - gammaln(fish + 1)
        ways += gamma_normaliser(size) - gamma_normaliser(both)
        return ways + fish * odds - both * fast_log(1 + jnp.exp(odds))

    def place(self, fish: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The randomised probability integral transform: uniform if the law is right."""
        from scipy import special

        size = np.exp(self.log_size)
        chance = special.expit(np.asarray(self.log_size - self.log_mean))
        upper = special.betainc(size, fish + 1, chance)
        lower = np.where(fish > 0, special.betainc(size, np.maximum(fish, 1), chance), 0)
        return lower + rng.uniform(size=len(fish)) * (upper - lower)


@jax.custom_jvp
def filtered(transitions: Transition, measurements: Measurement) -> StateMoments:
    """X at each count, given the counts before it. The first move must keep nothing."""

    def advance(
        law: StateMoments, step: tuple[Transition, Measurement]
    ) -> tuple[StateMoments, StateMoments]:
        transition, measurement = step
        ahead = transition(law)
        return measurement(ahead), ahead

    ones = jnp.ones_like(measurements.exposure[0])
    return lax.scan(advance, StateMoments(ones, ones), (transitions, measurements))[1]


@filtered.defjvp
@standard_promotion()
def _filtered_slopes(
    given: tuple[Transition, Measurement], changes: tuple[Transition, Measurement]
) -> tuple[StateMoments, StateMoments]:
    """Every step is differentiated at once, which leaves only a linear recursion in the loop."""

    def step(law: StateMoments, transitions: Transition, measurements: Measurement) -> Array:
        before = StateMoments(*(jnp.roll(moment, 1, axis=0) for moment in measurements(law)))
        return jnp.stack(transitions(before), axis=1)

    def carried(change: StateMoments) -> Array:
        return jax.jvp(lambda law: step(law, *given), (ahead,), (change,))[1]

    def advance(change: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        by_mean, by_variance, direct = terms
        change = by_mean * change[0] + by_variance * change[1] + direct
        return change, change

    ahead = filtered(*given)
    one, zero = jnp.ones_like(ahead.mean), jnp.zeros_like(ahead.mean)
    _, direct = jax.jvp(lambda *inputs: step(ahead, *inputs), given, changes)
    terms = carried(StateMoments(one, zero)), carried(StateMoments(zero, one)), direct
    _, found = lax.scan(advance, jnp.zeros(direct.shape[1:], direct.dtype), terms)
    return ahead, StateMoments(found[:, 0], found[:, 1])


def smoothed(transitions: Transition, measurements: Measurement) -> tuple[StateMoments, Array]:
    """X given all the counts, by the Rauch-Tung-Striebel recursion; and its gains.

    Given the counts, Cov(Xᵢ, Xⱼ) is the variance of Xⱼ times the gains from i to j − 1.
    """
    ahead = filtered(transitions, measurements)
    now = measurements(ahead)
    following = StateMoments(*(jnp.roll(moment, -1) for moment in ahead))
    gain = now.variance * jnp.roll(transitions.keep, -1) / following.variance

    def retreat(
        later: StateMoments, step: tuple[StateMoments, StateMoments, Array]
    ) -> tuple[StateMoments, StateMoments]:
        now, following, gain = step
        mean = now.mean + gain * (later.mean - following.mean)
        law = StateMoments(mean, now.variance + gain**2 * (later.variance - following.variance))
        return law, law

    last = StateMoments(now.mean[-1], now.variance[-1])
    return lax.scan(retreat, last, (now, following, gain), reverse=True)[1], gain
