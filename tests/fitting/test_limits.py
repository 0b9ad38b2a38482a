"""Intervals in small or weak samples. A limit of the search is never a limit of an interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from ayujax import fitting, growth, spectrum, stochastic
from ayujax.distributions import LogNormal
from tests import data
from tests.stochastic.simulated import weighings


def test_a_cohort_that_is_still_growing_has_an_open_asymptote_and_no_error_for_it():
    sheet = pd.read_csv(data.case("cohort_still_growing"), parse_dates=["date"])
    day, weight = (sheet["date"] - sheet["date"].min()).dt.days, sheet["weight"]
    fit = spectrum.fit(day, weight)
    assert fit.status == "unidentified"
    assert np.isnan([fit.standard_errors[name] for name in ("asymptote", "beta", "f0")]).all()
    assert 0 < fit.standard_errors["last_mean"] < 0.1 * fit.derived["last_mean"]
    found, draws = fitting.intervals(fit), fitting.bootstrap(fit)
    lower, upper = found["asymptote"]

    def loss(x):
        mean = lower * special.expit(x[1] + x[2] * day)
        return -stats.gamma.logpdf(weight, np.exp(x[0]), scale=mean / np.exp(x[0])).sum()

    held = optimize.minimize(loss, [2, -2, 0.02], method="Nelder-Mead", tol=1e-8).fun
    critical = fit.n * np.log1p(stats.f.ppf(0.95, 1, fit.n - 4) / (fit.n - 4))
    assert 2 * (fit.statistics["log_likelihood"] + held) == pytest.approx(critical, rel=2e-3)
    assert upper == np.inf
    assert found["f0"].lower == draws.intervals()["f0"].lower == 0
    assert draws.intervals()["asymptote"].upper == np.inf
    assert np.isfinite([*found["r"], *found["last_mean"], *draws.band(60.0)[1]]).all()
    assert fit.warnings[0] in draws.warnings


def test_individuals_that_are_still_growing_have_an_open_asymptote():
    model = stochastic.IndividualGrowth(
        LogNormal(1e9, 0.15), alpha=1e-4, t0=-0.5, reveal=1, measurement=0.02
    )
    fit = stochastic.fit(*weighings(model, 540, 0))
    assert fitting.intervals(fit)["asymptote"].upper == np.inf


def test_length_weight_intervals_are_those_of_the_regression_on_logarithms(tmp_path):
    length, weight = pd.read_csv(data.case("length_weight_8")).to_numpy().T
    fit, line = (
        growth.fit_length_weight(length, weight),
        stats.linregress(np.log(length), np.log(weight)),
    )
    reach = stats.t.ppf(0.975, 6) * np.array([-1, 1])
    fitting.save(tmp_path / "fit.json", fit)
    (loaded,) = fitting.load(tmp_path / "fit.json")
    for found in (
        fitting.intervals(fit),
        fitting.intervals(fit, "wald"),
        fitting.intervals(loaded),
    ):
        np.testing.assert_allclose(found["b"], line.slope + reach * line.stderr, rtol=1e-3)
        np.testing.assert_allclose(
            np.log(found["a"]), line.intercept + reach * line.intercept_stderr, 1e-3
        )
    assert 0 < fitting.bootstrap(fit).intervals()["a"].lower < fit.parameters["a"]


def test_a_profile_finds_a_lower_valley_than_its_own():
    """These fish are best fitted with b = a, but allow a smaller asymptote with b far above a."""
    age, mass = data.size_at_age("SiscowetMI2004", "age", "wgt", "sex == 'F'")
    fit = growth.fit(age, mass, model="putter")
    lower = fitting.intervals(fit)["asymptote"].lower
    held = growth.fit(age, mass, model="putter", fixed={"asymptote": lower})
    spare = fit.n - 5
    critical = fit.n * np.log1p(stats.f.ppf(0.95, 1, spare) / spare)
    deviance = 2 * (fit.statistics["log_likelihood"] - held.statistics["log_likelihood"])
    assert deviance == pytest.approx(critical, abs=0.02)
