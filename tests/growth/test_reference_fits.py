"""Fits of real data against published and independently computed optima."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ayujax import fitting, growth, published
from tests import data

# n, then LFSS of the linear, von Bertalanffy, Parks-1/3 and Pütter models.
LFSS = {
    "1": (224, 0.9951, 0.4916, 0.1942, 0.1920),
    "2": (299, 0.7266, 0.5661, 0.5379, 0.5368),
    "3": (1577, 37.9878, 19.3363, 17.5049, 17.5047),
    "4": (94, 0.6930, 0.6098, 0.6053, 0.6051),
    "5": (104, 2.2022, 1.7140, 1.5474, 1.5471),
    "6": (627, 7.4681, 1.0329, 0.9441, 0.9417),
    "7": (1288, 1.4779, 1.6669, 1.4769, 1.4742),
    "8": (995, 24.6070, 1.2694, 0.3851, 0.3794),
    "9": (445, 63.7921, 2.9758, 1.8531, 1.8295),
    "10": (1201, 40.6050, 13.8502, 3.5968, 3.5817),
    "15": (1543, 23.1156, 3.1619, 1.3378, 1.0838),
    "female": (9223, 81.5516, 19.5894, np.inf, 10.9919),
    "male": (8015, 92.6320, 9.5077, np.inf, 5.2861),
}


def lfss_by_scipy(parameters, age, mass):
    a, b, p, q, m0 = parameters.values()
    ages, member, count = np.unique(age, return_inverse=True, return_counts=True)

    def field(_, y):
        return p * np.exp((a - 1) * y) - q * np.exp((b - 1) * y) * (y if a == b else 1)

    y = solve_ivp(field, ages[[0, -1]], [np.log(m0)], "LSODA", ages, rtol=1e-11, atol=1e-11).y[0]
    return count @ (y - np.bincount(member, np.log(mass)) / count) ** 2


@pytest.mark.parametrize("key", LFSS)
def test_lfss_reaches_the_reference_optimum_and_the_parameters_give_it(key):
    age, mass = data.mass_at_age(key)
    n, *expected = LFSS[key]
    fits = growth.compare(age, mass, models=["linear", "von-bertalanffy", "parks", "putter"])
    assert fits[0].n == n
    assert fits[0].statistics["lfss"] == pytest.approx(expected[0], rel=1e-3)
    for fit, best_known in zip(fits, expected, strict=True):
        assert fit.status != "not-converged"
        assert fit.statistics["lfss"] <= best_known * 1.001
        assert lfss_by_scipy(fit.parameters, age, mass) == pytest.approx(
            fit.statistics["lfss"], 1e-5
        )
    putter = fits[-1]
    if key in ("2", "4", "5", "6", "9", "10", "15", "female", "male"):
        assert putter.parameters["a"] == putter.parameters["b"]
        assert any("a = b" in warning for warning in putter.warnings)
    if key in ("7", "15", "male"):
        assert putter.parameters["a"] == 0
    if key in ("3", "7"):
        assert putter.status == "unidentified"


@pytest.mark.parametrize(
    ("name", "model", "fixed"),
    [
        ("Rat42", "logistic", {}),
        ("Rat43", "richards", {}),
        ("BoxBOD", "von-bertalanffy", {"t0": 0}),
        ("Misra1a", "von-bertalanffy", {"t0": 0}),
    ],
)
def test_nist_certified_values(name, model, fixed):
    x, y, certified, errors = data.nist(name)
    fit = growth.fit(x, y, model=model, kind="length", fixed=fixed)

    def as_nist(Linf, K, t, d=1):
        return np.array([Linf, K] if fixed else [Linf, K * t + np.log(d), K, d])[: len(certified)]

    found = np.array(list(fit.parameters.values()))
    jacobian = np.array([as_nist(*(found + h)).imag / 1e-30 for h in 1e-30j * np.eye(len(found))])
    assert fit.status == "ok"
    np.testing.assert_allclose(as_nist(*found), certified, rtol=5e-7)
    np.testing.assert_allclose(np.diag(jacobian.T @ fit.covariance @ jacobian) ** 0.5, errors, 5e-5)


def test_fsa_spot():
    fit = growth.fit(*data.size_at_age("SpotVA1", "age", "tl"), kind="length")
    assert fit.status == "ok"
    np.testing.assert_allclose(list(fit.parameters.values()), [16.798, 0.22493, -2.5574], 5e-5)
    np.testing.assert_allclose(np.diag(fit.covariance) ** 0.5, [1.9346, 0.06922, 0.47496], 2e-4)


def test_fsa_black_drum():
    fish = data.size_at_age("BlackDrum2001", "otoage", "tl", "sex == 'male' and otoage < 50")
    fits = growth.compare(*fish, kind="length", models=["von-bertalanffy", "gompertz", "logistic"])
    np.testing.assert_allclose(
        list(fits[0].parameters.values()), [1196.72, 0.141827, -1.59431], 1e-5
    )
    likelihoods = [fit.statistics["log_likelihood"] for fit in fits]
    np.testing.assert_allclose(likelihoods, [-386.14, -388.38, -390.88], atol=0.005)


def test_mosquitofish_asymptote_is_flagged():
    fit = growth.fit(*data.size_at_age("Mosquitofish", "age2", "sl", "sitenum == 4"), kind="length")
    assert [round(v, d) for v, d in zip(fit.parameters.values(), (1, 2, 2), strict=True)] == [
        266.9,
        0.07,
        -0.72,
    ]
    assert fit.standard_errors["Linf"] == pytest.approx(430, abs=1)
    assert fit.status == "unidentified"
    assert "asymptote is not identified" in fit.warnings[0]


@pytest.mark.parametrize(
    ("key", "lfss", "pprob", "sigmoid"),
    [
        ("2", (0.727, 0.818, 0.566), (0.5, 0.05, 0.367), False),
        ("4", (0.693, 0.636, 0.610), (0.5, 0.071, 0.086), False),
        ("5", (2.202, 1.906, 1.714), (0.5, 0.305, 0.493), False),
        ("6", (7.468, 1.427, 1.033), (0.037, 0.215, 0.5), False),
        ("8", (24.607, 36.756, 1.269), (0, 0, 0.5), True),
    ],
)
def test_table_3_sigmoid_test(key, lfss, pprob, sigmoid):
    test = growth.sigmoid_test(*data.mass_at_age(key))
    assert test.sigmoid is sigmoid
    np.testing.assert_allclose([fit.statistics["lfss"] for fit in test.fits], lfss, rtol=1e-3)
    np.testing.assert_allclose([fit.statistics["pprob"] for fit in test.fits], pprob, atol=0.003)


@pytest.mark.parametrize(("key", "ages", "duplicates"), [("1", 7, 0.848), ("10", 18, 0.844)])
def test_table_2_screening(key, ages, duplicates):
    age, mass = data.mass_at_age(key)
    found = growth.screen(age, mass)
    assert (found.passes, found.ages, round(found.duplicates, 3)) == (True, ages, duplicates)
    assert not growth.screen(age[age < 6], mass[age < 6]).passes


@pytest.mark.parametrize(("name", "key"), [("round-whitefish", "8"), ("smallmouth-bass", "9")])
def test_published_curves_pass_through_their_data(name, key):
    age, mass = data.mass_at_age(key)
    curve = published.model(name)
    assert curve.age0 == age.min()
    assert abs(np.mean(np.log(mass / curve(age)))) < 0.1  # the table's values are rounded


# Linf, K, t0, C and ts, and minus the log-likelihood, by R's nls from its best of 60 starts.
@pytest.mark.parametrize(
    ("site", "bounds", "expected", "loss"),
    [
        (None, {"C": (0, 1)}, (71.859, 0.26683, -1.9171, 1, 0.0853), 711.9291),
        (None, {}, (71.506, 0.27066, -1.9058, 1.1046, 0.0854), 711.8666),
        (2, {}, (35.848, 2.01189, -0.02109, 1.9479, 0.8817), 2073.7156),
        (4, {}, (45.975, 1.04637, -0.19740, 1.2803, 0.7513), 2029.2892),
        (9, {}, (41.547, 1.31405, -0.21375, 0.6214, 0.7174), 2491.9148),
    ],
)
def test_somers_reaches_rs_optimum_with_no_start(site, bounds, expected, loss):
    source = (
        ("Mosquitofish", "age2", "sl", f"sitenum == {site}") if site else ("Bonito", "age", "fl")
    )
    fit = growth.fit(*data.size_at_age(*source), kind="length", model="somers", bounds=bounds)
    assert -fit.statistics["log_likelihood"] == pytest.approx(loss, abs=1e-4)
    np.testing.assert_allclose(list(fit.parameters.values()), expected, rtol=1e-3, atol=1e-4)
    assert fit.status == ("edge" if bounds else "ok")


def test_schnute_on_haddock_and_its_tools():
    fish = data.size_at_age("haddock", "age", "len")
    fit = growth.fit(*fish, kind="length", model="schnute", fixed={"t1": 1, "t2": 10})
    assert -fit.statistics["log_likelihood"] == pytest.approx(121423.1013, abs=1e-3)
    np.testing.assert_allclose(
        list(fit.parameters.values()), [15.5161, 67.9364, 0.279962, 0.828436], 2e-5
    )
    np.testing.assert_allclose(np.diag(fit.covariance)[:2] ** 0.5, [0.0738, 0.1055], rtol=2e-3)
    L1, L2, a, b = fit.parameters.values()
    limit = ((L2**b - L1**b * np.exp(-9 * a)) / -np.expm1(-9 * a)) ** (1 / b)
    assert fit.derived["asymptote"] == pytest.approx(limit)
    wald = fitting.intervals(fit, "wald")["b"]
    for found in (fitting.intervals(fit), fitting.posterior(fit, chains=2).intervals()):
        np.testing.assert_allclose(found["b"], wald, atol=0.4 * fit.standard_errors["b"])
