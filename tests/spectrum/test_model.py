import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special, stats

from ayujax import InputError, growth, published
from ayujax.distributions import Gamma, InverseGamma, LogNormal
from ayujax.spectrum import (
    BertalanffyShare,
    JacobiSpectrum,
    LogisticShare,
    SizeSpectrum,
    worst_case,
)

CURVE = LogisticShare(0.1, 0.03)
GAMMA = SizeSpectrum(Gamma(6.18, 16.3), CURVE)
YEARS = (2017, 2018, 2019, 2023, 2024)


@pytest.mark.parametrize(
    ("curve", "slope"),
    [
        (BertalanffyShare(0.02, 0.04), lambda t, f: 0.04 * f ** (2 / 3) * (1 - f ** (1 / 3))),
        (LogisticShare(0.02, 0.04), lambda t, f: 0.04 * f * (1 - f)),
        (LogisticShare(0.02, 0.01, 6e-4), lambda t, f: (0.01 + 6e-4 * t) * f * (1 - f)),
    ],
)
def test_shares_solve_their_equations(curve, slope):
    t = np.linspace(0, 180, 1801)
    f = integrate.solve_ivp(slope, (0, 180), [0.02], "DOP853", t, rtol=1e-12, atol=1e-14).y[0]
    np.testing.assert_allclose(curve(t), f, rtol=1e-8)
    np.testing.assert_allclose(curve.age_at(f), t, atol=1e-4)
    assert curve.inflection.age == pytest.approx(t[slope(t, f).argmax()], abs=0.1)


def test_weights_and_lengths_for_any_bounded_curve():
    curve = growth.Putter.preset("west", p=3, q=1.1, m0=2)
    cohort, share = SizeSpectrum(Gamma(6, 10), curve), float(curve(3.0)) / (3 / 1.1) ** 4
    law = stats.gamma(6, scale=10 * share)
    found = cohort.weight(3.0)
    np.testing.assert_allclose(
        [found.density(9.0), found.share_above(9.0)], [law.pdf(9), law.sf(9)]
    )
    np.testing.assert_allclose(
        [cohort.mean(3.0), cohort.std(3.0) ** 2, cohort.skewness(3.0)], law.stats("mvs")
    )
    assert cohort.eggs(3.0) == pytest.approx(800 * law.mean())
    length = cohort.length(3.0, published.model("hii-length-weight"))
    lengths = stats.gengamma(6, 3.19, scale=(10 * share / 0.0054) ** (1 / 3.19))
    np.testing.assert_allclose(
        [length.mean, length.std**2, length.skewness], lengths.stats("mvs"), 1e-6
    )
    np.testing.assert_allclose(
        [length.density(12.0), length.quantile(0.3)], [lengths.pdf(12), lengths.ppf(0.3)]
    )
    assert cohort.sample_paths(np.array([1.0, 3]), key=0, paths=5).shape == (5, 2)
    with pytest.raises(InputError, match="finite asymptote"):
        SizeSpectrum(Gamma(6, 10), growth.Putter.preset("linear", p=1, m0=1))


def test_gradients_are_finite_where_the_cohort_has_not_started(float32):
    def everything(cohort):
        law = cohort.weight(np.array([0.0, 30]))
        return (law.mean + law.std + law.density(5.0) + law.quantile(0.5) + law.cdf(5.0)).sum()

    gradient = jax.jit(jax.grad(everything))(SizeSpectrum(Gamma(6, 10), BertalanffyShare(0, 0.04)))
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_gamma_bounds_and_the_corrected_table_7():
    bounds = [
        6.18 * 16.3 * worst_case(GAMMA, side, epsilon=0.1).factor for side in ("lower", "upper")
    ]
    np.testing.assert_allclose(bounds, [83.68237, 119.95818], atol=1e-5)
    upper = worst_case(published.model("hii-2017-von-bertalanffy"), "upper", delta=0.2)
    assert upper.epsilon == pytest.approx(0.1497, abs=5e-5)
    assert upper.penalised == pytest.approx(upper.eta * 8.47 * -np.log1p(-52.8 / upper.eta))
    assert upper.spectrum.mean(50.0) == pytest.approx(upper.mean(50.0))


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_gamma_bounds_are_accurate_from_tiny_to_huge_budgets(side):
    budgets = np.array([1e-12, 1e-6, 1, 100])
    found = worst_case(GAMMA, side, epsilon=budgets)
    with mpmath.workdps(50):
        branch = 0 if side == "lower" else -1
        factors = [
            -mpmath.lambertw(-mpmath.exp(-1 - mpmath.mpf(e) / 6.18), branch).real for e in budgets
        ]
        np.testing.assert_allclose(found.delta, [float(abs(c - 1)) for c in factors], rtol=1e-12)
        np.testing.assert_allclose(found.factor, [float(c) for c in factors], rtol=1e-12)
    for name in ("eta", "delta"):
        again = worst_case(GAMMA, side, **{name: getattr(found, name)})
        np.testing.assert_allclose(again.epsilon, budgets, rtol=1e-8)


