"""Each model over its whole valid range, against calculations that share nothing with it."""

import functools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from ayujax import distributions as d
from ayujax.growth import Putter
from ayujax.migration import CIRBridge, CIRProcess, OneSidedClock, TwoSidedClock
from ayujax.spectrum import JacobiSpectrum, LogisticShare, SizeSpectrum, worst_case
from ayujax.stochastic import Brownian, CompoundPoisson, GammaProcess, IndividualGrowth
from tests.models.tools import both_precisions, exact_in_float32, for_each, log_uniform

mp = mpmath.mp.clone()
mp.dps = 60


def summary(first, second, third):
    """Mean, CV and skewness from raw moments in high precision."""
    variance = second - first**2
    skewed = third - 3 * first * variance - first**3
    return float(first), float(mp.sqrt(variance) / first), float(skewed / variance**1.5)


# For each law: the range of its shape, SciPy's law, and E[Xⁿ] for a unit scale.
LAWS = {
    d.Gamma: ((0.05, 1e5), stats.gamma, lambda a, n: mp.rf(a, n)),
    d.InverseGamma: ((3.1, 1e5), stats.invgamma, lambda a, n: mp.rf(a, -n)),
    d.Weibull: ((0.3, 1e3), stats.weibull_min, lambda a, n: mp.gamma(1 + n / a)),
    d.Frechet: ((3.1, 1e3), stats.invweibull, lambda a, n: mp.gamma(1 - n / a)),
    d.LogNormal: ((1e-3, 2), stats.lognorm, lambda s, n: mp.exp((n * s) ** 2 / 2)),
}


@both_precisions
@pytest.mark.parametrize("family", LAWS)
def test_laws(family, x64):
    shapes, scipy_law, moment = LAWS[family]
    rng = np.random.default_rng(0)
    shape, scale = log_uniform(rng, *shapes, 60), log_uniform(rng, 1e-3, 1e5, 60)
    p = exact_in_float32(special.ndtr(rng.uniform(-2 if family is d.Gamma else -5, 5, 60)))
    reference = scipy_law(shape, scale=scale)
    x = exact_in_float32(reference.ppf(p))

    def measure(shape, scale, p, x):
        law = family(scale, shape) if family is d.LogNormal else family(shape, scale)
        tails = law.cdf(x), law.share_above(x), law.density(x)
        return law.quantile(p), tails, (law.mean, law.cv, law.skewness)

    quantile, tails, moments = for_each(measure, shape, scale, p, x, x64=x64)
    assert_allclose(quantile, reference.ppf(p), rtol=1e-9 if x64 else 5e-5)
    # A narrow law magnifies the rounding of x/scale, by about z/CV.
    expected = reference.cdf(x), reference.sf(x), reference.pdf(x)
    assert_allclose(tails, expected, rtol=1e-9 if x64 else 1e-3)
    mean, cv, skewness = np.transpose(
        [summary(*(moment(mp.mpf(a), n) for n in (1, 2, 3))) for a in shape]
    )
    assert_allclose(moments[:2], [scale * mean, cv], rtol=1e-9 if x64 else 1e-4)
    assert_allclose(moments[2], skewness, rtol=1e-8 if x64 else 3e-4, atol=1e-10 if x64 else 3e-4)


def by_generator(source, clock, activity, sigma, lam, since, t, x):
    """The mgf from its Riccati equation, and the cumulants from theirs, by a stiff solver."""

    def riccati(s, y):
        return [clock(s) * y[0] - sigma**2 * activity(s) * y[0] ** 2 / 2, -source * y[0]]

    def cumulants(s, k):
        n = np.arange(1, 5)
        fed = np.append(source, (n * (n - 1) / 2 * activity(s))[1:] * k[:-1])
        return fed - n * clock(s) * k

    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-30, "first_step": 1e-9 * (t - since)}
    phi, psi = integrate.solve_ivp(riccati, (t, since), [lam, 0], **options).y[:, -1]
    start = [x * (activity is not clock), 0, 0, 0]  # a bridge starts from 0
    kappa = integrate.solve_ivp(cumulants, (0, t), start, **options).y[:, -1]
    return np.exp(phi * x + psi), *(kappa * sigma ** (2 * np.arange(4)))


