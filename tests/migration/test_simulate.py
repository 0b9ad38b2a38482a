import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ayujax import InputError, migration, published
from ayujax.migration import CIRBridge, OneSidedClock, TwoSidedClock
from ayujax.migration._process import _ivi
from ayujax.montecarlo import _stream

NAGARA = published.model("nagara-2023")


def powers(x):
    return jnp.stack([x, x * x])


@pytest.mark.parametrize("phi", [1e-3, 1.0, 1e4])
def test_the_draw_is_inverse_gaussian_and_its_derivative_holds_the_quantile_still(phi):
    rng, alpha = np.random.default_rng(0), 0.3
    z2, u, eta = rng.chisquare(1, 20_000), rng.uniform(size=20_000), np.sqrt(alpha / phi)

    def law(alpha, eta):
        return stats.invgauss(eta**2 / alpha, scale=(alpha / eta) ** 2)

    for d_alpha, d_eta in ((alpha, 0.0), (0.0, eta)):
        draw, change = jax.jvp(
            lambda a, e: _ivi.inverse_gaussian(a, e, z2, u), (alpha, eta), (d_alpha, d_eta)
        )
        draw = np.asarray(draw)
        up, down = (law(alpha + h * d_alpha, eta + h * d_eta).cdf(draw) for h in (1e-6, -1e-6))
        implicit = (down - up) / 2e-6 / law(alpha, eta).pdf(draw)
        assert np.quantile(np.abs(change - implicit) / draw, 0.99) < 1e-5
    assert stats.kstest(draw, law(alpha, eta).cdf).pvalue > 1e-3


def test_a_step_is_the_papers_equation_15():
    plan, dt, x = _ivi.discretise(NAGARA, 10), 0.1, 0.02
    h = 1 / (0.35 + 0.3837) + 1 / 0.65
    span = np.expm1(-h * dt) / -h
    alpha = x * span + 0.0599 / -h * (span - dt)
    step = jax.tree.map(lambda column: column[3], plan)
    after, U = step.advance(jnp.full(9, x), np.zeros(2, np.uint32), np.arange(9, dtype=np.uint32))
    np.testing.assert_allclose(after, x + 0.0599 * dt - h * U + (U - alpha) / span)
    assert step.eta == pytest.approx(0.5775 * np.sqrt(h) * span)


@pytest.mark.parametrize("x64", [True, False])
def test_paths_and_gradients_are_never_negative_or_nan(x64):
    def sample(x):
        bridge = CIRBridge(a=x[0], sigma=x[1], clock=OneSidedClock(x[2]))
        paths = migration.sample_paths(bridge, key=3, paths=2000, steps=100)
        return paths.mean(), paths

    with jax.enable_x64(x64):
        run = jax.jit(jax.grad(sample, has_aux=True))
        for x in itertools.product((0, 1e-9, 0.06, 1e4), (0, 1e-8, 0.6, 50, 1e5), (0.05, 300)):
            gradient, paths = run(jnp.array(x, float))
            assert paths.dtype == (np.float64 if x64 else np.float32)
            assert np.isfinite(paths).all(), x
            assert paths.min() >= 0, x
            assert np.isfinite(gradient).all(), x


@pytest.mark.parametrize(
    "process",
    [
        NAGARA,
        published.model("nagara-2024-one-sided"),
        migration.CIRProcess(a=1, r=1, sigma=4, x0=0.5),
    ],
)
def test_streamed_moments_match_the_closed_forms(process):
    n, at = 200_000, [100, 250, 400]
    found = migration.simulate(process, key=0, paths=n, steps=500)
    mean, variance, _, fourth = np.asarray(process.cumulants(found.times[at]))
    assert (np.abs(found.mean[at] - mean) < 4 * np.sqrt(variance / n)).all()
    assert (
        np.abs(found.std[at] ** 2 - variance) < 4 * np.sqrt((fourth + 2 * variance**2) / n)
    ).all()