@pytest.mark.parametrize("alpha", [1.5, 8.18])
def test_the_inverse_gamma_lower_bound_is_the_generalised_inverse_gaussian(alpha):
    cohort, budgets = (
        SizeSpectrum(InverseGamma(alpha, 724.0), CURVE),
        np.array([1e-12, 1e-3, 1, 100]),
    )
    found = worst_case(cohort, "lower", epsilon=budgets)
    with mpmath.workdps(60):
        for epsilon, eta, delta in zip(
            budgets, found.eta.tolist(), found.delta.tolist(), strict=True
        ):
            w, a = 2 * mpmath.sqrt(724 / mpmath.mpf(eta)), mpmath.mpf(alpha)
            mean = eta * w / 2 * mpmath.besselk(a - 1, w) / mpmath.besselk(a, w)
            total = 2 * (w / 2) ** a * mpmath.besselk(a, w) / mpmath.gamma(a)
            assert float(-mean / eta - mpmath.log(total)) == pytest.approx(epsilon, rel=1e-6, abs=0)
            assert float(1 - mean * (a - 1) / 724) == pytest.approx(delta, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("law", "reference", "side"),
    [
        (Gamma(6.18, 16.3), stats.gamma(6.18, scale=16.3), "upper"),
        (Gamma(6.18, 16.3), stats.gamma(6.18, scale=16.3), "lower"),
        (LogNormal(90.0, 0.4), stats.lognorm(0.4, scale=90), "lower"),
    ],
)
def test_bounds_against_brute_force_over_a_discretised_density(law, reference, side):
    x = np.geomspace(*reference.ppf([1e-7, 1 - 1e-8]), 50)
    p = special.softmax(reference.logpdf(x) + np.log(x))
    sign = 1 if side == "lower" else -1
    best = optimize.minimize(
        lambda root: sign * root**2 @ x / 100,
        np.sqrt(p),
        method="SLSQP",
        constraints=[
            {"type": "eq", "fun": lambda root: root @ root - 1},
            {"type": "ineq", "fun": lambda root: 0.1 - special.rel_entr(root**2, p).sum()},
        ],
        options={"maxiter": 1000, "ftol": 1e-12},
    )
    found = worst_case(SizeSpectrum(law, CURVE), side, epsilon=0.1)
    assert found.factor * law.mean == pytest.approx(best.x**2 @ x, rel=1e-4)


def test_an_infinite_upper_bound_gives_its_reason():
    heavy = worst_case(SizeSpectrum(InverseGamma(8, 700), CURVE), "upper", epsilon=1e-9)
    averse = worst_case(GAMMA, "upper", eta=16.3)
    assert heavy.mean(10.0) == averse.mean(10.0) == np.inf
    assert "heavier than exponential" in heavy.reason
    assert worst_case(GAMMA, "upper", eta=17.0).reason is None
    with pytest.raises(InputError, match="eta must exceed"):
        _ = averse.spectrum


def noisy(sigma):
    return JacobiSpectrum(Gamma(6.18, 16.7), f0=0.2**3, r=3 * 0.0117, sigma=sigma)