@functools.cache
def diffusions(kind):
    rng = np.random.default_rng(1)
    horizon, sigma = log_uniform(rng, 0.1, 1000, 12), log_uniform(rng, 0.01, 5, 12)
    a = exact_in_float32(sigma**2 / horizon * log_uniform(rng, 0.01, 10, 12))
    speed = log_uniform(rng, 0.01, 100, 12)
    t = exact_in_float32(horizon * special.expit(rng.uniform(-6, 6, 12)))
    since, x = exact_in_float32([t * rng.uniform(0, 1, 12), sigma**2 * rng.uniform(0, 0.1, 12)])
    lam = exact_in_float32((1 - log_uniform(rng, 0.05, 100, 12)) * 2 / sigma**2)
    if kind == "classical":
        lam = exact_in_float32(lam / horizon)
    cases = np.transpose([a, sigma, speed, horizon, lam, since, t, x])

    def oracle(a, sigma, speed, horizon, *rest):
        clock = {
            "classical": lambda s: speed / horizon,
            "one-sided": lambda s: speed / (horizon - s),
            "two-sided": lambda s: 1 / (s + speed * horizon) + 1 / (horizon - s),
        }[kind]
        activity = np.ones_like if kind == "classical" else clock
        return by_generator(a, clock, activity, sigma, *rest)

    return cases, np.array([oracle(*case) for case in cases])


@both_precisions
@pytest.mark.parametrize("kind", ["classical", "one-sided", "two-sided"])
def test_diffusions(kind, x64):
    def measure(case):
        a, sigma, speed, horizon, lam, since, t, x = case
        if kind == "classical":
            process = CIRProcess(a=a, r=speed / horizon, sigma=sigma, x0=x, horizon=horizon)
        else:
            clock = OneSidedClock(speed) if kind == "one-sided" else TwoSidedClock(speed * horizon)
            process = CIRBridge(a=a, sigma=sigma, clock=clock, horizon=horizon)
        lams = jnp.stack([lam, 0, lam, lam, 1e9 * jnp.abs(lam)])
        mgf = process.mgf(lams, jnp.stack([t, t, since, horizon, t]), since=since, x=x)
        return mgf, process.cumulants(t), jnp.stack([process.mean(t), process.variance(t)])

    cases, expected = diffusions(kind)
    mgf, cumulants, first_two = for_each(measure, cases, x64=x64)
    rtol = 1e-7 if x64 else 2e-4
    assert_allclose(mgf[:, 0], expected[:, 0], rtol=rtol, atol=1e-30)
    assert_allclose(cumulants, expected[:, 1:], rtol=rtol)
    assert_allclose(first_two, expected[:, 1:3], rtol=rtol)
    assert (mgf[:, 1] == 1).all()
    assert_allclose(mgf[:, 2], np.exp(cases[:, 4] * cases[:, 7]), rtol=rtol, atol=1e-30)
    assert kind == "classical" or (mgf[:, 3] == 1).all()
    assert (mgf[:, 4] == np.inf).all()