def test_without_noise_the_scheme_converges_to_the_mean_at_second_order():
    calm = CIRBridge(a=0.06, sigma=0, clock=TwoSidedClock(0.4))
    runs = [migration.simulate(calm, key=0, paths=2, steps=n) for n in (50, 500)]
    coarse, fine = (abs(run.mean[len(run.mean) // 2] - calm.mean(0.5)) for run in runs)
    assert coarse / fine == pytest.approx(100, rel=0.02)
    assert runs[1].std.max() < 1e-15


def test_a_path_depends_only_on_the_seed_and_its_index(monkeypatch):
    many = np.asarray(migration.sample_paths(NAGARA, key=jax.random.key(4), paths=5003, steps=50))
    np.testing.assert_allclose(
        migration.sample_paths(NAGARA, key=4, paths=7, steps=50), many[:7], 1e-11
    )
    for block in (64, 2048):
        monkeypatch.setattr(_stream, "block_size", lambda *_, block=block: block)
        found = migration.simulate(NAGARA, key=4, paths=5003, steps=50)
        np.testing.assert_allclose(found.mean, many.mean(axis=0), rtol=1e-11)
        np.testing.assert_allclose(found.std, many.std(axis=0, ddof=1), rtol=1e-11)


def test_a_seed_gives_the_paths_of_earlier_releases():
    paths = np.asarray(migration.sample_paths(NAGARA, key=7, paths=7, steps=50))
    released = [
        [0.0005979437286157044, 0.029334789538610226, 0.00041340492127182594],
        [0.0007106301796255109, 0.05554813546338769, 0.000411497286749294],
    ]
    np.testing.assert_allclose(paths[[0, 6]][:, [1, 25, 50]], released, 1e-11)


@pytest.mark.parametrize("sigma", [0.5775, 0.05])
def test_gradients_of_two_moments_match_the_closed_forms(sigma):
    def bridge(x):
        return CIRBridge(a=x[0], sigma=x[1], clock=TwoSidedClock(x[2]), horizon=x[3])

    def exact(x):
        mean = bridge(x).mean(x[3] / 2)
        return jnp.stack([mean, bridge(x).variance(x[3] / 2) + mean**2])

    def streamed(x, key):
        return migration.expectation(bridge(x), powers, key=key, paths=20_000, steps=200)[100]

    x = jnp.array([0.0599, sigma, 0.3837, 1.0])
    samples = np.array([jax.jacrev(streamed)(x, key) for key in range(24)])
    error, truth = samples.std(axis=0, ddof=1) / np.sqrt(24), jax.jacfwd(exact)(x)
    assert (np.abs(samples.mean(axis=0) - truth) < 4.5 * error).all()
    assert error[0, 0] < 0.02 * truth[0, 0]  # so the factor of six of plain autodiff would show


def test_every_way_of_differentiating_agrees():
    options = {"key": 1, "paths": 4100, "steps": 20}

    def stored(bridge):
        return (migration.sample_paths(bridge, **options)[:, 10] ** 2).mean()

    def streamed(bridge):
        return migration.expectation(bridge, powers, **options)[10, 1]

    reference = jax.tree.leaves(jax.grad(stored)(NAGARA))
    for gradient in (jax.jacfwd(stored), jax.grad(streamed), jax.jit(jax.jacfwd(streamed))):
        np.testing.assert_allclose(jax.tree.leaves(gradient(NAGARA)), reference, rtol=1e-9)


def test_a_neural_source_is_differentiated_in_reverse():
    net = eqx.nn.MLP("scalar", "scalar", 12, 1, final_activation=jnp.exp, key=jax.random.key(0))
    bridge = CIRBridge(a=net, sigma=0.5, clock=OneSidedClock(1))
    options = {"key": 1, "paths": 300, "steps": 10}
    streamed = eqx.filter_grad(lambda b: migration.expectation(b, powers, **options)[5, 0])(bridge)
    stored = eqx.filter_grad(lambda b: migration.sample_paths(b, **options)[:, 5].mean())(bridge)
    for one, other in zip(*map(jax.tree.leaves, (streamed, stored)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-14)


def test_reverse_mode_does_not_store_the_paths():
    def memory(function):
        return (
            jax.jit(jax.grad(function)).lower(NAGARA).compile().memory_analysis().temp_size_in_bytes
        )

    options = {"key": 0, "paths": 100_000, "steps": 1000}
    assert memory(lambda b: migration.expectation(b, powers, **options).sum()) < 20e6
    assert memory(lambda b: migration.sample_paths(b, **options)[:, 500].sum()) < 1.3e9


def test_tables_8_and_9():
    count, duration = migration.simulate(
        NAGARA, key=0, paths=30_000, steps=10_000, bursts=True
    ).bursts
    both = np.sqrt(1 + 0.3)  # the paper's 100,000 paths have their own error
    assert abs(count.mean - 1.419) < 4 * both * count.std / np.sqrt(count.n)
    assert abs(duration.mean - 0.0923) < 4 * both * duration.std / np.sqrt(duration.n)
    assert abs(duration.std - 0.1114) < 4 * both * duration.std * np.sqrt(12.8 / 4 / duration.n)


def test_progress_goes_to_standard_error(capsys):
    migration.simulate(NAGARA, key=0, paths=5003, steps=50, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "Simulating" in err


def test_sizes_beyond_the_limits_are_refused_at_once():
    with pytest.raises(InputError, match="store no paths"):
        migration.sample_paths(NAGARA, key=0, paths=10**7, steps=10**4)
    with pytest.raises(InputError, match="paths can be at most"):
        migration.simulate(NAGARA, key=0, paths=10**10, steps=10)
    with pytest.raises(InputError, match="steps must be at least 1"):
        migration.simulate(NAGARA, key=0, paths=10, steps=0)
