"""A researcher's own curves, laws and cohorts, typed as a book prints them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from numpy.testing import assert_allclose
from scipy import integrate, optimize, sparse, special, stats

from ayujax import InputError, fitting, growth, harvest, spectrum
from ayujax import distributions as d
from ayujax.spectrum import JacobiSpectrum, LogisticShare, SizeSpectrum, worst_case
from tests.models.tools import THOROUGH, both_precisions, precision, quick_jit, quick_programs  # noqa: F401

slow = pytest.mark.skipif(
    not THOROUGH, reason="It takes long to compile: set AYUJAX_TEST_THOROUGH."
)
GAMMA = d.Gamma(8, 10)
SHARE = LogisticShare(0.1, 0.03)


def curve_of(formula, r=0.04, **attributes):
    class Curve(growth.GrowthCurve):
        r: float

        def __call__(self, t):
            return formula(self.r, t)

    return type("Curve", (Curve,), attributes)(r)


def from_a_book(r, t):
    return 0.2 * jnp.exp(r * t) / (0.8 + 0.2 * jnp.exp(r * t))


def seasonal(r, t):
    return (0.9 + 0.1 * jnp.sin(2 * jnp.pi * t / 365)) / (1 + 4 * jnp.exp(-r * t))


@both_precisions
def test_a_logistic_that_overflows_in_old_age(x64):
    def mean(r):
        return SizeSpectrum(GAMMA, curve_of(from_a_book, r)).mean(120.0)

    r = np.append([0.02, 0.03, 0.04], np.geomspace(1e-3, 0.06, 40))
    with precision(x64):
        found, slope = quick_jit(jax.vmap(jax.value_and_grad(mean)))(r)
    share = 1 / (1 + 4 * np.exp(-120 * r))
    assert_allclose(found, 80 * share, rtol=1e-12 if x64 else 2e-6)
    assert_allclose(slope, 80 * 120 * share * (1 - share), rtol=1e-9 if x64 else 1e-3)
    assert_allclose([*found[:2], slope[2]], [58.7, 72.1, 296.2], atol=0.05)


@both_precisions
def test_an_asymptote_is_found_where_a_curve_has_settled_and_nowhere_else(x64):
    cases = [
        (lambda r, t: 3 * jnp.exp(r * t) / jnp.sqrt(9 + jnp.exp(2 * r * t)), 3),
        (lambda r, t: (jnp.exp(r * t) - 0.9) ** 3 / jnp.exp(3 * r * t), 1),
        (lambda r, t: 2 * (r * t) ** 5 / (1 + (r * t) ** 5), 2),
        (lambda r, t: 5 - (1 + r * t) ** -0.3, 5),
        (lambda r, t: (1 - jnp.exp(-r * (t - 9))) ** 2.9, 1),  # which is NaN before birth
        (lambda r, t: jnp.tanh(r * t) + jnp.tanh(r * (t - 3000)) + 1, 3),  # after a plateau
        (lambda r, t: r * t * jnp.exp(-r * t), 0),
        (lambda r, t: r * t, np.inf),
        (lambda r, t: jnp.log1p(r * t), np.inf),
        (lambda r, t: jnp.exp(r * t), np.inf),
        (seasonal, np.nan),
        (lambda r, t: 1 + 0.1 * jnp.sin(2 * jnp.pi * (t % 1)), np.nan),
        (lambda r, t: jnp.tanh(r * t) - 0.001 * jnp.maximum(t - 150, 0), np.nan),
    ]
    with precision(x64):
        found = quick_jit(lambda r: [curve_of(formula, r).asymptote for formula, _ in cases])(0.04)
    assert_allclose(found, [limit for _, limit in cases], rtol=1e-4 if x64 else 2e-4)


@pytest.mark.parametrize(
    "formula",
    [
        seasonal,
        lambda r, t: r * t,
        lambda r, t: from_a_book(r, t) * jnp.exp(-0.01 * jnp.maximum(t - 150, 0)),
    ],
)
def test_a_curve_with_no_asymptote_must_state_its_own(formula, float32):
    cohort = SizeSpectrum(GAMMA, curve_of(formula))
    for use in (lambda: cohort.mean(120.0), lambda: harvest.Fishery(cohort)):
        with pytest.raises(InputError, match="an `asymptote` of its own"):
            use()
    found = quick_jit(lambda c: (c.mean(120.0), c.std(120.0), c.weight(120.0).cdf(50.0)))(cohort)
    assert not np.isfinite(found).any()
    stated = SizeSpectrum(GAMMA, curve_of(formula, asymptote=1.0))
    assert stated.mean(120.0) == pytest.approx(80 * formula(0.04, 120.0), rel=1e-5)


class Gompertz(growth.GrowthCurve):
    asymptote: float
    k: float
    t0: float

    def __call__(self, t):
        return self.asymptote * jnp.exp(-jnp.exp(-self.k * (t - self.t0)))


class LogLogistic(d.Distribution):
    median: float
    shape: float

    def log_density(self, x):
        y = x / self.median
        return jnp.log(self.shape / self.median * y ** (self.shape - 1) / (1 + y**self.shape) ** 2)

    def quantile(self, p):
        return self.median * (p / (1 - p)) ** (1 / self.shape)


class Uniform(d.Distribution):
    low: float
    high: float

    def log_density(self, x):
        return -jnp.log(self.high - self.low) + 0 * x

    def quantile(self, p):
        return self.low + p * (self.high - self.low)


class PositiveNormal(d.Distribution):
    mu: float
    sd: float

    def log_density(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.mu, self.sd) - jnp.log(ndtr(self.mu / self.sd))

    def quantile(self, p):
        return self.mu - self.sd * ndtri((1 - p) * ndtr(self.mu / self.sd))


OWN_LAWS = {
    "power tail": (LogLogistic, (70.0, 3.5), lambda m, c: stats.fisk(c, scale=m)),
    "bounded": (Uniform, (40.0, 100.0), lambda a, b: stats.uniform(a, b - a)),
    "light": (PositiveNormal, (60.0, 30.0), lambda m, s: stats.truncnorm(-m / s, np.inf, m, s)),
}


@pytest.mark.parametrize(
    ("name", "x64"),
    [
        ("power tail", False),
        ("bounded", False),
        pytest.param("power tail", True, marks=slow),
        pytest.param("light", False, marks=slow),
    ],
)
def test_a_law_needs_only_a_log_density_and_a_quantile(name, x64):
    kind, parameters, scipy_law = OWN_LAWS[name]
    x = np.array([45.0, 70, 95])

    def measure(parameters):
        law = kind(*parameters)
        moments = jnp.stack([law.mean, law.std**2, law.skewness + 1])
        return jnp.concatenate([moments, law.cdf(x), law.share_above(x), law.density(x)])

    def oracle(parameters):
        law = scipy_law(*parameters)
        return np.hstack([np.add(law.stats("mvs"), [0, 0, 1]), law.cdf(x), law.sf(x), law.pdf(x)])

    at, change = np.array(parameters), np.array(parameters) * [1, -0.3]
    with precision(x64):
        found, slopes = quick_jit(lambda at, v: jax.jvp(measure, (at,), (v,)))(at, change)
    assert_allclose(found, oracle(at), rtol=1e-7 if x64 else 2e-4)
    differences = (oracle(at + 1e-6 * change) - oracle(at - 1e-6 * change)) / 2e-6
    assert_allclose(slopes / found, differences / found, atol=1e-5 if x64 else 3e-3)


def test_moments_that_a_users_law_lacks_are_infinite(float32):
    def moments(shape):
        law = LogLogistic(70.0, shape)
        return jnp.stack([law.mean, law.std, law.skewness])

    found = quick_jit(jax.vmap(moments))(np.array([0.8, 1, 2, 3, 3.05]))
    assert np.isinf(found).sum(axis=1).tolist() == [3, 3, 2, 1, 0]
    assert found[-1, 2] == pytest.approx(stats.fisk(3.05).stats("s"), rel=5e-3)


def tilted_mean(law, sign, epsilon):
    """The bound by the dual problem, inf over θ of (ε + ln E[exp(±θK)])/θ, on a fine grid."""
    x = np.linspace(law.support()[0], min(law.support()[1], 4000), 400_001)[1:]
    log_mass = special.log_softmax(law.logpdf(x) + np.log(np.append(np.ones(len(x) - 1), 0.5)))

    def dual(log_theta):
        theta = np.exp(log_theta)
        return (epsilon + special.logsumexp(log_mass + sign * theta * x)) / theta

    return sign * optimize.minimize_scalar(dual, bounds=(-9, 0), method="bounded").fun


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (d.Weibull(3, 100), stats.weibull_min(3, scale=100)),
        (
            d.TruncatedGumbel(80, 15),
            stats.truncate(stats.make_distribution(stats.gumbel_r)() * 15 + 80, 0),
        ),
        (Uniform(40.0, 100.0), stats.uniform(40, 60)),
    ],
)
def test_bounds_exist_wherever_they_are_finite(law, reference, float32):
    budgets = np.array([1e-4, 0.1, 2])
    for side, sign in (("lower", -1), ("upper", 1)):
        found = worst_case(SizeSpectrum(law, SHARE), side, epsilon=budgets)
        expected = [tilted_mean(reference, sign, budget) for budget in budgets]
        assert_allclose(found.factor * law.mean, expected, rtol=1e-4)


def test_the_distorted_cohort_attains_its_bound(float32):
    cohort = SizeSpectrum(d.Weibull(3, 100), SHARE)
    lower, upper = (worst_case(cohort, side, epsilon=0.1) for side in ("lower", "upper"))
    assert_allclose([lower.mean(1e4), upper.mean(1e4)], [75.0, 104.0], atol=0.05)
    assert upper.spectrum.mean(100.0) == pytest.approx(upper.mean(100.0), rel=1e-5)
    assert worst_case(cohort, "upper", eta=upper.eta).epsilon == pytest.approx(0.1, rel=1e-4)
    assert worst_case(SizeSpectrum(d.Constant(5), SHARE), "upper", epsilon=1).factor == 1


def test_an_upper_bound_is_infinite_just_where_the_tail_is_too_heavy(float32):
    heavy = worst_case(SizeSpectrum(LogLogistic(70.0, 6.0), SHARE), "upper", epsilon=0.1)
    assert heavy.mean(100.0) == np.inf
    assert "heavier than exponential" in heavy.reason
    cohort = SizeSpectrum(d.TruncatedGumbel(80, 15), SHARE)
    found = worst_case(cohort, "upper", eta=[14.0, 16.0])
    assert "eta must exceed 15" in found.reason
    assert found.factor[0] == np.inf  # and the tilted mean is 80 − 15·ψ(1 − 15/16)
    assert found.factor[1] * cohort.asymptote.mean == pytest.approx(
        80 - 15 * special.digamma(1 / 16), rel=1e-4
    )


def jacobi_lengths(start, drift, sigma, t, cells=1500):
    """The law of L, from a birth-and-death chain with the diffusion's drift and variance."""
    x = np.linspace(0, 1, cells + 1)
    push, noise = drift * (1 - x) * cells, sigma**2 * x * (1 - x) * cells**2
    down = np.maximum(noise - push, 0) / 2
    generator = sparse.diags([(down + push)[:-1], -2 * down - push, down[1:]], [-1, 0, 1])
    solved = integrate.solve_ivp(
        lambda _, p: generator @ p, (0, t), 1.0 * np.isclose(x, start), "Radau", [t],
        jac=generator.tocsc(), rtol=1e-6, atol=1e-10,
    )  # fmt: skip
    return x[1:], solved.y[1:, 0]