@functools.cache
def curves():
    """Growing and shrinking, bounded or not, forwards and backwards, up to and past their ends."""
    rng = np.random.default_rng(2)
    a = exact_in_float32(rng.uniform(0, 3, 80) * (rng.random(80) < 0.9))
    b = exact_in_float32(a + log_uniform(rng, 1e-3, 4, 80) * (rng.random(80) < 0.8))
    rate = log_uniform(rng, 0.05, 10, 80) * rng.choice([1, 1, -1], 80)
    damping = log_uniform(rng, 0.01, 10, 80) * (rng.random(80) < 0.85)
    age = log_uniform(rng, 0.01, 30, 80) * rng.choice([1, 1, -1], 80)
    cases = np.transpose([a, b, rate, damping, age])

    def oracle(a, b, rate, damping, age):
        def balance(y):
            return rate - damping * y * special.exprel((b - a) * y)

        # For (t, ln m), in a time that slows wherever growth is fast or stiff.
        def field(_, state):
            y = state[1]
            pace = np.exp((1 - a) * y)
            slowing = pace + abs(balance(y)) + damping * np.exp((b - a) * y)
            return np.sign(age) * np.array([pace, balance(y)]) / slowing

        events = [
            lambda _, state: state[0] - age,
            lambda _, state: abs(state[1]) - 60,
            lambda _, state: abs(balance(state[1])) - 1e-11 * abs(rate),  # at the asymptote
        ]
        for event in events:
            event.terminal = True
        with np.errstate(all="ignore"):
            path = integrate.solve_ivp(
                field, (0, 1e6), [0, 0], "DOP853", events=events, rtol=1e-12, atol=1e-14
            )
        y = path.y[1, -1]
        stopped_early = len(path.t_events[2])
        return y, 0 if stopped_early else abs(age * np.exp((a - 1) * y) * balance(y))

    return cases, *np.transpose([oracle(*case) for case in cases])


@both_precisions
def test_putter(x64):
    def size(case):
        a, b, rate, damping, age = case
        return Putter(a=a, b=b, m0=1.0, rate0=rate, damping=damping)(age)

    cases, log_size, sensitivity = curves()
    found, alive = for_each(size, cases, x64=x64), np.abs(log_size) < 59.9
    assert min(alive.sum(), (log_size > 59.9).sum(), (log_size < -59.9).sum()) >= 3
    error = np.abs(np.log(found[alive]) - log_size[alive])
    assert (error < (1e-9 if x64 else 2e-5) * (1 + sensitivity[alive])).all()
    assert (found[log_size > 59.9] > np.exp(59)).all()
    assert (found[log_size < -59.9] < np.exp(-59)).all()


@functools.cache
def cohorts():
    rng = np.random.default_rng(3)
    f0 = log_uniform(rng, 1e-6, 0.99, 12) * (np.arange(12) > 1)
    r, sigma = log_uniform(rng, 1e-3, 1, 12), log_uniform(rng, 1e-4, 1, 12)
    t = exact_in_float32(log_uniform(rng, 0.01, 30, 12) / r)
    cases = np.transpose([f0, r, exact_in_float32(sigma * np.sqrt(r) * 3), t])

    def oracle(f0, r, sigma, t):
        generator = mp.zeros(10)
        for n in range(1, 10):
            generator[n, n - 1] = t * (n * r / 3 + n * (n - 1) * sigma**2 / 2)
            generator[n, n] = -generator[n, n - 1]
        raw = mp.expm(generator) * mp.matrix([mp.cbrt(f0) ** n for n in range(10)])
        weights = (raw[3 * n] * mp.rf(50, n) for n in (1, 2, 3))
        return *map(float, raw[1:]), *summary(raw[3], raw[6], raw[9]), *summary(*weights)

    return cases, np.array([oracle(*map(mp.mpf, case)) for case in cases])


@both_precisions
def test_jacobi(x64):
    def measure(case):
        f0, r, sigma, t = case
        found = []
        for law in (d.Constant(1.0), d.Gamma(50.0, 1.0)):
            cohort = JacobiSpectrum(law, f0=f0, r=r, sigma=sigma)
            found += [cohort.mean(t), cohort.cv(t), cohort.skewness(t)]
        return jnp.concatenate([cohort.length_moments(t, 9), jnp.stack(found)])

    cases, expected = cohorts()
    assert_allclose(for_each(measure, cases, x64=x64), expected, rtol=1e-8 if x64 else 2e-4)


def _under_noise(name, size, elapsed, function):
    """E[function(noise)], by SciPy's adaptive quadrature."""
    if name == "brownian":
        spread = size * np.sqrt(elapsed)
        z = np.linspace(-12, 12, 20_001)
        return integrate.simpson(function(spread * (spread / 2 + z)) * stats.norm.pdf(z), x=z)
    shapes, chances = np.array([2 * elapsed]), np.ones(1)
    if name == "poisson":
        shapes = np.arange(1, 60)
        chances = stats.poisson.pmf(shapes, 2 * elapsed)
    u = np.linspace(-60, np.log(200), 1501)  # ln(noise/size)
    density = np.exp(u * shapes[:, None] - np.exp(u) - special.gammaln(shapes)[:, None])
    gain = function(size * np.exp(u)) - function(0)
    return function(0) + integrate.simpson(gain * (chances @ density), x=u)


