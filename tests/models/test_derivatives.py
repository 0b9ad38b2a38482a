"""Higher derivatives of everything that has a rule of its own or a solver inside."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ayujax import distributions as d
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import exprel, logrel, rising_root
from ayujax.growth import Putter
from ayujax.migration import CIRBridge, OneSidedClock, TwoSidedClock
from ayujax.spectrum import JacobiSpectrum, LogisticShare, SizeSpectrum, worst_case
from tests.models.tools import THOROUGH, both_precisions, for_each


def orders(function, highest=3):
    """The value and the derivatives of a function of one number."""

    def with_next(lower):
        def higher(s):
            values, changes = jax.jvp(lower, (s,), (jnp.ones_like(s),))
            return (*values, changes[-1])

        return higher

    return with_next(orders(function, highest - 1)) if highest else lambda s: (function(s),)


def gamma(s):
    law = d.Gamma(0.7 + s, 2 + s)
    return jnp.stack([law.quantile(0.3 + s), law.cdf(1.4 + s)])  # the cdf at the mean


def putter(s):
    # From the line b = 1, where the solution itself needs no solver.
    return Putter(a=0.6, b=1 + s, m0=2.0, rate0=0.8, damping=0.3)(4 + s)


def cumulants(s):
    # From a = 0. The differences step below it, where the constructor would give NaN.
    bridge = CIRBridge(a=0.0, sigma=0.6, clock=TwoSidedClock(0.4))
    return eqx.tree_at(lambda bridge: bridge.a, bridge, s).cumulants(0.5 + s)


def mgf(s):
    return CIRBridge(a=0.5, sigma=0.6, clock=OneSidedClock(1.5)).mgf(s - 1, 0.7, since=0.2 + s, x=1)


def jacobi(s):
    cohort = JacobiSpectrum(d.LogNormal(50.0, 0.2), f0=0.01, r=0.03, sigma=0.0)
    cohort = eqx.tree_at(lambda cohort: cohort.sigma, cohort, s / 5)  # from no noise, and below it
    return jnp.stack([cohort.mean(60.0), cohort.skewness(60.0)])


def bounds(s):
    def factor(law):
        return worst_case(
            SizeSpectrum(law, LogisticShare(0.1, 0.03)), "lower", epsilon=0.5 + s
        ).factor

    return jnp.stack([factor(d.Gamma(6 + s, 16.0)), factor(d.LogNormal(50.0, 0.5 + s))])


def root(s):
    return rising_root(lambda x: x**3 + jnp.exp(s) * x - 2, 0.0, 3.0)


@pytest.mark.parametrize("function", [gamma, putter, cumulants, mgf, jacobi, bounds, root])
def test_each_derivative_is_the_slope_of_the_one_before(function):
    h = 1e-3
    found = np.array(for_each(orders(function, 3 if THOROUGH else 2), h * np.arange(-2.0, 3)))
    far_left, left, middle, right, far_right = found.swapaxes(0, 1)
    slopes = (8 * (right - left) - (far_right - far_left)) / (12 * h)
    assert np.abs(middle[2:]).max() > 1e-3
    assert_allclose(middle[1:], slopes[:-1], rtol=2e-6, atol=1e-7 * np.abs(middle[:-1]).max())


def test_reverse_mode_twice_through_a_solver():
    def size(x):
        return Putter(a=0.6, b=x[0], m0=2.0, rate0=x[1], damping=0.3)(4.0)

    def both(x):
        return jax.grad(size)(x), jax.jacrev(jax.grad(size))(x)

    slopes, curvatures = for_each(
        both, [1.0, 0.8] + 1e-4 * np.vstack([[0, 0], np.eye(2), -np.eye(2)])
    )
    assert_allclose(curvatures[0], (slopes[1:3] - slopes[3:]) / 2e-4, rtol=1e-5)


def test_the_mgf_has_the_cumulants_as_its_derivatives():
    def both(t):
        bridge = CIRBridge(a=0.5, sigma=0.9, clock=TwoSidedClock(0.1))
        return orders(lambda lam: jnp.log(bridge.mgf(lam, t)))(0.0)[1:], bridge.cumulants(t)[:3]

    derivatives, expected = for_each(both, np.array([0, 0.01, 0.5, 0.999, 1]))
    assert_allclose(np.transpose(derivatives), expected, rtol=1e-8)


def test_the_slope_in_time_of_a_source_that_jumps():
    def slope(t):
        bridge = CIRBridge(a=lambda t: 1.0 * (t < 0.3), sigma=0.5, clock=OneSidedClock(2.0))
        return jax.value_and_grad(bridge.mean)(t)

    mean = 0.4**2 * (1 / 0.7 - 1)
    assert_allclose(np.ravel(for_each(slope, np.array([0.6]))), [mean, -2 / 0.4 * mean], rtol=1e-8)


@both_precisions
def test_series_hand_over_to_their_formulas_smoothly(x64):
    def three(x):
        return jnp.stack([exprel(x), logrel(x), fast_log(1 + x)])

    x = np.geomspace(0.004, 2, 28)
    exact = [lambda x: mpmath.expm1(x) / x, lambda x: mpmath.log1p(x) / x, mpmath.log1p]
    expected = [[list(mpmath.diffs(f, v, 3)) for f in exact] for v in x]
    found = np.moveaxis(for_each(orders(three), x, x64=x64), 0, -1)
    assert_allclose(found, np.array(expected, float), rtol=1e-7 if x64 else 1e-3)
