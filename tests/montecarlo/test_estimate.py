"""A user's own simulator, in a new user's precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ayujax import InputError
from ayujax.montecarlo import Path, estimate
from ayujax.montecarlo._modes import has_reverse_mode

pytestmark = pytest.mark.usefixtures("float32")


def keys(paths, seed=0):
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), jnp.arange(paths))


def lognormal(sigma):
    return lambda key: jnp.exp(sigma * jax.random.normal(key))


def test_means_and_errors_are_those_of_the_stored_paths_without_cancelling():
    def one_path(key):
        z = jax.random.normal(key, (2,))
        return {"far": 1e5 + z, "rare": z[0] > 3, "still": 7}

    paths = 70_001
    stored = jax.tree.map(np.float64, jax.jit(lambda: jax.vmap(one_path)(keys(paths)))())

    def run(key):
        return estimate(one_path, key=key, paths=paths)

    for found in (run(0), jax.jit(run)(jax.random.key(0))):
        assert found.paths == paths
        for name, values in stored.items():
            assert found.mean[name].dtype == np.float32
            np.testing.assert_allclose(found.mean[name], values.mean(axis=0), rtol=2e-7)
            error = values.std(axis=0, ddof=1) / np.sqrt(paths)
            np.testing.assert_allclose(found.standard_error[name], error, rtol=1e-5)


def test_derivatives_of_the_mean_and_of_its_error():
    paths = 20_001
    z = np.float64(jax.jit(lambda: jax.vmap(jax.random.normal)(keys(paths)))())

    def both(sigma):
        found = estimate(lognormal(sigma), key=0, paths=paths)
        return jnp.stack([found.mean, found.standard_error])

    def stored(sigma):
        values = np.exp(sigma * z)
        return np.array([values.mean(), values.std(ddof=1) / np.sqrt(paths)])

    def slope(sigma, h=1e-4):
        return (stored(sigma + h) - stored(sigma - h)) / (2 * h)

    curvature = (slope(0.501) - slope(0.499)) / 0.002
    np.testing.assert_allclose(jax.jacfwd(jax.jacrev(both))(0.5), curvature, rtol=1e-4)
    batched = jax.jit(jax.vmap(jax.jacrev(both)))(jnp.array([0.2, 0.5]))
    np.testing.assert_allclose(batched, [slope(0.2), slope(0.5)], rtol=1e-4)


@pytest.mark.parametrize("size", [1e-20, 1e25])
def test_values_whose_squares_float32_cannot_hold_keep_their_errors(size):
    def one_path(size, key):
        draw = jax.random.exponential(key)
        return size * jnp.stack([draw, 1.0 * (draw > 8)])

    def run(size, **options):
        return estimate(lambda key: one_path(size, key), key=0, paths=50_000, **options)

    stored = np.float64(jax.jit(lambda: jax.vmap(one_path, (None, 0))(1.0, keys(50_000)))())
    error = stored.std(axis=0, ddof=1) / np.sqrt(len(stored))
    size = jnp.asarray(size)
    np.testing.assert_allclose(run(size).standard_error / size, error, rtol=1e-4)
    target = 0.006 * float(size)  # which 28,000 paths would reach
    assert jax.jit(lambda size: run(size, target_error=target).paths)(size) == 32_768


def until_one(rates, key):
    def grow(state):
        return state[0] + 1, state[1] * (1 + rates.mean())

    return jax.lax.while_loop(lambda s: s[0] < 3, grow, (0, jax.random.uniform(key)))[1]


def above_zero(rates, key):
    def year(total, rate):
        x = rate - 1.5 * jax.random.uniform(key)
        return total + jnp.where(x > 0, x**1.5, 0), None

    return jax.lax.scan(year, 0.0, rates)[0]


@pytest.mark.parametrize("one_path", [until_one, above_zero])
def test_many_parameters_get_the_derivative_that_a_few_would(one_path):
    rates = jnp.linspace(0.5, 1, 25)

    def stored(rates):
        return jax.vmap(one_path, (None, 0))(rates, keys(500)).mean()

    found = jax.grad(lambda r: estimate(lambda key: one_path(r, key), key=0, paths=500).mean)(rates)
    np.testing.assert_allclose(
        found, jax.jit(jax.jacfwd(stored))(rates), rtol=1e-4, equal_nan=False
    )


def test_a_guarded_power_still_goes_by_reverse_mode():
    def allows_reverse(function):
        return has_reverse_mode(jax.make_jaxpr(function)(1.0).jaxpr, still=())

    def next_year(x, _):
        return jnp.log(jnp.where(x > 0, x, 1) - 1), None

    assert allows_reverse(lambda x: jnp.where(x > 0, jnp.where(x > 0, x, 1) ** 1.5, 0))
    assert allows_reverse(lambda x: jnp.where(x > 0, x**2 / 3, 0) + jnp.log(x))
    assert not allows_reverse(lambda x: jnp.where(x > 0, 2 + 1 / x, 0))
    assert not allows_reverse(lambda x: jax.lax.scan(next_year, x, length=2)[0])


def test_a_derivative_that_is_not_a_number_is_explained():
    def mean(a):
        def one_path(key):
            return jnp.sqrt(jnp.maximum(a - jax.random.uniform(key), 0))

        return estimate(one_path, key=0, paths=100).mean

    with pytest.warns(UserWarning, match="root, power or logarithm of exactly 0"):
        jax.grad(mean)(0.5)


def test_a_simulator_that_only_has_a_reverse_rule():
    @jax.custom_vjp
    def scaled(by, u):
        return by * u

    scaled.defvjp(lambda by, u: (by * u, u), lambda u, change: (2 * u * change, None))

    def mean(by):
        return estimate(lambda key: scaled(by, jax.random.uniform(key)), key=0, paths=3000).mean

    value, slope = jax.jit(jax.value_and_grad(mean))(1.0)
    assert slope == pytest.approx(2 * value)


def test_what_a_simulator_reads_is_read_again_and_compiles_nothing(compilations):
    def run():
        return estimate(lambda key: level[0] + 0 * jax.random.uniform(key), key=0, paths=100).mean

    level = jnp.array([60.0])
    assert run() == 60
    level = jnp.array([90.0])
    with compilations() as found:
        mean = run()
    assert mean == 90
    assert not found


def test_a_run_stops_at_the_requested_error():
    def run(key, paths=10**9):
        return estimate(lognormal(0.5), key=key, paths=paths, target_error=0.002)

    needed = np.exp(0.25) * np.expm1(0.25) / 0.002**2
    found = run(0)
    assert 0.97 * needed < found.paths < 1.28 * needed
    assert 0.0017 < found.standard_error <= 0.002
    assert abs(found.mean - np.exp(0.125)) < 4 * found.standard_error
    staged = jax.jit(run)(jax.random.key(0))
    assert staged.paths == found.paths
    assert staged.mean == pytest.approx(found.mean, rel=1e-6)
    with pytest.warns(UserWarning, match=r"not reached in 40,000 paths. It needs about [89]\d,"):
        assert run(0, 40_000).paths == 40_000


def test_a_run_does_not_stop_before_a_rare_event_is_seen():
    found = estimate(lambda key: jax.random.uniform(key) < 1e-5, key=0, paths=10**7, target_error=1)
    assert 0 < found.mean < 1e-3


def test_memory_does_not_grow_with_the_paths_nor_with_their_length():
    def memory(paths):
        def one_path(key):
            return jnp.sort(jax.random.uniform(key, (100_000,)))[50_000]

        run = jax.jit(lambda key: estimate(one_path, key=key, paths=paths).mean)
        return run.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9) < 400e6  # 8,192 such paths side by side would take 3 GB for one array


@pytest.mark.parametrize(
    ("one_path", "options", "words"),
    [
        (3, {}, "must be a function"),
        (lambda key: None, {}, "returned nothing"),
        (lambda key: "fish", {}, "real numbers"),
        (lambda key: np.exp(jax.random.normal(key)), {}, "written in JAX"),
        (lambda key: {"x": jnp.log(jax.random.uniform(key) - 0.5)}, {}, r"\['x'\] is NaN"),
        (jax.random.uniform, {"paths": 1}, "at least 2"),
        (jax.random.uniform, {"target_error": 0}, "above 0"),
        (jax.random.uniform, {"target_error": [1, 2]}, "structure"),
    ],
)
def test_bad_input_is_named(one_path, options, words):
    with pytest.raises(InputError, match=words):
        estimate(one_path, **{"key": 0, "paths": 100, **options})


def test_a_checkpoint_is_refused_under_jit(tmp_path):
    with pytest.raises(InputError, match="cannot be kept under jit"):
        jax.jit(lambda: estimate(jax.random.uniform, key=0, paths=9, checkpoint=tmp_path / "run"))()


def test_the_functionals_of_a_path():
    path = Path(np.array([0.0, 1, 2, 4]), np.array([2.0, 5, 1, 3]))
    found = jax.jit(
        lambda p: [
            p.integral(),
            p.maximum(),
            *map(p.first_passage, (4, 1.5, 2, 6)),
            p.first_passage(0, 4),
        ]
    )(path)
    assert found == [10.5, 5, 1, 2, 0, np.inf, 4]