def test_the_jacobi_law_of_weight(float32):
    cases = np.array([[0.01, 90], [0.03, 180], [0.1, 20], [0.1, 90], [0.1, 1000], [0.1, 3000]])
    p = np.array([0.02, 0.3, 0.5, 0.9, 0.995])

    def measure(sigma, t):
        cohort = JacobiSpectrum(d.LogNormal(90.0, 0.3), f0=0.2**3, r=0.036, sigma=sigma)
        law = cohort.weight(t)
        x = law.quantile(p)
        return x, law.density(x), law.mean / cohort.mean(t), law.std / cohort.std(t)

    x, density, *ratios = quick_jit(jax.vmap(measure))(*cases.T)
    assert_allclose(ratios, 1, rtol=1e-4)
    for case, x_, density_ in zip(cases, x, density, strict=True):
        lengths, chances = jacobi_lengths(0.2, 0.012, *case)
        law = stats.lognorm(0.3, scale=90 * lengths[:, None] ** 3)
        assert_allclose(chances @ law.cdf(x_), p, atol=2e-3)
        assert_allclose(chances @ law.pdf(x_[1:]), density_[1:], rtol=0.03)
        assert_allclose(chances @ law.pdf(x_[:1]), density_[:1], rtol=0.1)  # as the docs say


