import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ayujax import InputError, stochastic
from ayujax import distributions as d
from ayujax.spectrum import BertalanffyShare, SizeSpectrum
from ayujax.stochastic import Brownian, CompoundPoisson, GammaProcess, IndividualGrowth
from ayujax.stochastic._models._asymptote import log_mean, log_mean_from, tabulate

AGES, PATHS = np.array([0.5, 2, 6, 90]), 40_000
LOGNORMAL = d.LogNormal(100, 0.3)
ENVIRONMENTS = {
    "none": None,
    "brownian": Brownian(0.15, negative="signed"),
    "gamma": GammaProcess(3, 0.06),
    "poisson": CompoundPoisson(2, 0.1),
}


def model(law=LOGNORMAL, **options):
    return IndividualGrowth(law, **{"alpha": 0.3, "reveal": 0.5, "t0": -0.2, **options})


def assert_mean(sample, expected):
    sample = np.asarray(sample)
    assert (
        np.abs(sample.mean(axis=0) - expected)
        <= 4.5 * sample.std(axis=0) / np.sqrt(len(sample)) + 1e-9
    ).all()


def residual(m, steps):
    """How far paths on [1, 2] are from satisfying (14), (20) or (24), by Euler's rule."""
    t, dt = np.linspace(1, 2, steps + 1), 1 / steps
    s = stochastic.solution(m, t, key=0, paths=200)
    Y, E = np.asarray(s.weight)[:, :-1], np.asarray(s.exponential)
    H, noise = (E / (1 - E))[:, :-1], -np.diff(np.log(E)) - 0.3 * dt
    dB = np.diff(s.xi) / np.sqrt(0.5 * np.exp(-0.5 * (t[:-1] + 0.2)))
    change = m.p * 0.3 * H * Y * dt + s.z[:, :-1] * dB
    if isinstance(m.environment, Brownian):
        sigma = m.environment.sigma
        change += m.p * (m.p - 1) / 2 * (sigma * H) ** 2 * Y * dt + s.z_environment[:, :-1] * (
            sigma * dt / 2 - noise / sigma
        )
    else:  # the compensator in (24) cancels, which leaves K at the jumps
        change += s.jump(np.pad(-np.expm1(-np.maximum(noise, 0)), ((0, 0), (0, 1))))[:, :-1]
    return (
        np.abs(s.weight[:, -1] - s.weight[:, 0] - change.sum(axis=1)).mean()
        / s.weight[:, -1].mean()
    )


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_paths_satisfy_their_bsde(name):
    m = model(d.Weibull(3, 100), p=2.5, environment=ENVIRONMENTS[name])
    coarse, fine = residual(m, 20), residual(m, 320)
    assert fine < min(coarse / 3, 0.005)


@pytest.mark.parametrize(
    "law",
    [d.Gamma(6, 15), LOGNORMAL, d.Weibull(3, 100), d.Frechet(3.5, 80), d.TruncatedGumbel(20, 30)],
)
def test_the_conditional_mean_is_a_martingale_that_ends_in_the_law(law):
    m = model(law)
    weights = np.asarray(stochastic.sample_paths(m, AGES, key=1, paths=PATHS))
    M = weights / (-np.expm1(-0.3 * (AGES + 0.2))) ** 3
    assert_mean(M, law.mean)
    assert_mean(np.diff(M) * (M[:, :-1] > np.median(M[:, :-1], axis=0)), 0)
    assert stats.kstest(law.cdf(weights[:, -1]), "uniform").pvalue > 1e-3
    assert_mean(weights[:, :2] ** 2, m.moment(AGES[:2], 2))


@pytest.mark.parametrize(
    ("environment", "p"),
    [
        *((e, p) for e in list(ENVIRONMENTS.values())[1:] for p in (3, 2.4)),
        (Brownian(0.4, negative="zero"), 1),
    ],
)
def test_moments_in_closed_form_and_by_quadrature_match_the_paths(environment, p):
    m = model(environment=environment, p=p)
    streamed = stochastic.expectation(m, jnp.positive, AGES, key=2, paths=200_000)
    weights = np.asarray(stochastic.sample_paths(m, AGES, key=2, paths=200_000))
    np.testing.assert_allclose(streamed, weights.mean(axis=0))
    assert_mean(weights, m.mean(AGES))
    assert_mean(weights**2, m.std(AGES) ** 2 + m.mean(AGES) ** 2)


