"""A derivative of any order through a sampler is right, or refused."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from ayujax import InputError, distributions, migration, spectrum, stochastic
from ayujax.migration._process import _ivi

LAW = distributions.LogNormal(1.0, 0.2)


def refused(words):
    return pytest.raises(InputError, match=words)


def nth(order, function):
    for _ in range(order):
        function = (lambda f: lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1])(function)
    return function


def test_four_derivatives_of_the_inverse_gaussian_are_those_of_its_quantile():
    def moved(t):
        return 0.3 + 0.2 * t, 0.5 - t

    def draws(t):
        return _ivi.inverse_gaussian(*moved(t), np.array([1.7, 0.2]), np.array([0.01, 0.99]))

    def cdf(x, t):
        alpha, eta = moved(t)
        scale = eta * mpmath.sqrt(x)
        tail = mpmath.exp(2 * alpha / eta**2) * mpmath.ncdf(-(x + alpha) / scale)
        return mpmath.ncdf((x - alpha) / scale) + tail

    def derivatives(x):
        def quantile(t):
            return mpmath.findroot(lambda y: cdf(y, t) - cdf(x, 0), x)

        return [float(mpmath.diff(quantile, 0, n, h=1e-6)) for n in range(1, 5)]

    # Not compiled: that would take longer than running its few thousand operations one by one.
    with mpmath.workdps(60):
        exact = [derivatives(mpmath.mpf(float(x))) for x in draws(0.0)]
    found = [nth(order, draws)(0.0) for order in range(1, 5)]
    np.testing.assert_allclose(np.transpose(found), exact, rtol=1e-4)
    with refused("up to the fourth"):
        nth(5, draws)(0.0)


def test_the_hessian_of_sampled_paths_in_sigma():
    def second_moment(sigma):
        process = migration.CIRProcess(a=1, r=1, sigma=sigma, x0=0.5)
        return (migration.sample_paths(process, key=0, paths=240_000, steps=10)[:, -1] ** 2).mean()

    # The scheme's own variance, which is proportional to σ².
    plan = np.array(_ivi.discretise(migration.CIRProcess(a=1, r=1, sigma=1), 10)[1:]).T
    mean, variance = 0.5, 0
    for span, inflow, eta, gain, offset in plan:
        variance = gain**2 * (span**2 * variance + (mean * span + inflow) * eta**2)
        mean = gain * (mean * span + inflow) + offset

    hessian = jax.jit(jax.hessian(second_moment))
    for sigma in (0.5, 0.0):
        assert hessian(sigma) == pytest.approx(2 * variance, abs=0.02)  # four standard errors


@pytest.mark.parametrize("environment", [stochastic.GammaProcess, stochastic.CompoundPoisson])
def test_second_derivatives_in_the_rate_of_jumps_are_refused(environment):
    def mean(rate):
        model = stochastic.IndividualGrowth(LAW, alpha=0.4, environment=environment(rate, 0.1))
        return stochastic.sample_paths(model, [1.0], key=0, paths=4).mean()

    with refused("Only first derivatives"):
        jax.eval_shape(jax.hessian(mean), 2.0)


def test_second_derivatives_of_jacobi_paths_are_refused():
    def mean(sigma):
        model = spectrum.JacobiSpectrum(LAW, f0=0.1, r=1.0, sigma=sigma)
        return model.sample_lengths([1.0], key=0, paths=4).mean()

    with refused("Only first derivatives"):
        jax.eval_shape(jax.grad(jax.grad(mean)), 0.2)


def test_a_kink_in_the_weight_limits_the_order():
    def mean(p, negative):
        def of(sigma):
            noise = stochastic.Brownian(sigma, negative=negative)
            model = stochastic.IndividualGrowth(LAW, alpha=0.4, p=p, environment=noise)
            return stochastic.sample_paths(model, [1.0], key=0, paths=4).mean()

        return of

    with refused("up to the order p"):
        jax.eval_shape(nth(2, mean(1, "zero")), 0.2)
    for allowed in (mean(1, "signed"), mean(1.5, "zero")):
        assert jax.eval_shape(nth(2, allowed), 0.2).shape == ()


def test_functionals_that_jump_or_kink_limit_the_order():
    def of(functional):
        def mean(a):
            process = migration.CIRProcess(a=a, r=1, sigma=1)
            return migration.estimate(process, functional, key=0, paths=4, steps=2).mean

        return mean

    with refused("No derivative of a first passage"):
        jax.eval_shape(jax.grad(of(lambda path: path.first_passage(1, 1))), 1.0)
    with refused("Only the first derivative"):
        jax.eval_shape(nth(2, of(lambda path: path.maximum())), 1.0)


def test_where_every_path_is_zero_only_a_linear_mean_has_a_derivative():
    options = {"key": 0, "paths": 4, "steps": 20}

    def process(x):
        return migration.CIRProcess(a=x[0], r=0.5, sigma=1, x0=x[1])

    def mean(function):
        return lambda x: migration.expectation(process(x), function, **options)[-1]

    edge = np.zeros(2)
    with refused("where both are 0"):
        jax.grad(mean(jnp.square))(edge)
    with refused("where both are 0"):
        jax.grad(lambda x: migration.sample_paths(process(x), **options).std())(edge)
    assert np.isnan(jax.jit(jax.grad(mean(jnp.square)))(edge)).all()
    exact = 3 * np.array([-2 * np.expm1(-0.5), np.exp(-0.5)])
    np.testing.assert_allclose(jax.grad(mean(lambda x: 3 * x + 1))(edge), exact)