def test_the_jacobi_law_without_noise_and_its_draws(float32):
    t = np.array([0.0, 90])
    calm = JacobiSpectrum(GAMMA, f0=0.008, r=0.036, sigma=0.0).weight(t)
    share = (1 - 0.8 * np.exp(-0.012 * t)) ** 3
    assert_allclose(calm.cdf(70 * share), stats.gamma(8, scale=10).cdf(70), rtol=1e-5)
    noisy = JacobiSpectrum(d.LogNormal(90.0, 0.3), f0=0.008, r=0.036, sigma=0.05).weight(t)
    draws = noisy.sample(key=0, paths=3000)
    assert stats.kstest(noisy.cdf(draws)[:, 1], "uniform").pvalue > 1e-3


def test_a_cohort_needs_only_its_mean(float32):
    class Own(spectrum.Cohort):
        def mean(self, t):
            return self.asymptote.mean * SHARE(t)

    own, same = Own(d.LogNormal(60, 0.3)), SizeSpectrum(d.LogNormal(60, 0.3), SHARE)
    assert own.cv(90.0) == pytest.approx(np.sqrt(np.expm1(0.09)))
    values = [
        harvest.solve(
            harvest.Fishery(cohort, end=65.0, stock=210.0, dt=0.4, levels=7),
            eta=0.6,
            utility=harvest.ExponentialUtility(-1e-3, nodes=5),
        ).opening
        for cohort in (own, same)
    ]
    assert_allclose(*values, rtol=1e-4)
    with pytest.raises(InputError, match="must define mean"):
        spectrum.Cohort(GAMMA)


