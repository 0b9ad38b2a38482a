"""Cohorts that follow the water at several sites, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ayujax import InputError, fitting, growth, harvest, spectrum
from ayujax.distributions import Gamma
from ayujax.growth._models._water import Water
from ayujax.spectrum._models._clock import Clock
from ayujax.spectrum._models._forced import repeated
from tests.samples import cohorts

SITE, DAY, MASS = cohorts.warm_weighings(np.random.default_rng(0))
WATER = {site: cohorts.logger(site) for site in cohorts.SITES}
MODEL = {"curves": ["von-bertalanffy"], "spectra": ["lognormal"], "response": growth.Q10(2.0)}


def medians(beta, f0, r, q10):
    thermal = [cohorts.thermal_days(DAY[s == SITE], *WATER[s], q10) for s in cohorts.SITES]
    return cohorts.warm_median(np.concatenate(thermal), beta, f0, r)


def by_scipy(mass):
    start = np.log([60, 0.03, 0.06, 2.2])
    found = optimize.least_squares(lambda x: np.log(medians(*np.exp(x)) / mass), start, ftol=1e-15)
    return np.exp(found.x)


@pytest.fixture(scope="module")
def fits():
    return {fit.group: fit for fit in spectrum.compare(DAY, MASS, water=WATER, site=SITE, **MODEL)}


def test_sites_share_one_fit_and_each_has_its_own_model(fits):
    expected = by_scipy(MASS)
    misses = np.log(MASS / medians(*expected))
    for site, fit in fits.items():
        assert fit.status == "ok"
        assert_allclose([fit.parameters[n] for n in ("beta", "f0", "r", "Q10")], expected, 1e-5)
        mean = medians(*expected)[site == SITE] * np.exp(misses.var() / 2)
        assert_allclose(fit.model.mean(DAY[site == SITE]), mean, 1e-5)
        assert_allclose([fit.derived["first_mean"], fit.derived["last_mean"]], mean[[0, -1]], 1e-5)
    density = stats.lognorm(misses.std(), scale=medians(*expected)).logpdf(MASS)
    assert fit.statistics["log_likelihood"] == pytest.approx(density.sum(), abs=1e-6)
    assert_allclose(fitting.residuals(fit), misses / misses.std(), atol=1e-4)


def test_a_forced_fit_is_solved_and_simulated_in_float32(fits, float32):
    fit = fits["river"]

    def trial(key):
        mass = fit.simulate(key)["mass"]
        return mass, fit.solve(mass=mass).parameters["Q10"]

    masses, found = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 2))
    assert_allclose(found, [by_scipy(np.float64(mass))[3] for mass in masses], rtol=1e-3)
    assert (np.abs(found - fit.parameters["Q10"]) < 4 * fit.standard_errors["Q10"]).all()


def test_a_fit_runs_under_other_water_and_is_saved_with_it(fits, tmp_path):
    fit, other = fits["spring"], fits["pond"]
    moved = spectrum.under(fit, *WATER["pond"])
    for numbers in ("derived", "standard_errors"):
        assert_allclose(getattr(moved, numbers)["last_mean"], getattr(other, numbers)["last_mean"])
    ratio = other.derived["last_mean"] / fit.derived["last_mean"]
    assert moved.derived["last_ratio"] == pytest.approx(ratio)
    fitting.save(tmp_path / "fit.json", moved)
    (loaded,) = fitting.load(tmp_path / "fit.json")
    back = spectrum.under(loaded, *WATER["spring"])
    assert_allclose(back.model.mean(DAY), fit.model.mean(DAY), rtol=1e-12)
    assert back.concerns[-1].numbers["warmer"] == pytest.approx(0, abs=1e-9)


def test_a_harvest_takes_a_forced_cohort():
    """Steady water at a pace of 2 doubles r, so the derivative in Q10 follows from that in r."""
    law, settings = Gamma(8.0, 7.0), {"start": 60, "end": 70, "stock": 200, "dt": 0.5}
    warm = growth.Forced(spectrum.LogisticShare(0.1, 0.02), [0, 100], [25, 25], growth.Q10(2.0))
    found, plain = (
        harvest.sensitivity(harvest.Fishery(spectrum.SizeSpectrum(law, curve), **settings), eta=0.6)
        for curve in (warm, spectrum.LogisticShare(0.1, 0.04))
    )
    assert_allclose(found["Q10"][1:], 0.02 * np.array(plain["r"][1:]), rtol=1e-8)
    with pytest.raises(InputError, match="do not cover a day of the fishing season, 181"):
        harvest.Fishery(spectrum.SizeSpectrum(law, warm))


@pytest.mark.parametrize("response", [growth.Q10(3.5, 9), growth.DegreeDays(14)])
def test_the_clock_of_several_sites_is_that_of_each_curve(response):
    """The days fall between readings, and a smooth response uses a table in place of those."""
    waters = [Water(*cohorts.logger(site, step=0.3)) for site in cohorts.SITES]
    days, is_smooth = np.array([0, 2.0, 40.37, 109]), isinstance(response, growth.Q10)
    clock = repeated(Clock.of(waters, 2.0, 256.0, days, is_smooth), ())
    line = growth.Putter.preset("linear", p=1, m0=100, age0=2)
    expected = [growth.Forced(line, *water, response)(days) - 98 for water in waters]
    times = np.append(days, 120) + 256.0 * np.arange(3)[:, None]
    found = jax.jit(lambda: clock(response, jax.numpy.asarray(times)))()
    assert_allclose(found[:, :-1], expected, rtol=1e-8)
    assert np.isnan(found[:, -1]).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"site": SITE}, "Give water too"),
        ({"water": WATER}, "Give site"),
        ({"water": {"pond": WATER["pond"]}, "site": SITE}, "no temperatures for river"),
        ({"water": cohorts.logger("pond", days=60)}, "day 0 to day 60, and do not cover"),
        ({"water": ([0, 110], [50, 60])}, "looks like Fahrenheit"),
        ({"water": (["2025-05-01", "2025-09-01"], [9, 9])}, "the weighings have day numbers"),
        ({"water": WATER["pond"], "response": "q20"}, "Did you mean 'q10'"),
        ({"water": WATER["spring"], "response": growth.Cardinal(20, 28, 30)}, "no time to grow"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        spectrum.fit(DAY, MASS, **options)
