"""The filter and its smoother, against calculations that share none of their approximations."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from ayujax.migration._process._filter import (
    CountForecast,
    Measurement,
    Transition,
    filtered,
    smoothed,
)
from ayujax.migration._run._predict import SmoothedRates, _covariance

N = 240
EXPOSURE = 3 * np.exp(np.sin(np.arange(N) * np.pi / 12))


def steps(shape, memory, noise, company, fish, exposure=EXPOSURE):
    elapsed = np.append(1e12, np.ones(N - 1)) / memory
    ones = np.ones(N)
    return Transition.stationary(shape, elapsed), Measurement(
        exposure, noise * ones, company * ones, fish
    )


@jax.jit
def log_likelihood(parameters, fish):
    transitions, measurements = steps(*parameters, fish)
    return (
        CountForecast.of(filtered(transitions, measurements), measurements)
        .log_probability(fish)
        .sum()
    )


def exact_step(x, shape, memory, rng):
    """A CIR process moves by a Poisson mixture of gamma laws."""
    keep = np.exp(-1 / memory)
    rate = shape / (1 - keep)
    return rng.gamma(shape + rng.poisson(rate * keep * x)) / rate


def series(shape, memory, noise, rng, paths=()):
    x = [rng.gamma(shape, 1 / shape, paths)]
    for _ in range(N - 1):
        x.append(exact_step(x[-1], shape, memory, rng))
    x = np.transpose(x)
    return x, rng.poisson(EXPOSURE * x * rng.gamma(1 / noise, noise, x.shape)).astype(float)


def test_with_no_memory_or_an_endless_one_the_likelihood_is_a_closed_form():
    _, fish = series(0.7, 5, 0.1, np.random.default_rng(0))
    independent = stats.nbinom.logpmf(fish, 0.7, 0.7 / (0.7 + EXPOSURE)).sum()
    assert log_likelihood(np.array([0.7, 1e-3, 0, 0]), fish) == pytest.approx(independent, abs=1e-6)
    total = stats.nbinom.logpmf(fish.sum(), 0.7, 0.7 / (0.7 + EXPOSURE.sum()))
    split = special.gammaln(fish.sum() + 1) - special.gammaln(fish + 1).sum()
    split += fish @ np.log(EXPOSURE / EXPOSURE.sum())
    assert log_likelihood(np.array([0.7, 1e10, 0, 0]), fish) == pytest.approx(
        total + split, abs=1e-3
    )


@pytest.mark.parametrize("truth", [(0.4, 1.0, 0.01), (0.8, 12, 0.3), (0.15, 60, 0.05)])
def test_the_likelihood_is_within_a_fiftieth_a_count_of_a_particle_filters(truth):
    shape, memory, noise = truth
    rng = np.random.default_rng(1)
    _, fish = series(*truth, rng)
    x = rng.gamma(shape, 1 / shape, 5000)
    exact = 0
    for exposure, count in zip(EXPOSURE, fish, strict=True):
        weights = stats.nbinom.pmf(count, 1 / noise, 1 / (1 + noise * exposure * x))
        exact += np.log(weights.mean())
        x = exact_step(rng.choice(x, len(x), p=weights / weights.sum()), shape, memory, rng)
    assert log_likelihood(np.array([*truth, 0]), fish) == pytest.approx(exact, abs=N / 50)


def test_its_gradient_is_that_of_finite_differences():
    _, fish = series(0.7, 5, 0.1, np.random.default_rng(2))
    at = np.array([0.6, 4, 0.2, 0.5])
    rises = [log_likelihood(at + h, fish) - log_likelihood(at - h, fish) for h in 1e-5 * np.eye(4)]
    for gradient in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(gradient(log_likelihood)(at, fish), np.divide(rises, 2e-5), 1e-5)


def test_the_smoother_predicts_an_outage_without_bias_and_knows_its_error():
    x, fish = series(0.8, 12, 0.2, np.random.default_rng(3), 1500)
    lost = (np.arange(N) >= 100) & (np.arange(N) < 130)
    smooth = jax.jit(lambda y: smoothed(*steps(0.8, 12.0, 0.2, 0.0, y * ~lost, EXPOSURE * ~lost)))
    errors, variances = [], []
    for truth, counts in zip(x, fish, strict=True):
        law, gain = jax.device_get(smooth(counts))
        errors.append((law.mean - truth) @ (EXPOSURE * lost))
        rates = SmoothedRates(EXPOSURE, law, gain, None)
        variances.append(_covariance(rates, EXPOSURE * lost, np.arange(N) // 24, 10).sum())
    excess = np.square(errors) - variances
    for values in (np.array(errors), excess):
        assert abs(values.mean()) < 3.5 * values.std() / len(x) ** 0.5