def test_fractional_moments_against_scipy():
    exact = stats.gamma(3 * 0.7, scale=0.06).expect(lambda x: 100 * (-np.expm1(-0.21 - x)) ** 2.4)
    assert model(100, p=2.4, environment=ENVIRONMENTS["gamma"]).mean(0.5) == pytest.approx(
        exact, rel=1e-6
    )
    assert model(d.Frechet(1.5, 80)).moment(np.array([0.5, 6]), 2).tolist()[1] == np.inf


@pytest.mark.parametrize("name", ["brownian", "gamma", "poisson"])
def test_gradients_are_unbiased_in_every_parameter(name):
    flat, rebuild = jax.flatten_util.ravel_pytree(model(environment=ENVIRONMENTS[name], p=2.5))

    def sampled(x):
        return stochastic.sample_paths(rebuild(x), AGES[:2], key=3, paths=PATHS)[:, 1] ** 2

    exact = jax.grad(lambda x: rebuild(x).moment(2.0, 2))(flat)
    assert_mean(jax.jit(jax.jacfwd(sampled))(flat), exact)


def test_backward_sampling_ends_at_the_given_weight_and_mixes_to_the_forward_law():
    m, finals = model(), np.asarray(LOGNORMAL.sample(key=9, paths=PATHS))
    back = np.asarray(stochastic.sample_paths(m, AGES, key=4, paths=PATHS, final=finals))
    np.testing.assert_allclose(back[:, -1], finals, rtol=1e-7)
    forward = np.asarray(stochastic.sample_paths(m, AGES, key=5, paths=PATHS))
    assert stats.ks_2samp(back[:, 1] / back[:, 0], forward[:, 1] / forward[:, 0]).pvalue > 1e-3


def test_the_limits_are_the_simpler_models():
    s = AGES + 0.2
    plain = stochastic.sample_paths(model(100), AGES, key=0, paths=3)
    np.testing.assert_allclose(plain, np.tile(100 * (-np.expm1(-0.3 * s)) ** 3, (3, 1)))
    at_once = stochastic.solution(IndividualGrowth(LOGNORMAL, alpha=0.3), AGES, key=0, paths=3)
    cohort = SizeSpectrum(LOGNORMAL, BertalanffyShare(0, 0.9))
    rank = stats.norm.cdf(at_once.xi[:, :1])
    np.testing.assert_allclose(at_once.weight, cohort.weight(AGES).quantile(rank))
    lv_pitchford = model(100, p=1, environment=ENVIRONMENTS["brownian"])
    np.testing.assert_allclose(lv_pitchford.mean(AGES), 100 * -np.expm1(-0.3 * s))
    np.testing.assert_allclose(
        lv_pitchford.std(AGES[:3]), (100 * np.exp(-0.3 * s) * np.expm1(0.0225 * s) ** 0.5)[:3]
    )


@pytest.mark.parametrize("name", ["gamma", "poisson"])
def test_russo_paths_never_fall_in_float32(name, float32):
    paths = stochastic.sample_paths(
        model(100, environment=ENVIRONMENTS[name]), np.linspace(-1, 9, 80), key=0, paths=2000
    )
    assert paths.dtype == np.float32
    assert np.diff(paths).min() >= 0


