"""Fish caught together are alike."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from ayujax import InputError, fitting, spectrum
from tests.samples.cohorts import DAYS, TRUTH, weighings

ONE = {"curves": ["logistic"], "spectra": ["gamma"]}
SETS = 600


def many(effect, each=20, sets=SETS, **options):
    rng = np.random.default_rng(round(100 * effect))
    day, mass = np.hstack([weighings(rng, effect, each) for _ in range(sets)])
    return spectrum.compare(
        day, mass, by=np.arange(sets).repeat(len(day) // sets), **ONE, **options
    )


def coverage(limits, name):
    return np.mean([each[name].lower < TRUTH[name] < each[name].upper for each in limits])


@pytest.mark.parametrize("effect", [0, 0.05, 0.2])
def test_default_intervals_cover_whatever_the_day_does(effect):
    fits = many(effect)
    limits = [fitting.intervals(fit, "wald") for fit in fits]
    slack = 2 * np.sqrt(0.95 * 0.05 / SETS)
    for name in TRUTH:
        assert 0.92 - slack < coverage(limits, name) < 0.98 + slack, name
    found = np.mean([fit.statistics["day_effect"] ** 2 for fit in fits]) ** 0.5
    assert found == pytest.approx(effect, rel=0.1, abs=0.035 * (effect == 0))
    if effect == 0:
        estimates = np.array([fit.parameters["r"] for fit in fits])
        widths = [np.ptp(each["r"]) for each in limits]
        assert np.mean(widths) < 1.2 * 2 * 1.96 * estimates.std()
        assert sum(bool(fit.warnings) for fit in fits) <= 5


def test_with_equal_samples_the_errors_are_those_of_a_regression_on_the_daily_means():
    day, mass = weighings(np.random.default_rng(1), 0.2)
    fit = spectrum.fit(day, mass)
    means = mass.reshape(len(DAYS), -1).mean(axis=1)
    share = np.asarray(fit.model.share(DAYS))
    slopes = np.column_stack([np.ones(len(DAYS)), 1 - share, (1 - share) * DAYS])
    misses = means / np.asarray(fit.model.mean(DAYS)) - 1
    error = np.sqrt(misses @ misses / 12 * np.linalg.inv(slopes.T @ slopes)[2, 2])
    assert fit.standard_errors["r"] == pytest.approx(error, rel=1e-3)
    assert "--day-effect" in fit.warnings[0]
    assert fitting.refit(fit).standard_errors == pytest.approx(fit.standard_errors, rel=1e-2)
    reach = stats.t.ppf(0.975, 12) * error
    for method in ("wald", "profile", "bootstrap"):
        assert np.ptp(fitting.intervals(fit, method)["r"]) == pytest.approx(2 * reach, rel=0.12)


def test_daily_totals_of_uneven_catches_cover_too():
    rng = np.random.default_rng(0)
    fish = np.tile(rng.integers(3, 150, len(DAYS)), SETS)
    day = np.tile(DAYS, SETS)
    mass = rng.gamma(8 * fish, 7) * special.expit(0.05 * day - 3) * rng.gamma(44, 1 / 44, day.size)
    fits = spectrum.compare(day, mass, count=fish, by=np.arange(SETS).repeat(len(DAYS)), **ONE)
    limits = [fitting.intervals(fit, "wald") for fit in fits]
    assert coverage(limits, "asymptote") == pytest.approx(0.95, abs=0.03)
    assert np.isnan(fits[0].statistics["day_effect"])


@pytest.mark.parametrize("law", ["gamma", "inverse-gamma", "lognormal"])
def test_the_explicit_likelihood_is_the_integral_over_the_days_factor(law):
    day, mass = weighings(np.random.default_rng(2), 0.2, np.arange(len(DAYS)) % 5 + 4)
    order = np.random.default_rng(0).permutation(len(day))
    day, mass = day[order], mass[order]
    fit = spectrum.fit(day, mass, spectrum=law, day_effect=True)
    family = {"gamma": stats.gamma, "inverse-gamma": stats.invgamma, "lognormal": stats.lognorm}[
        law
    ]
    factors = np.exp(np.linspace(-2.5, 2.5, 1001))

    def log_likelihood(alpha, beta, f0, r, cv):
        factor = {
            "gamma": stats.invgamma(cv**-2 + 2, scale=cv**-2 + 1),
            "inverse-gamma": stats.gamma(cv**-2, scale=cv**2),
            "lognormal": stats.lognorm(np.log1p(cv**2) ** 0.5, scale=(1 + cv**2) ** -0.5),
        }[law]
        assert (factor.mean(), factor.std()) == pytest.approx((1, cv))
        scale = beta * special.expit(special.logit(f0) + r * day)
        terms = family.logpdf(mass, alpha, scale=np.outer(factors, scale)) @ (day[:, None] == DAYS)
        heights = np.exp(terms) * (factors * factor.pdf(factors))[:, None]
        return np.log(integrate.trapezoid(heights, np.log(factors), axis=0)).sum()

    best = np.array(list(fit.parameters.values()))
    assert fit.statistics["log_likelihood"] == pytest.approx(log_likelihood(*best), abs=1e-6)
    slopes = optimize.approx_fprime(np.ones(5), lambda x: log_likelihood(*best * x), 1e-6)
    assert np.abs(slopes).max() < 0.01
    assert fit.n == len(day)


def test_the_explicit_effect_is_recovered_and_widens_the_prediction():
    rng = np.random.default_rng(3)
    day, mass = weighings(rng, 0.3, 10, np.arange(10.0, 181, 4))
    fit = spectrum.fit(day, mass, day_effect=True)
    for name, value in {"day_effect": 0.3, "alpha": 8, "r": 0.05}.items():
        assert abs(fit.parameters[name] - value) < 3 * fit.standard_errors[name]
    assert stats.kstest(fitting.residuals(fit), "norm").pvalue > 0.001
    lower, upper = fitting.bootstrap(fit, draws=200).band([100.0], prediction=True)
    new = weighings(rng, 0.3, 1, np.full(4000, 100.0))[1]
    assert np.mean((lower < new) & (new < upper)) == pytest.approx(0.95, abs=0.03)


def test_with_no_effect_the_explicit_model_is_the_plain_one():
    day, mass = weighings(np.random.default_rng(4))
    mass = (
        mass / mass.reshape(len(DAYS), -1).mean(axis=1).repeat(20) * special.expit(0.05 * day - 3)
    )
    plain, explicit = (spectrum.fit(day, mass, day_effect=choice) for choice in (False, True))
    assert explicit.status == "edge"
    assert explicit.parameters == pytest.approx({**plain.parameters, "day_effect": 0}, rel=1e-4)


@pytest.mark.parametrize("slip", [1000, 0.01])
def test_an_outlying_row_is_named(slip):
    day, mass = weighings(np.random.default_rng(5), 0.05)
    mass[117] *= slip
    for fit in spectrum.compare(day, mass, curves=["logistic"]):
        assert fit.settings["outliers"] == [117], fit.name
        assert "Index 117" in fit.warnings[0]
    found = fit.concerns[0].numbers
    law = found["model"].partition("/")[2]
    others = spectrum.fit(np.delete(day, 117), np.delete(mass, 117), spectrum=law)
    assert found["without_rows"]["r"] == pytest.approx(others.parameters["r"], rel=1e-4)


def test_lengths_follow_von_bertalanffys_curve_without_its_cube():
    day = DAYS.repeat(20)
    length = np.random.default_rng(6).gamma(100, 0.2, len(day)) * (1 - 0.7 * np.exp(-0.02 * day))
    fit = spectrum.fit(day, length, kind="length", curve="von-bertalanffy")

    def loss(x):
        alpha, beta, f0, r = x * [100, 0.2, 0.3, 0.02]
        return -stats.gamma.logpdf(
            length, alpha, scale=beta * (1 - (1 - f0) * np.exp(-r * day))
        ).sum()

    best = optimize.minimize(loss, np.ones(4), method="Nelder-Mead", tol=1e-9)
    assert list(fit.parameters.values()) == pytest.approx(best.x * [100, 0.2, 0.3, 0.02], rel=1e-4)
    assert fit.model.weight(day).log_density(length).sum() == pytest.approx(-best.fun)
    assert fitting.refit(fit).parameters == pytest.approx(fit.parameters, rel=1e-3)
    with pytest.raises(InputError, match="a row of its own"):
        spectrum.fit(day, length, kind="length", count=np.full(len(day), 2))