def test_a_law_goes_into_numpyro(float32):
    import numpyro
    from numpyro.infer import Predictive
    from numpyro.infer.util import log_density

    day, weights = np.array([30.0, 90, 150]), np.array([14.0, 40, 95])
    shares = np.asarray(SHARE(day), float)

    def model(seen=None):
        median = numpyro.sample("median", GAMMA.to_numpyro())
        cohort = SizeSpectrum(LogLogistic(median, 6.0), SHARE)
        with numpyro.plate("fish", 3):
            numpyro.sample("weight", cohort.weight(day).to_numpyro(), obs=seen)

    def oracle(median):
        fish = stats.fisk(6, scale=median * shares).logpdf(weights)
        return stats.gamma(8, scale=10).logpdf(median) + fish.sum()

    joint = jax.value_and_grad(lambda m: log_density(model, (weights,), {}, {"median": m})[0])
    slope = (oracle(70.001) - oracle(69.999)) / 0.002
    assert_allclose(quick_jit(joint)(70.0), [oracle(70), slope], rtol=1e-4)
    draws = quick_jit(lambda key: Predictive(model, num_samples=1000)(key))(jax.random.key(0))
    ratios = draws["weight"] / draws["median"][:, None] / shares
    assert stats.kstest(ratios.ravel(), stats.fisk(6).cdf).pvalue > 1e-3


DAY = np.arange(10.0, 181, 12).repeat(20)


def gompertz(k, t0, t=DAY):
    return np.exp(-np.exp(-k * (t - t0)))


