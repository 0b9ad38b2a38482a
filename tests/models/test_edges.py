"""Defaults, limits, failures and a user's own parts, as a new user meets them: in float32."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from scipy import integrate, stats

from ayujax import InputError, montecarlo, published
from ayujax import distributions as d
from ayujax.growth import GrowthCurve, Putter
from ayujax.migration import CIRBridge, CIRProcess, OneSidedClock
from ayujax.spectrum import JacobiSpectrum, LogisticShare, SizeSpectrum, worst_case
from ayujax.stochastic import IndividualGrowth
from tests.models.table import ROWS
from tests.models.tools import quick_jit

pytestmark = pytest.mark.usefixtures("new_user")
NAGARA = published.model("nagara-2023")


def test_every_published_model_has_a_value():
    for name in published.names(CIRBridge) + published.names(SizeSpectrum):
        model, t = published.model(name), 0.5 if name.startswith("nagara") else 90.0
        found = model.mean(t)
        with jax.enable_x64(True):
            assert found == pytest.approx(float(model.mean(t)), rel=2e-5), name
        assert found.dtype == np.float32


def test_the_mgf_at_its_limits():
    assert NAGARA.mgf(-1, 1.0) == NAGARA.mgf(50, 1.0) == 1
    assert CIRProcess(a=1, r=1, sigma=1, horizon=400).mgf(-1, 400) == pytest.approx(4 / 9)
    assert CIRProcess(a=0, r=1, sigma=1).mgf(50, 1) == 1  # it never leaves 0
    assert CIRBridge(a=0, sigma=1, clock=NAGARA.clock).mgf(50, 0.5) == 1


def test_only_a_clock_with_a_pole_pins_the_bridge():
    def at_sunset(c):
        def mean(clock):
            return CIRBridge(a=1, sigma=1, clock=clock).mean(1.0)

        return mean(lambda t: c / (1 - t)), mean(lambda t: c)

    assert_allclose(quick_jit(at_sunset)(0.1), [0, -np.expm1(-0.1) / 0.1], rtol=1e-5)


def test_a_source_is_never_integrated_across_a_pole_but_always_across_a_jump():
    def means(c):
        sources = (lambda t: 1 / jnp.abs(t - c)), (lambda t: 1.0 * (t > c))
        return [CIRBridge(a=a, sigma=1, clock=OneSidedClock(1)).mean(0.5) for a in sources]

    c = np.linspace(0.1, 0.45, 100)
    pole, jump = quick_jit(jax.vmap(means))(c)
    assert np.isnan(pole).all()
    assert_allclose(jump, np.log(2 - 2 * c) / 2, rtol=2e-4)


def test_a_failed_solve_is_an_error_or_under_a_trace_nan():
    bridge = CIRBridge(a=lambda t: 1 / jnp.abs(t - 0.3), sigma=1, clock=OneSidedClock(1))
    with pytest.raises(InputError, match="could not be solved"):
        bridge.mean(np.array([0.2, 0.5]))
    before, after = quick_jit(lambda t: bridge.mean(t))(np.array([0.2, 0.5]))
    assert np.isfinite(before)
    assert np.isnan(after)
    with pytest.raises(InputError, match="sigma is too large"):
        JacobiSpectrum(d.Constant(1.0), f0=0.1, r=0.01, sigma=100).mean(100.0)
    cohort = SizeSpectrum(d.LogNormal(50.0, 0.3), LogisticShare(0.1, 0.03))
    with pytest.raises(InputError, match="so large a budget"):
        worst_case(cohort, "lower", epsilon=1e6)


def test_a_putter_curve_at_the_ends_of_its_life():
    wasting = Putter(a=0.5, b=1.5, m0=1, rate0=-2, damping=1)  # dm/dt = −√m·(1 + m)
    assert wasting.age_at(0) == pytest.approx(np.pi / 2, rel=1e-5)
    ages = np.array([-2, -1.5, 1.5, 2, np.nan])
    expected = [np.inf, np.tan(np.pi / 4 + 0.75) ** 2, np.tan(np.pi / 4 - 0.75) ** 2, 0, np.nan]
    assert_allclose(wasting(ages), expected, rtol=1e-3)
    bass = published.model("smallmouth-bass")
    assert_allclose(bass(np.array([1e3, 1e9, np.inf, np.inf, np.inf])), bass.asymptote, rtol=1e-5)


def test_a_day_scaled_to_its_total():
    t = np.linspace(0, 720, 2001)

    def fish(bridge, **options):
        return integrate.simpson(bridge.for_day(1000, 720, **options).mean(t), x=t)

    assert fish(NAGARA) == fish(NAGARA, scaling="paper") == pytest.approx(830, abs=0.5)
    assert fish(NAGARA, scaling="total") == pytest.approx(1000, abs=0.05)
    with pytest.raises(InputError, match="integral of the bridge's mean"):
        CIRBridge(a=0, sigma=1, clock=NAGARA.clock).for_day(1000, 720, scaling="total")


def test_a_small_spread_does_not_cancel():
    assert IndividualGrowth(100.0, alpha=0.3).std(2.0) == 0
    model = IndividualGrowth(d.Weibull(500.0, 100.0), alpha=0.3)
    expected = stats.weibull_min(500, scale=100).std() * (1 - np.exp(-0.6)) ** 3
    assert model.std(2.0) == pytest.approx(expected, rel=1e-4)


def test_the_fastest_growth_of_a_share_that_starts_above_a_half():
    t = np.linspace(-100, 100, 20_001)
    for r1 in (0, 1e-5, 2e-2):
        rise = np.log(4) + 0.03 * t + r1 * np.maximum(t, 0) ** 2 / 2
        fastest = t[np.argmax((0.03 + r1 * np.maximum(t, 0)) / np.cosh(rise / 2) ** 2)]
        assert LogisticShare(0.8, 0.03, r1).inflection.age == pytest.approx(fastest, abs=0.02)


def test_a_users_parts_are_read_afresh_and_compiled_once(compilations):
    now = {"source": np.float32([1.0]), "clock": np.float32([2.0]), "size": np.float32([1.0])}

    class Curve(GrowthCurve):
        asymptote, inflection, age_at = 1.0, None, None

        def __call__(self, age):
            return 1 - np.exp(-now["size"][0] * age)  # NumPy is enough outside a transformation

    class Law(d.Constant):
        def _moment(self, order):
            return jnp.sum(now["size"] ** order)

    def first(array):
        return jnp.asarray(array)[0]

    bridge = CIRBridge(
        a=lambda t: first(now["source"]), sigma=1, clock=lambda t: first(now["clock"]) / (1 - t)
    )
    cohorts = SizeSpectrum(d.Constant(1.0), Curve()), SizeSpectrum(Law(1.0), LogisticShare(0.5, 1))

    def means():
        return bridge.mean(0.5), cohorts[0].mean(1.0), cohorts[1].mean(0.0)

    assert_allclose(means(), [0.25, 1 - np.exp(-1), 0.5], rtol=1e-5)
    now.update(source=np.float32([4.0]), clock=np.float32([3.0]), size=np.float32([2.0]))
    with compilations() as found:
        assert_allclose(means(), [0.75, 1 - np.exp(-2), 1], rtol=1e-5)
    assert not found


def test_times_that_are_sharded_explicitly():
    jacobi = JacobiSpectrum(d.Constant(1.0), f0=0.008, r=0.035, sigma=0.01)
    fish = IndividualGrowth(d.LogNormal(100.0, 0.3), alpha=0.3)

    def calls(t):
        bridge = NAGARA.cumulants(t)[2], NAGARA.mgf(-9, t)
        return *bridge, jacobi.std(t), jacobi.mean(t), fish.std(t), d.Gamma(3, 1).quantile(t)

    t = np.float32([0.2, 0.7])
    mesh = jax.make_mesh((1,), ("t",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        found = jax.device_get(calls(jax.device_put(t, NamedSharding(mesh, PartitionSpec("t")))))
    assert_allclose(found, quick_jit(calls)(t), rtol=1e-4)


def test_a_model_or_an_estimate_prints_its_numbers():
    for name, row in ROWS.items():
        assert not re.search(r"f(32|64)\[\d?\]", repr(row.build())), name
    assert repr(d.Gamma(8, jnp.asarray(0.1))) == "Gamma(alpha=8.0, beta=0.1)"
    found = montecarlo.estimate(lambda key: 0 * jax.random.uniform(key) + 2.5, key=0, paths=4)
    assert str(found) == "Estimate(mean=2.5, standard_error=0.0, paths=4)"


def test_building_a_model_runs_nothing(compilations):
    a, b = jnp.asarray(np.float32(0.4)), jnp.asarray(np.float32(2.5))
    with compilations() as found, jax.transfer_guard_host_to_device("disallow"):
        curve = Putter(a=a, b=b, m0=b, p=b, q=a)
        SizeSpectrum(d.InverseGamma(b, a), curve)
        IndividualGrowth(d.Frechet(b, a), alpha=a)
        LogisticShare(a, a, a)
        CIRBridge(a=a, sigma=b, clock=NAGARA.clock, horizon=b).for_day(b, b).normalised(b)
        pickle.dumps(published.model("hii-2025"))
    assert not found
