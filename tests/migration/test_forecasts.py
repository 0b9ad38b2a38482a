"""Moments, paths and means of the rest of a day, given a time and a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from ayujax import InputError, migration, published
from ayujax.migration import CIRBridge, CIRProcess, OneSidedClock
from tests.models.tools import quick_jit, quick_programs  # noqa: F401

NAGARA = published.model("nagara-2023")
NOON = {"since": 0.5, "x": 0.02}
TIMES = np.array([0.5, 0.5001, 0.6, 0.9, 0.999])


def two_sided(t):
    return 1 / (t + 0.3837) + 1 / (1 - t)


def by_scipy(a, h, activity, sigma, x):
    """Raw moments 1 to 4 at TIMES, from the generator applied to xⁿ."""
    n = np.arange(1, 5)

    def field(t, m):
        lower = np.append(1, m[:-1])
        return n * (a(t) + (n - 1) * sigma**2 * activity(t) / 2) * lower - n * h(t) * m

    return integrate.solve_ivp(
        field, TIMES[[0, -1]], x**n, "DOP853", TIMES, rtol=1e-12, atol=1e-40
    ).y


CASES = {
    "two-sided": (NAGARA, (lambda _: 0.0599, two_sided, two_sided, 0.5775)),
    "one-sided": (
        CIRBridge(a=0.06, sigma=0.6, clock=OneSidedClock(0.5)),
        (lambda _: 0.06, *[lambda t: 0.5 / (1 - t)] * 2, 0.6),
    ),
    "typed": (
        CIRBridge(a=lambda t: 0.1 * t * t, sigma=0.4, clock=two_sided),
        (lambda t: 0.1 * t * t, two_sided, two_sided, 0.4),
    ),
    "classical": (
        CIRProcess(a=1.0, r=0.7, sigma=1.5, x0=0.4),
        (lambda _: 1, lambda _: 0.7, lambda _: 1, 1.5),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_moments_from_a_state_solve_the_moment_equations(name):
    process, equations = CASES[name]
    states = np.array([0, 0.02, 3])
    raw = np.stack([by_scipy(*equations, x) for x in states], axis=1)
    given = {"since": 0.5, "x": states[:, None]}
    np.testing.assert_allclose(process.moments(TIMES, **given), raw, 1e-6, 1e-20)
    np.testing.assert_allclose(process.mean(TIMES, **given), raw[0], 1e-8)
    np.testing.assert_allclose(process.variance(TIMES, **given), raw[1] - raw[0] ** 2, 1e-6, 1e-20)
    if name != "classical":
        assert not np.any(process.moments(np.ones(5), **given))
        assert not np.any(process.mean(np.ones(5), **given))


def test_the_mean_and_the_variance_are_the_slopes_of_the_conditional_mgf():
    step = 0.02
    below, above = np.log(NAGARA.mgf(np.array([[-step], [step]]), TIMES, **NOON))
    np.testing.assert_allclose(NAGARA.mean(TIMES, **NOON), (above - below) / (2 * step), 1e-4)
    np.testing.assert_allclose(
        NAGARA.std(TIMES, **NOON) ** 2, (above + below) / step**2, 1e-4, 1e-11
    )


def test_in_float32_a_forecast_keeps_its_digits_just_after_its_start(float32):
    times = jnp.array([0.7, 0.7 + 2**-12, 0.9])  # the first is rounded to just below 0.7
    spread = NAGARA.std(times, since=0.7, x=0.0)
    with jax.enable_x64(True):
        exact = np.asarray(times, float)
        expected = NAGARA.std(exact, since=exact[0], x=0.0)
    np.testing.assert_allclose(np.asarray(spread), np.asarray(expected), 1e-5)


def test_every_simulator_follows_the_same_paths_which_have_the_conditional_law(float32):
    options = {"key": 0, "paths": 8192, "steps": 100, **NOON}
    paths = np.asarray(migration.sample_paths(NAGARA, **options), float)
    found = migration.simulate(NAGARA, **options)
    np.testing.assert_allclose(found.times, np.linspace(0.5, 1, 101))
    np.testing.assert_allclose(found.mean, paths.mean(axis=0), 1e-3)

    laplace = migration.expectation(
        NAGARA, lambda x: jnp.exp(-5 * x), standard_error=True, **options
    )
    at = np.array([20, 50, 80])
    exact = NAGARA.mgf(-5.0, found.times[at], **NOON)
    assert (np.abs(laplace.mean[at] - exact) < 4 * laplace.standard_error[at]).all()
    np.testing.assert_allclose(laplace.mean, np.exp(-5 * paths).mean(axis=0), 1e-4)

    whole = migration.estimate(NAGARA, lambda day: (day.integral(), day.times[20]), **options)
    times = np.linspace(0.5, 1, 2001)
    passed = np.trapezoid(NAGARA.mean(times, **NOON), times)
    assert abs(whole.mean[0] - passed) < 4 * whole.standard_error[0]
    assert whole.mean[1] == pytest.approx(0.6)


def test_a_streamed_forecast_has_the_exact_gradient_in_its_time_and_state():
    def exact(start):
        since, x = start
        return NAGARA.moments((since + 1) / 2, since=since, x=x)[1]

    def streamed(start, key):
        size = {"key": key, "paths": 5000, "steps": 50}
        return migration.expectation(NAGARA, jnp.square, since=start[0], x=start[1], **size)[25]

    start = np.array([0.5, 0.02])
    slopes = np.array([(exact(start + h) - exact(start - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    gradient = quick_jit(jax.grad(streamed))
    samples = np.array([gradient(start, jax.random.key(seed)) for seed in range(20)])
    error = samples.std(axis=0, ddof=1) / np.sqrt(20)
    assert (np.abs(samples.mean(axis=0) - slopes) < 4.5 * error).all()
    assert (error < 0.05 * np.abs(slopes)).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: NAGARA.mean(0.4, **NOON), "t - since must be at least 0"),
        (lambda: NAGARA.std(0.6, since=0.5, x=-1), "x must be at least 0"),
        (lambda: migration.simulate(NAGARA, key=0, paths=9, steps=9, since=1), "below 1"),
        (lambda: migration.sample_paths(NAGARA, key=0, paths=2, steps=9, x=[1, 2]), "jax.vmap"),
    ],
)
def test_an_impossible_start_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_under_a_transformation_an_impossible_start_gives_nan():
    def forecast(since, x):
        path = migration.sample_paths(NAGARA, key=0, paths=1, steps=2, since=since, x=x)
        return jnp.append(path, NAGARA.mean(0.9, since=since, x=x))

    found = quick_jit(jax.vmap(forecast))(
        np.array([0.5, -0.1, 1.2, 0.5]), np.array([1, 1, 1, -1.0])
    )
    assert np.isfinite(found[0]).all()
    assert np.isnan(found[1:]).all()