def maximum(log_likelihood, start):
    """The optimum by SciPy, in the logarithms of the parameters."""
    found = optimize.minimize(
        lambda x: -log_likelihood(*np.exp(x)).sum(),
        np.log(start),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10, "maxfev": 9000},
    )
    return np.exp(found.x), -found.fun


def test_a_fit_of_a_users_curve_estimates_its_scale():
    mass = np.random.default_rng(0).gamma(8, 10, DAY.size) * gompertz(0.03, 40)
    fit = spectrum.fit(DAY, mass, curve=Gompertz(100.0, 0.02, 30.0))
    best, most = maximum(
        lambda a, top, k, t0: stats.gamma(a, scale=top / a * gompertz(k, t0)).logpdf(mass),
        [8, 80, 0.03, 40],
    )
    assert fit.status == "ok"
    assert fit.statistics["log_likelihood"] == pytest.approx(most, abs=1e-6)
    assert_allclose([fit.parameters[n] for n in ("alpha", "asymptote", "k", "t0")], best, rtol=1e-4)
    assert fit.model.mean(90.0) == pytest.approx(best[1] * gompertz(*best[2:], 90), rel=1e-4)


@pytest.mark.parametrize("most", [1, pytest.param(6, marks=slow)])
def test_a_fit_of_a_users_curve_and_law(most):
    rng = np.random.default_rng(1)
    count = np.where(np.arange(DAY.size) % 20, 1, most)
    mass = np.array([stats.fisk(6, scale=70).rvs(n, random_state=rng).sum() for n in count])
    mass *= gompertz(0.03, 40)

    def log_likelihood(median, shape, k, t0):
        law = stats.fisk(shape, scale=median * gompertz(k, t0))
        a = count / (law.var()[0] / law.mean()[0] ** 2)
        totals = stats.gamma(a, scale=law.mean() / a).logpdf(mass / count)
        return np.where(count > 1, totals, law.logpdf(mass))

    own = {"curve": Gompertz(100.0, 0.02, 30.0), "spectrum": LogLogistic(50.0, 4.0)}
    fit = spectrum.fit(DAY, mass, count=count, **own)
    best, highest = maximum(log_likelihood, [70, 6, 0.03, 40])
    assert fit.status == "ok"
    assert fit.statistics["log_likelihood"] == pytest.approx(highest, abs=1e-5)
    assert_allclose([fit.parameters[n] for n in ("median", "shape", "k", "t0")], best, rtol=1e-4)
    assert fit.standard_errors["curve.asymptote"] == 0
    assert isinstance(fit.model.asymptote, LogLogistic)
    assert stats.kstest(fitting.residuals(fit), "norm").pvalue > 1e-3


@slow
def test_a_putter_cohort_holds_the_papers_curves():
    mass = np.random.default_rng(2).gamma(8, 10, DAY.size) * gompertz(0.03, 40)
    putter, *nested = spectrum.compare(
        DAY, mass, curves=["putter", "logistic", "von-bertalanffy"], spectra=["gamma"]
    )
    found = putter.statistics["log_likelihood"]
    assert found > max(fit.statistics["log_likelihood"] for fit in nested)
    a, b, p, q, m0 = (putter.parameters[name] for name in ("a", "b", "p", "q", "m0"))
    means = integrate.solve_ivp(
        lambda _, m: m**a * (p - q * np.log(m)) if a == b else p * m**a - q * m**b,
        (10, 178), [m0], t_eval=np.unique(DAY), rtol=1e-9,
    ).y[0].repeat(20)  # fmt: skip
    alpha = putter.parameters["alpha"]
    assert stats.gamma(alpha, scale=means / alpha).logpdf(mass).sum() == pytest.approx(
        found, abs=1e-3
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"curve": Gompertz}, "instance of a GrowthCurve"),
        ({"curve": curve_of(seasonal)}, "an `asymptote` of its own"),
        ({"curve": "putter", "method": "moments"}, "papers' curves"),
        ({"spectrum": "weibull", "day_effect": True}, "need a gamma"),
    ],
)
def test_parts_that_cannot_be_fitted_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        spectrum.fit(DAY, 1 + DAY, **options)
