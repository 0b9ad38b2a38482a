import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from ayujax import InputError, published
from ayujax.migration import CIRBridge, CIRProcess, OneSidedClock, TwoSidedClock
from tests.models.tools import quick_programs  # noqa: F401

NAGARA = published.model("nagara-2023")
TIMES = np.array([0, 1e-6, 0.1, 0.5, 0.9, 0.999])


def by_scipy(a, h, sigma, times):
    """Raw moments 1 to 4, from the generator applied to xⁿ."""

    def field(t, m):
        n, lower = np.arange(1, 5), np.append(1, m[:-1])
        return n * (a(t) + (n - 1) * sigma**2 * h(t) / 2) * lower - n * h(t) * m

    span = 0, times[-1]
    return integrate.solve_ivp(field, span, np.zeros(4), "DOP853", times, rtol=1e-12, atol=1e-40).y


@pytest.mark.parametrize(
    "clock",
    [OneSidedClock(c) for c in (0.1, 0.5, 0.5 + 1e-9, 1, 1 - 1e-9, 2, 9)]
    + [TwoSidedClock(eps) for eps in (0.002, 0.3837, 20)],
)
def test_closed_forms_solve_the_moment_equations(clock):
    bridge, times = CIRBridge(a=0.06, sigma=0.6, clock=clock, horizon=3), 3 * TIMES
    one_sided = isinstance(clock, OneSidedClock)

    def h(t):
        return clock.c / (3 - t) if one_sided else 1 / (t + clock.eps) + 1 / (3 - t)

    raw = by_scipy(lambda _: 0.06, h, 0.6, times)
    np.testing.assert_allclose(bridge.mean(times), raw[0], rtol=1e-8)
    np.testing.assert_allclose(bridge.variance(times), raw[1] - raw[0] ** 2, rtol=1e-7)
    np.testing.assert_allclose(bridge.moments(times)[:, 2:], raw[:, 2:], rtol=1e-7)
    assert bridge.mean(3) == bridge.variance(3) == 0


@pytest.mark.parametrize("c", [0.5, 1.0])
def test_gradients_pass_through_the_removable_singularities(c):
    @jax.jit
    def spread(c):
        return (
            CIRBridge(a=0.06, sigma=0.6, clock=OneSidedClock(c)).std(jnp.array([0, 0.6, 1])).sum()
        )

    assert jax.grad(spread)(c) == pytest.approx((spread(c + 1e-6) - spread(c - 1e-6)) / 2e-6, 1e-6)


def test_any_source_and_clock_with_derivatives_in_both_modes():
    def moments(k):
        source, clock = (lambda t: k * (1 + jnp.sin(3 * t))), (lambda t: 1 + 2 / (2 - t))
        return CIRBridge(a=source, sigma=0.4, clock=clock, horizon=2).moments(1.5)

    def exact(k):
        return by_scipy(lambda t: k * (1 + np.sin(3 * t)), lambda t: 1 + 2 / (2 - t), 0.4, [1.5])[
            :, 0
        ]

    slope = (exact(0.1001) - exact(0.0999)) / 0.0002
    value, forward = jax.jvp(moments, (0.1,), (1.0,))
    np.testing.assert_allclose(value, exact(0.1), rtol=1e-8)
    np.testing.assert_allclose(forward, slope, rtol=1e-5)
    assert jax.grad(lambda k: moments(k)[3])(0.1) == pytest.approx(slope[3], 1e-5)


def test_the_classical_process_is_a_noncentral_chi_square():
    process = CIRProcess(a=1.0, r=0.7, sigma=1.5, x0=0.4, horizon=2)
    scale = 1.5**2 * -np.expm1(-1.4) / (4 * 0.7)
    law = stats.ncx2(4 / 1.5**2, 0.4 * np.exp(-1.4) / scale, scale=scale)
    np.testing.assert_allclose([process.mean(2), process.variance(2)], law.stats())
    np.testing.assert_allclose(process.moments(2), [law.moment(n) for n in range(1, 5)], rtol=1e-7)
    assert process.mgf(-0.8, 2) == pytest.approx(law.expect(lambda x: np.exp(-0.8 * x)))


def test_conditional_mgf_is_proposition_3_and_infinite_where_it_diverges():
    def phi(t, lam):
        growth = (0.8 + 0.3837) / (1 - 0.8) * (1 - t) / (t + 0.3837)
        return lam / ((1 - lam * 0.5775**2 / 2) * growth + lam * 0.5775**2 / 2)

    for lam in (-30.0, 0.0, 5.0, 6.5):
        psi = 0.0599 * integrate.quad(phi, 0.3, 0.8, args=(lam,))[0]
        expected = np.exp(phi(0.3, lam) * 0.02 + psi)
        assert NAGARA.mgf(lam, 0.8, since=0.3, x=0.02) == pytest.approx(expected, 1e-8)
    assert NAGARA.mgf(9.0, 0.8, since=0.3, x=0.02) == np.inf


def test_regimes():
    assert [published.model(n).regime() for n in published.names(CIRBridge)] == ["high"] * 4
    limit = 2 * 0.5**2 / 1.4
    regimes = [
        CIRBridge(a=k * limit, sigma=0.5, clock=TwoSidedClock(0.4)).regime() for k in (0.99, 1.01)
    ]
    assert regimes == ["high", "mixed"]
    assert [CIRProcess(a=1, r=1, sigma=s).regime() for s in (1, 4)] == ["low", "high"]


@pytest.mark.parametrize("clock", [TwoSidedClock(0.38), lambda t: 1 / (t + 0.38) + 1 / (1 - t)])
def test_a_days_bridge_is_the_normalised_one_rescaled(clock):
    bridge = CIRBridge(a=0.06, sigma=0.58, clock=clock)
    day = bridge.for_day(total=5000, daylight=800)
    np.testing.assert_allclose(day.mean(800 * TIMES), 500 * bridge.mean(TIMES), rtol=1e-7)
    np.testing.assert_allclose(day.std(800 * TIMES), 500 * bridge.std(TIMES), rtol=1e-7)
    np.testing.assert_allclose(day.normalised(5000).std(TIMES), bridge.std(TIMES), rtol=1e-7)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: CIRBridge(a=1, sigma=-1, clock=OneSidedClock(1)), "sigma must be at least 0"),
        (lambda: CIRBridge(a=lambda t: t - 0.5, sigma=1, clock=OneSidedClock(1)), r"a\(t\) must"),
        (lambda: CIRBridge(a=1, sigma=1, clock=2.0), "clock must be"),
        (lambda: TwoSidedClock(0), "eps must be above 0"),
        (lambda: NAGARA.mean(1.5), "t must be at least 0 and at most 1"),
    ],
)
def test_impossible_settings_are_refused_by_name(build, words):
    with pytest.raises(InputError, match=words):
        build()
