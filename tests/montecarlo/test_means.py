"""Functionals of whole paths, and the standard errors of the built-in simulators."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ayujax import distributions, migration, published, stochastic

NAGARA = published.model("nagara-2023")


def assert_summarises(found, values):
    np.testing.assert_allclose(found.mean, values.mean(axis=0), rtol=1e-10)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    np.testing.assert_allclose(found.standard_error, error, rtol=1e-9)


def passages(paths, times, level, otherwise):
    above = paths >= level
    return np.where(above.any(axis=1), times[above.argmax(axis=1)], otherwise)


def test_the_bridges_functionals_and_errors_are_those_of_its_stored_paths():
    options, times = {"key": 4, "paths": 5003, "steps": 50}, np.linspace(0, 1, 51)
    paths = np.asarray(migration.sample_paths(NAGARA, **options))

    def function(day):
        own = day.times[day.values.argmax()]
        return jnp.stack([day.maximum(), day.first_passage(0.05, otherwise=2), own])

    columns = paths.max(axis=1), passages(paths, times, 0.05, 2), times[paths.argmax(axis=1)]
    assert_summarises(migration.estimate(NAGARA, function, **options), np.transpose(columns))
    roots = migration.expectation(NAGARA, jnp.sqrt, standard_error=True, **options)
    assert_summarises(roots, np.sqrt(paths))
    assert_summarises(migration.simulate(NAGARA, **options), paths)


def test_the_integral_has_the_laplace_transform_of_the_exact_process(float32):
    a, r, sigma, x0 = 1.0, 1.0, 4.0, 0.5  # far past the Feller bound
    root = np.sqrt(r * r + 2 * sigma**2)
    below = (root + r) * np.expm1(root) + 2 * root
    level = (2 * root * np.exp((r + root) / 2) / below) ** (2 * a / sigma**2)
    exact = level * np.exp(-2 * np.expm1(root) / below * x0)
    process = migration.CIRProcess(a=a, r=r, sigma=sigma, x0=x0)
    found = migration.estimate(
        process,
        lambda path: jnp.exp(-path.integral()),
        key=0,
        paths=10**7,
        steps=40,
        target_error=1e-3,
    )
    assert found.paths < 2e5
    assert abs(found.mean - exact) < 4 * found.standard_error


def test_a_fishs_functionals_and_errors_are_those_of_its_stored_paths():
    noise = stochastic.Brownian(0.3, negative="zero")
    law = distributions.LogNormal(1000, 0.2)
    model = stochastic.IndividualGrowth(law, alpha=0.4, t0=-0.5, environment=noise)
    ages, options = np.array([0.5, 1, 2, 4]), {"key": 1, "paths": 3001}
    paths = np.asarray(stochastic.sample_paths(model, ages, **options))

    def function(fish):
        return jnp.stack([fish.integral(), fish.maximum(), fish.first_passage(900, otherwise=9)])

    assert paths[:, 0].max() < 900
    columns = np.trapezoid(paths, ages), paths.max(axis=1), passages(paths, ages, 900, 9)
    assert_summarises(stochastic.estimate(model, function, ages, **options), np.transpose(columns))
    found = stochastic.expectation(model, jnp.square, ages, standard_error=True, **options)
    assert_summarises(found, paths**2)


def test_the_errors_of_bursts_are_the_scatter_between_runs():
    def bursts(key):
        return migration.simulate(NAGARA, key=key, paths=2048, steps=50, bursts=True).bursts

    runs = pickle.loads(pickle.dumps([bursts(key) for key in range(200)]))
    for tallies in zip(*runs, strict=True):
        scatter = np.std([tally.mean for tally in tallies], ddof=1)
        claimed = np.mean([tally.standard_error for tally in tallies])
        assert claimed == pytest.approx(scatter, rel=4 / np.sqrt(2 * len(runs)))


def test_the_error_of_a_bursts_duration_is_that_of_a_ratio_over_paths():
    rows = np.array([[1, 0, 1, 0, 1], [1, 1, 1, 1, 0], [0, 0, 0, 0, 0], [1, 1, 0, 1, 0]])
    lasted, count = np.array([3, 4, 0, 3]) / 2, np.array([3, 1, 0, 2])
    residuals = lasted - lasted.sum() / count.sum() * count
    found = migration.Bursts(0.5, 0).detect(rows, dt=0.5).duration
    assert found.standard_error == pytest.approx(residuals.std(ddof=1) / 2 / count.mean())


def test_functions_are_read_again_and_a_new_lambda_compiles_nothing(compilations):
    options = {"key": 0, "paths": 4, "steps": 2}
    level = jnp.array(1.0)
    bridge = migration.CIRBridge(a=lambda t: level, sigma=0, clock=NAGARA.clock)

    def run():
        return jax.device_get(
            [
                migration.expectation(bridge, lambda x: x * level, **options),
                migration.sample_paths(bridge, **options),
                migration.simulate(bridge, **options).mean,
            ]
        )

    before = run()
    level = jnp.array(3.0)
    with compilations() as found:
        after = run()
    assert not found
    for old, new, factor in zip(before, after, (9, 3, 3), strict=True):
        assert old.max() > 0
        np.testing.assert_allclose(new, factor * old)


def test_the_command_stops_at_a_standard_error(ayujax):
    command = "migration simulate --preset nagara-2023 --steps 50 --json --target-error"
    found = ayujax(command, "1.5e-4").json
    assert 1.3e-4 < max(found["standard_error"]) <= 1.5e-4
    assert found["paths"] < 10**6
    assert "not reached in 5,003 paths" in ayujax(command, "1e-6 --paths 5003").err
    assert ayujax(command, "0").refused("above 0")
