import numpy as np
import pytest
from scipy import optimize, stats

from ayujax import InputError, spectrum
from ayujax.distributions import Gamma, InverseGamma, LogNormal
from ayujax.spectrum import BertalanffyShare, JacobiSpectrum, LogisticShare, SizeSpectrum

DAYS = np.arange(10.0, 181, 12)
LAWS = {
    "gamma": Gamma(8, 7),
    "inverse-gamma": InverseGamma(8, 400),
    "lognormal": LogNormal(55, 0.35),
}
CURVES = {
    "logistic": LogisticShare(0.05, 0.05),
    "von-bertalanffy": BertalanffyShare(0.03, 0.05),
    "logistic-varying": LogisticShare(0.05, 0.02, 4e-4),
}


def sample(cohort, each=200, days=DAYS, key=0):
    """Different fish on each day."""
    paths = np.asarray(cohort.sample_paths(days, key=key, paths=each * len(days)))
    day = np.repeat(np.arange(len(days)), each)
    return days[day], paths[np.arange(len(day)), day]


def assert_recovered(fit, truth):
    for name, value in truth.items():
        assert abs(fit.parameters[name] - value) < 4 * fit.standard_errors[name], name


def truth_of(law, curve):
    shape = {"alpha": 0.35, "beta": 55} if law == "lognormal" else vars(LAWS[law])
    return shape | {name: value for name, value in vars(CURVES[curve]).items() if value}


@pytest.mark.parametrize(("law", "curve"), list(zip(LAWS, CURVES, strict=True)))
def test_parameters_are_recovered_from_fish_and_from_totals(law, curve):
    time, mass = sample(SizeSpectrum(LAWS[law], CURVES[curve]))
    fits = spectrum.compare(time, mass)
    fit = next(fit for fit in fits if fit.name == f"{curve}/{law}")
    assert fit.status == "ok"
    assert fit.statistics["aicc"] < min(f.statistics["aicc"] for f in fits) + 6
    assert fit.statistics["log_likelihood"] == pytest.approx(
        fit.model.weight(time).log_density(mass).sum()
    )
    assert_recovered(fit, truth_of(law, curve))
    survey = time == DAYS[8]
    totals = mass.reshape(len(DAYS), -1).sum(axis=1)
    mixed = np.r_[time[survey], np.delete(DAYS, 8)], np.r_[mass[survey], np.delete(totals, 8)]
    count = np.r_[np.ones(200), np.full(len(DAYS) - 1, 200)]
    for method in ("likelihood", "moments"):
        both = spectrum.fit(*mixed, count=count, curve=curve, spectrum=law, method=method)
        assert_recovered(both, truth_of(law, curve))


@pytest.mark.parametrize("law", LAWS)
def test_estimates_and_errors_match_a_direct_maximisation(law):
    time, mass = sample(SizeSpectrum(LAWS[law], CURVES["logistic"]))
    fit = spectrum.fit(time, mass, spectrum=law)
    best = np.array(list(fit.parameters.values()))
    family = {"gamma": stats.gamma, "inverse-gamma": stats.invgamma, "lognormal": stats.lognorm}[
        law
    ]

    def loss(x):
        alpha, beta, f0, r = best * (1 + x)
        return -family.logpdf(
            mass, alpha, scale=beta / (1 + (1 / f0 - 1) * np.exp(-r * time))
        ).sum()

    assert (
        np.abs(optimize.minimize(loss, np.full(4, 0.1), method="Nelder-Mead", tol=1e-9).x).max()
        < 1e-5
    )
    h = 1e-4 * np.eye(4)
    hessian = (
        np.array([[loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in h] for b in h])
        / 4e-8
    )
    independent = np.diag(fit.covariance) ** 0.5 / [
        fit._estimation.error_ratios[n] for n in fit.parameters
    ]
    np.testing.assert_allclose(independent, best * np.diag(np.linalg.inv(hessian)) ** 0.5, 0.05)


def test_the_unweighted_method_is_equation_38():
    time, mass = sample(SizeSpectrum(LAWS["gamma"], CURVES["logistic"]), 30)
    keep = (np.arange(len(time)) % 30 < 5) | (time > 100)
    time, mass = time[keep], mass[keep]
    fit = spectrum.fit(time, mass, method="moments", survey=DAYS[9], weighted=False)
    means = np.array([mass[time == day].mean() for day in DAYS])

    def model(t, f0, r):
        return (
            means[9]
            * (1 + (1 / f0 - 1) * np.exp(-r * DAYS[9]))
            / (1 + (1 / f0 - 1) * np.exp(-r * t))
        )

    best, _ = optimize.curve_fit(model, DAYS, means, (0.05, 0.05), xtol=1e-13, ftol=1e-13)
    np.testing.assert_allclose([fit.parameters["f0"], fit.parameters["r"]], best, rtol=1e-5)


