import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from ayujax import distributions as d
from ayujax._math._numerics import gamma_normaliser
from ayujax.distributions._incomplete import log_quantile
from ayujax.distributions._tilted import Tilted
from ayujax.montecarlo._random._gamma import log_gamma
from tests.models.tools import quick_jit, quick_programs  # noqa: F401

GUMBEL = stats.gumbel_r(1, 2)


class TruncatedGumbel(stats.rv_continuous):
    def _pdf(self, x):
        return GUMBEL.pdf(x) / GUMBEL.sf(0)

    def _cdf(self, x):
        return 1 - GUMBEL.sf(x) / GUMBEL.sf(0)


LAWS = {
    "gamma": (d.Gamma(6.2, 3.0), stats.gamma(6.2, scale=3)),
    "inverse gamma": (d.InverseGamma(6.2, 30.0), stats.invgamma(6.2, scale=30)),
    "lognormal": (d.LogNormal(5.0, 0.4), stats.lognorm(0.4, scale=5)),
    "weibull": (d.Weibull(2.5, 7.0), stats.weibull_min(2.5, scale=7)),
    "frechet": (d.Frechet(4.5, 7.0), stats.invweibull(4.5, scale=7)),
    "gumbel": (d.TruncatedGumbel(1.0, 2.0), TruncatedGumbel(a=0)()),
    "tilted": (
        Tilted(d.InverseGamma(6.2, 30.0), np.float64(0.3)),
        stats.geninvgauss(-6.2, 2 * np.sqrt(30 * 0.3), scale=np.sqrt(30 / 0.3)),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_against_scipy(name):
    law, reference = LAWS[name]
    p = np.array([1e-4, 0.3, 0.9, 0.9999])
    x = reference.ppf(p)

    @quick_jit
    def everything(law):
        moments = law.mean, law.std**2, law.skewness
        return law.quantile(p), law.cdf(x), 1 - law.share_above(x), law.density(x), moments

    expected = x, p, p, reference.pdf(x), reference.stats("mvs")
    for found, truth in zip(everything(law), expected, strict=True):
        np.testing.assert_allclose(found, truth, rtol=2e-6)
    assert stats.kstest(law.cdf(law.sample(key=0, paths=4000)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", ["gamma", "tilted"])
def test_gradients_match_finite_differences(name):
    flat, rebuild = jax.flatten_util.ravel_pytree(LAWS[name][0])

    def mixture(x):
        law = rebuild(x)
        return law.quantile(0.8) + law.cdf(4.0) + law.density(np.array([0.0, 4.0])).sum() + law.std

    both = quick_jit(jax.value_and_grad(mixture))
    differences = [(both(flat + h)[0] - both(flat - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(flat))]
    np.testing.assert_allclose(both(flat)[1], differences, rtol=1e-5, atol=1e-7)


def test_moments_that_do_not_exist_are_infinite():
    found = [
        (law.mean, law.std, law.skewness) for law in (d.InverseGamma(a, 1) for a in (1, 2, 3, 3.5))
    ]
    assert np.isinf(found).sum(axis=1).tolist() == [3, 2, 1, 0]
    assert not np.isnan(found).any()
    assert d.Frechet(0.9, 1).mean == np.inf


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 1e-4)])
def test_the_gamma_quantile_far_into_both_tails(x64, tolerance):
    alpha, z = np.meshgrid([0.2, 0.9, 1, 7, 300], [-8, -3, 0, 0.5, 3, 8.0])
    exact = np.where(
        z < 0,
        special.gammaincinv(alpha, special.ndtr(z)),
        special.gammainccinv(alpha, special.ndtr(-z)),
    )
    with jax.enable_x64(x64):
        np.testing.assert_allclose(log_quantile(alpha, z), np.log(exact / alpha), atol=tolerance)


def test_the_gamma_normaliser():
    a = np.array([1e-3, 0.5, 7, 999, 1001])
    np.testing.assert_allclose(
        gamma_normaliser(a), a * np.log(a) - a - special.gammaln(a), atol=1e-11
    )
    assert gamma_normaliser(np.array(1e12)) == pytest.approx(
        np.log(1e12 / (2 * np.pi)) / 2, abs=1e-12
    )


@jax.jit
def _draws(shape):
    def draw(shape):
        return log_gamma(np.zeros(2, np.uint32), np.arange(100_000, dtype=np.uint32), 0, 0, shape)

    return jax.jvp(draw, (shape,), (1.0,))


@pytest.mark.parametrize("shape", [0.02, 0.7, 1.0, 40.0, 1e6])
def test_gamma_draws_and_their_derivative(shape):
    log, change = map(np.asarray, _draws(shape))
    assert stats.kstest(log, stats.loggamma(shape).cdf).pvalue > 1e-3
    assert abs(change.mean() - special.polygamma(1, shape)) < 4 * change.std() / np.sqrt(len(log))


def test_a_tilted_lognormal_against_quadrature():
    base = stats.lognorm(0.4, scale=5)
    total, first = (
        integrate.quad(lambda x, n=n: x**n * base.pdf(x) * np.exp(-2 * x), 0, 60)[0] for n in (0, 1)
    )
    assert Tilted(d.LogNormal(5.0, 0.4), np.float64(2)).mean == pytest.approx(
        first / total, rel=1e-7
    )