def test_jacobi_moments_are_equations_41_to_43_and_the_matrix_exponential():
    u, r, s, t = 0.2, 0.0117, 0.1**2, np.array([0, 20.0, 90, 400])
    e1, e2, e3 = (np.exp(-rate * t) for rate in (r, 2 * r + s, 3 * r + 3 * s))
    second = u**2 * e2 + 1 - e2 - (2 * r + s) / (r + s) * (1 - u) * (e1 - e2)
    third = u**3 * e3 + 1 - e3 + (u**2 - 1) * 3 * (r + s) / (r + 2 * s) * (e2 - e3)
    third -= 3 * (2 * r + s) * (1 - u) * ((e1 - e3) / (2 * r + 3 * s) - (e2 - e3) / (r + 2 * s))
    found = noisy(0.1).length_moments(t, 9)
    np.testing.assert_allclose(found[:3], [1 - (1 - u) * e1, second, third], rtol=1e-8)
    rates = np.arange(10) * r + np.arange(10) * np.arange(-1, 9) * s / 2
    exact = linalg.expm(90 * (np.diag(rates[1:], -1) - np.diag(rates))) @ u ** np.arange(10)
    np.testing.assert_allclose(found[:, 2], exact[1:], rtol=1e-8)
    assert noisy(0.1).mean(t)[2] == pytest.approx(52.2, rel=0.01)  # Table A6 meets the 2023 survey
    calm = SizeSpectrum(Gamma(6.18, 16.7), BertalanffyShare(0.2**3, 3 * 0.0117))
    for name in ("mean", "std", "skewness"):
        np.testing.assert_allclose(getattr(noisy(0), name)(t), getattr(calm, name)(t), rtol=1e-6)


@pytest.mark.parametrize(("sigma", "substeps"), [(0.03, 16), (0.6, 16), (0.6, 1)])
def test_jacobi_paths_stay_in_the_unit_interval_without_bias(sigma, substeps):
    t, model = np.array([30.0, 90, 180]), noisy(sigma)
    L = np.asarray(model.sample_lengths(t, key=0, paths=40_000, substeps=substeps))
    assert L.min() >= 0
    assert L.max() <= 1
    for power, exact in zip(
        (1, 2, 3)[: 2 + (substeps > 1)], model.length_moments(t, 9), strict=False
    ):
        assert (np.abs((L**power).mean(axis=0) - exact) < 4 * (L**power).std(axis=0) / 200).all()


def test_jacobi_weights_and_their_gradient():
    t = np.array([30.0, 90, 180])

    def sample(sigma):
        return noisy(sigma).sample_paths(t, key=1, paths=40_000, substeps=16)

    options = {"xla_backend_optimization_level": 1}  # which so many draws repay
    weights, change = jax.jit(lambda s: jax.jvp(sample, (s,), (1.0,)), compiler_options=options)(
        0.05
    )
    mean, slope = jax.jvp(lambda s: noisy(s).mean(t), (0.05,), (1.0,))
    squares = (weights - mean) ** 2
    for drawn, exact in ((weights, mean), (change, slope), (squares, noisy(0.05).std(t) ** 2)):
        assert (np.abs(drawn.mean(axis=0) - exact) < 4 * drawn.std(axis=0) / 200).all()


def test_published_sets_give_the_papers_derived_numbers():
    october = [float(published.model(f"hii-{year}").mean(183.0)) for year in (*YEARS, 2025)]
    np.testing.assert_allclose(october, [98.3, 90.3, 101.7, 77.8, 66.9, 57.1], atol=0.35)
    table_6 = [(0.69, 1.56), (0.65, 1.44), (0.65, 1.44), (0.81, 1.92), (0.63, 1.40)]
    for year, skewness in zip(YEARS, table_6, strict=True):
        survey = published.survey(year)
        gamma, inverse = (
            published.model(f"hii-{year}-{name}") for name in ("von-bertalanffy", "inverse-gamma")
        )
        np.testing.assert_allclose(
            [gamma.skewness(90.0), inverse.skewness(90.0)], skewness, atol=0.006
        )
        alpha = (survey.mean / survey.std) ** 2  # Table 5 follows from the survey by (36)
        assert inverse.asymptote.alpha == pytest.approx(2 + alpha, rel=0.005)
        assert inverse.asymptote.beta == pytest.approx(
            survey.mean * (1 + alpha) / gamma.share(survey.day), rel=0.015
        )
    for name in published.names(SizeSpectrum):
        if len(name) > len("hii-2025"):
            survey = published.survey(int(name[4:8]))
            assert published.model(name).mean(survey.day) == pytest.approx(
                survey.mean, rel=0.015
            ), name
    assert "not identified" in published.citation("hii-2024")