def test_jacobi_noise_is_recovered_and_a_prescribed_one_matches_the_total_variance():
    truth = JacobiSpectrum(Gamma(12, 5), f0=0.08, r=0.06, sigma=0.02)
    time, mass = sample(truth, 400, np.r_[0, DAYS])
    free = spectrum.fit(time, mass, curve="jacobi")
    assert_recovered(free, {"alpha": 12, "beta": 5, "f0": 0.08, "r": 0.06, "sigma": 0.02})
    assert free.standard_errors["sigma"] < 0.004
    assert free.model.mean(DAYS[-1]) == pytest.approx(free.derived["last_mean"])
    held = spectrum.fit(time, mass, curve="jacobi", sigma=0.02, method="moments", survey=DAYS[4])
    survey = mass[time == DAYS[4]]
    np.testing.assert_allclose(
        [held.model.mean(DAYS[4]), held.model.std(DAYS[4])], [survey.mean(), survey.std(ddof=1)]
    )


@pytest.mark.parametrize("curve", ["logistic", "von-bertalanffy"])
def test_a_season_like_2024_is_flagged_with_what_is_still_known(curve):
    time, mass = sample(
        SizeSpectrum(Gamma(10.1, 1.02e5), LogisticShare(3.08e-5, 3.91e-3)), 40, DAYS[4:]
    )
    fit = spectrum.fit(time, mass, curve=curve)
    assert fit.status == "unidentified"
    assert all(
        words in fit.warnings[0]
        for words in ("asymptote is not identified", "Still identified", "later")
    )
    assert abs(fit.derived["last_mean"] - 63.6) < 4 * fit.standard_errors["last_mean"] < 10


def test_late_samples_few_dates_and_falling_weights_are_flagged():
    cohort = SizeSpectrum(LAWS["gamma"], CURVES["logistic"])
    late = spectrum.fit(*sample(cohort, 30, np.arange(150.0, 240, 10)))
    assert late.status == "unidentified"
    assert "earlier" in late.warnings[0]
    assert spectrum.fit(*sample(cohort, 30, DAYS[::5])).status == "too-few-data"
    time, mass = sample(cohort)
    assert "lost weight" in spectrum.fit(200 - time, mass).warnings[0]


def test_groups_in_a_batch_equal_single_fits_in_any_unit():
    time, mass = sample(SizeSpectrum(LAWS["gamma"], CURVES["logistic"]))
    group = np.arange(len(time)) % 3
    batch = spectrum.compare(
        time, mass * 1000.0**group, by=group, curves=["logistic"], spectra=["gamma"]
    )
    for i, fit in enumerate(batch):
        single = spectrum.fit(time[group == i], mass[group == i]).parameters
        assert fit.parameters == pytest.approx(
            {**single, "beta": single["beta"] * 1000**i}, rel=1e-5
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mass": [1, -1, 2]}, "mass is 0 or less"),
        ({"time": [5, 5, 5]}, "one date"),
        ({"time": [-1, 5, 9]}, "earlier origin"),
        ({"method": "moments"}, "at least 3 fish"),
        ({"sigma": 0.1}, "noise of the jacobi curve"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        spectrum.fit(**{"time": [1, 5, 9], "mass": [1, 2, 3], **options})


def test_dates_become_days_of_each_years_season():
    dates = ["2023-05-11", "2023-09-01", "2024-05-02", "2024-06-01"]
    found = spectrum.seasons(dates, origin="5-1")
    assert found.day.tolist() == [10, 123, 1, 31]
    assert found.group.tolist() == ["2023", "2023", "2024", "2024"]
    assert str(found.origins["2024"]) == "2024-05-01"
    assert spectrum.seasons(dates, one_cohort=True).day.tolist() == [0, 113, 357, 387]
    for written in (["05/05/2025", "20/05/2025"], ["May 5, 2025", "2025-05-20T23:30-05:00"]):
        assert spectrum.seasons(written).day.tolist() == [0, 15]
    with pytest.raises(InputError, match="day or the month first"):
        spectrum.seasons(["11/05/2023"])
    for bad in ([np.datetime64("NaT")], [130.0, 140.0]):
        with pytest.raises(InputError, match="Write every date in full"):
            spectrum.seasons(bad)