def test_negative_brownian_paths_are_handled_as_chosen():
    ages = np.array([-0.199, 0.0, 1])
    found = {
        how: np.asarray(
            stochastic.sample_paths(
                model(p=2.5, environment=Brownian(0.3, negative=how)), ages, key=0, paths=PATHS
            )
        )
        for how in ("zero", "signed", "absolute")
    }
    chance = model(environment=Brownian(0.3, negative="zero")).negative_chance(ages)
    assert 0.48 < chance[0] < 0.5
    assert_mean(found["signed"] < 0, chance)
    np.testing.assert_allclose(found["zero"], np.maximum(found["signed"], 0))
    np.testing.assert_allclose(found["absolute"], np.abs(found["signed"]))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: model(d.Frechet(1, 80)), "must have a mean"),
        (lambda: model(p=0.5), "p must be at least 1"),
        (lambda: Brownian(0.1, negative="clip"), "negative paths"),
        (lambda: stochastic.sample_paths(model(), [2, 1], key=0, paths=1), "increasing order"),
        (
            lambda: stochastic.sample_paths(model(), [1], key=0, paths=1, final=1e9),
            "all but impossible",
        ),
    ],
)
def test_impossible_models_are_refused(build, words):
    with pytest.raises(InputError, match=words):
        build()


def test_a_subordinator_of_ones_own_against_a_sum_over_its_counts():
    jumps = stochastic.Subordinator([0.03, 0.3], [4.0, 0.5])
    small, large = np.arange(60)[:, None], np.arange(20)
    chance = stats.poisson.pmf(small, 8) * stats.poisson.pmf(large, 1)
    left = np.exp(-0.2 * 2) * 0.97**small * 0.7**large
    for p, tolerance in ((3, 1e-9), (2.5, 1e-4)):
        fish = stochastic.IndividualGrowth(100.0, alpha=0.2, p=p, environment=jumps)
        exact = 100 * np.sum(chance * (1 - left) ** p)
        assert fish.mean(2.0) == pytest.approx(exact, rel=tolerance)
    paths = np.asarray(stochastic.sample_paths(fish, [0.5, 2.0], key=0, paths=PATHS))
    assert_mean(paths[:, 1], exact)
    assert_mean(paths[:, 1] ** 2, 1e4 * np.sum(chance * (1 - left) ** 5))


@pytest.mark.parametrize("law", [d.Weibull(3, 100), d.Frechet(4, 100), d.TruncatedGumbel(100, 15)])
def test_the_tabulated_asymptote_is_within_a_part_in_ten_thousand(law):
    known = np.array([0.05, 0.5, 0.95, 1])
    xi = np.sqrt(known)[:, None] * np.linspace(-5, 5, 41)

    @jax.jit
    def misses(known, xi):
        from_table = jax.vmap(log_mean_from, (0, None, 0, 0))(tabulate(law, known), law, known, xi)
        return from_table - log_mean(law, known[:, None], xi)

    assert np.abs(misses(known, xi)).max() < 1e-4


def test_the_solution_given_the_final_weight_has_its_own_noise():
    noise = Brownian(0.1, negative="signed")
    model = IndividualGrowth(LOGNORMAL, alpha=0.4, reveal=0.8, environment=noise)
    ages, paths, target = np.array([0.5, 2.0, 5.0]), 20_000, 1.2
    options = {"key": 0, "paths": paths, "final": 100 * np.exp(0.3 * target)}
    found = stochastic.solution(model, ages, **options)
    np.testing.assert_allclose(found.weight, stochastic.sample_paths(model, ages, **options))
    phi = np.sqrt(0.8) * np.exp(-0.4 * ages)
    np.testing.assert_allclose(found.z, 0.3 * phi * found.weight)
    exponent = -(0.4 + 0.1**2 / 2) * ages + 0.1 * np.cumsum(found.increments_environment, axis=1)
    np.testing.assert_allclose(found.exponential, np.exp(exponent))
    # B and ξ at each age are jointly normal with ξ(∞), and are conditioned on that.
    with_b, known = 2 * (np.sqrt(0.8) - phi) / 0.8, 1 - np.exp(-0.8 * ages)
    b = np.cumsum(found.increments, axis=1) - target * with_b
    products = b, b**2 - (ages - with_b**2), b * (found.xi - target * known) - with_b * (1 - known)
    for sample in products:
        assert (np.abs(sample.mean(axis=0)) < 4 * sample.std(axis=0) / np.sqrt(paths)).all()