@both_precisions
@pytest.mark.parametrize("name", ["brownian", "gamma", "poisson"])
def test_individual_growth(name, x64):
    rng = np.random.default_rng(4)
    alpha, age = log_uniform(rng, 0.05, 2, 16), log_uniform(rng, 0.02, 8, 16)
    size, p = log_uniform(rng, 1e-3, 0.4, 16), exact_in_float32(rng.uniform(1, 4, 16))
    sigma, reveal = log_uniform(rng, 1e-3, 0.8, 16), log_uniform(rng, 0.1, 10, 16)
    cases = np.transpose([alpha, age, size, p, sigma, reveal])

    def measure(case):
        alpha, age, size, p, sigma, reveal = case
        noise = {
            "brownian": Brownian(size, negative="zero"),
            "gamma": GammaProcess(2.0, size),
            "poisson": CompoundPoisson(2.0, size),
        }[name]
        law = d.LogNormal(100.0, sigma)
        model = IndividualGrowth(law, alpha=alpha, p=p, reveal=reveal, environment=noise)
        return jnp.stack([model.mean(age), model.std(age), model.moment(age, 3)])

    def oracle(alpha, age, size, p, sigma, reveal):
        known = -np.expm1(-reveal * age)
        asymptote = stats.lognorm(
            sigma * known**0.5, scale=100 * np.exp(sigma**2 * (1 - known) / 2)
        )

        def moment(n):
            def grown(noise):
                return np.maximum(-np.expm1(-alpha * age - noise), 0) ** (n * p)

            return asymptote.moment(n) * _under_noise(name, size, age, grown)

        return moment(1), np.sqrt(moment(2) - moment(1) ** 2), moment(3)

    expected = [oracle(*case) for case in cases]
    assert_allclose(for_each(measure, cases, x64=x64), expected, rtol=5e-5 if x64 else 2e-4)


@both_precisions
def test_worst_cases(x64):
    rng = np.random.default_rng(5)
    alpha, beta = 1 + log_uniform(rng, 0.5, 1000, 12), log_uniform(rng, 0.01, 1e4, 12)
    alpha, budget = exact_in_float32(alpha), log_uniform(rng, 1e-6, 10, 12)

    def measure(alpha, beta, budget):
        def bound(family, side):
            cohort = SizeSpectrum(family(alpha, beta), LogisticShare(0.1, 0.03))
            return worst_case(cohort, side, epsilon=budget)

        heavy = bound(d.InverseGamma, "lower")
        return bound(d.Gamma, "lower").delta, bound(d.Gamma, "upper").delta, heavy.eta, heavy.delta

    def oracle(alpha, beta, budget, eta):
        lower, upper = (-mp.lambertw(-mp.exp(-1 - budget / alpha), k).real for k in (0, -1))
        w = 2 * mp.sqrt(beta / eta)  # the tilted law is a generalised inverse Gaussian
        bessel = mp.besselk(alpha, w)
        mean = eta * w / 2 * mp.besselk(alpha - 1, w) / bessel
        entropy = -mean / eta - mp.log(2 * (w / 2) ** alpha * bessel / mp.gamma(alpha))
        return [float(v) for v in (1 - lower, upper - 1, entropy, 1 - mean * (alpha - 1) / beta)]

    lower, upper, eta, delta = for_each(measure, alpha, beta, budget, x64=x64)
    cases = np.transpose([alpha, beta, budget, eta]).tolist()
    expected = np.transpose([oracle(*map(mp.mpf, case)) for case in cases])
    assert_allclose([lower, upper], expected[:2], rtol=1e-12 if x64 else 1e-5)
    assert_allclose([budget, delta], expected[2:], rtol=1e-7 if x64 else 2e-3)
