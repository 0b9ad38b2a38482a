"""Fits of fish as they are really sampled, against R's values and SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

from ayujax import InputError, fitting, growth
from ayujax.growth._likelihood._tails import student_tail
from tests import data
from tests.growth import sampling
from tests.growth.sampling import curve


def sheet(name):
    return pd.read_csv(data.path(f"size_at_age/{name}.csv"))


def lengths(*columns, **options):
    return growth.fit(*columns, kind="length", **options)


def test_haddock_with_a_linear_and_a_constant_spread_as_fishgrowth():
    fish = data.size_at_age("haddock", "age", "len")
    fit, plain = lengths(*fish, spread="linear"), lengths(*fish)
    expected = [76.2026, 0.236003, 0.03424, 0.7490, 9.8162]
    np.testing.assert_allclose(list(fit.parameters.values()), expected, rtol=2e-4)
    np.testing.assert_allclose(np.diag(fit.covariance)[:2] ** 0.5, [0.2227, 0.001386], rtol=0.01)
    np.testing.assert_allclose(list(plain.parameters.values()), [74.6988, 0.24772, 0.07396], 1e-4)
    losses = [-each.statistics["log_likelihood"] for each in (fit, plain)]
    np.testing.assert_allclose(losses, [115612.8467, 121443.1134], atol=1e-3)
    assert fit.settings["spread_sizes"] == [8, 92]


def test_stratified_ages_as_fishmethods():
    fish = sheet("simulated_stratified")
    fit = lengths(fish["age"], fish["length"], tally=fish["n"], stratified=2, spread="cv")
    gaps = np.subtract(list(fit.parameters.values()), [43.7965, 0.180585, -0.06345, 0.109598])
    errors = np.diag(fit.covariance) ** 0.5
    assert (np.abs(gaps) < errors).all()
    np.testing.assert_allclose(errors[:2], [0.5369, 0.0044], rtol=0.1)
    draws = fitting.bootstrap(fit, draws=200)
    assert draws.values["K"].std() == pytest.approx(errors[1], rel=4 / np.sqrt(400))
    plain = lengths(*fish.dropna()[["age", "length"]].to_numpy().T)
    assert round(plain.parameters["Linf"], 2) == 47.02
    assert any("20 bins of width 2 hold exactly 50" in warning for warning in plain.warnings)


def test_size_limits_as_fishmethods(ayujax):
    options = "--age age --length length --smallest smallest --largest largest --json"
    path = data.path("size_at_age/simulated_size_limits.csv")
    found = ayujax("growth", path, options, "--model von-bertalanffy").json
    (fit,) = found["fits"]
    assert (found["n"], round(fit["log_likelihood"], 4)) == (712, -4037.5134)
    expected = {"Linf": 994.076, "K": 0.249176, "t0": -0.57972, "sigma": 96.980}
    assert fit["parameters"] == pytest.approx(expected, rel=2e-5)
    errors = [fit["standard_errors"][name] for name in ("Linf", "K")]
    np.testing.assert_allclose(errors, [17.944, 0.0226], rtol=0.005)


def test_perch_with_a_covariate_as_r(ayujax):
    options = "--age age --length length --error lognormal --json"
    options += " --covariate Linf=heated --covariate K=heated --covariate t0=heated"
    (fit,) = ayujax("growth", data.path("size_at_age/perch.csv"), options).json["fits"]
    value = fit["parameters"]
    found = [*np.log([value["Linf"], value["K"]]), value["t0"]]
    np.testing.assert_allclose(found, [3.622744, -1.936055, -0.52284], atol=3e-5)
    slopes = [f"{name}:heated" for name in ("Linf", "K", "t0")]
    np.testing.assert_allclose([value[s] for s in slopes], [-8.29e-4, 0.360177, 0.30861], atol=3e-5)
    errors = [fit["standard_errors"][slope] for slope in slopes]
    np.testing.assert_allclose(errors, [0.0362, 0.0689, 0.0704], rtol=2e-3)
    fish = data.size_at_age("perch", "age", "length")
    without = lengths(*fish, error="lognormal").statistics["log_likelihood"]
    of_logarithms = np.array([fit["log_likelihood"], without]) + np.log(fish[1]).sum()
    np.testing.assert_allclose(of_logarithms, [4404.6903, 3199.3774], atol=1e-3)


@pytest.mark.parametrize("nu", [1.0, 2.5, 30.0, 1000.0])
def test_students_tail_is_scipys(nu):
    z = np.array([0, 1e-3, 0.3, -2, 8, 20])
    np.testing.assert_allclose(student_tail(z, nu), stats.t.sf(abs(z), nu), rtol=1e-7)


def test_every_option_at_once_maximises_the_likelihood_that_quadrature_gives():
    rng = np.random.default_rng(1)
    age = sampling.ages(rng, 1500).clip(0, 8)
    size = curve(age) * np.exp(0.07 * rng.standard_t(4, len(age)))

    def gear(y):
        return special.expit(np.log(19) * (y - 25) / 10)

    kept = (rng.random(len(age)) < gear(size)) & (size < 58)
    age, size = age[kept], size[kept]
    bins = (size // 10).astype(int)
    aged = np.array([np.sum(bins[:i] == b) < 25 for i, b in enumerate(bins)])
    share = np.ones(6)
    share[bins] = np.bincount(bins, aged)[bins] / np.bincount(bins)[bins]
    options = {"error": "log-student", "spread": "linear", "model": "gompertz"}
    options |= {"selection": (25, 35), "largest": 58, "stratified": 10}
    fit = lengths(np.where(aged, age, np.nan), size, **options)
    age, size = age[aged], size[aged]

    def density(y, t, Linf, K, ti, small, large, nu):
        mean = Linf * np.exp(-np.exp(-K * (t - ti)))
        sigma = small + (large - small) * (mean - size.min()) / np.ptp(size)
        kept = gear(y) * share[(y // 10).astype(int)]
        return stats.t.pdf(np.log(y), nu, np.log(mean), sigma) / y * kept

    def log_likelihood(values):
        def each_age(y):
            return density(y, np.arange(1, 9)[:, None], *values)

        spans = zip(range(0, 60, 10), [10, 20, 30, 40, 50, 58], strict=True)
        total = sum(integrate.fixed_quad(each_age, *span, n=40)[0] for span in spans)
        return np.log(density(size, age, *values) / total[age.astype(int) - 1]).sum()

    best = np.array(list(fit.parameters.values()))
    assert fit.statistics["log_likelihood"] == pytest.approx(log_likelihood(best), abs=0.01)
    rise = optimize.approx_fprime(best, log_likelihood, 1e-7)
    assert rise @ fit.covariance @ rise < 1e-3
    assert stats.kstest(fitting.residuals(fit), "norm").pvalue > 0.001


def test_a_tally_is_its_fish_one_by_one():
    age, length, n = pd.read_csv(data.case("tally")).to_numpy().T
    fit, singly = lengths(age, length, tally=n), lengths(age.repeat(n), length.repeat(n))
    assert fit.standard_errors["Linf"] == pytest.approx(0.305, abs=5e-4)
    assert fit.statistics == pytest.approx(singly.statistics)
    assert fit.n == 800
    spread = fitting.bootstrap(fit).values["Linf"].std()
    assert spread == pytest.approx(0.305, rel=4 / np.sqrt(2000))


@pytest.mark.parametrize(
    ("simulate", "options", "words"),
    [
        (sampling.stratified, {"stratified": 2, "spread": "cv"}, "--stratified"),
        (sampling.proportional, {"spread": "cv"}, "--spread cv"),
    ],
)
def test_the_plain_fit_is_warned_and_the_right_one_covers(simulate, options, words):
    sets = 60
    fish = sampling.stacked(simulate, sets, np.random.default_rng(0))
    curves = {"kind": "length", "models": ["von-bertalanffy"]}
    plain = growth.compare(**{k: v[~np.isnan(fish["age"])] for k, v in fish.items()}, **curves)
    assert np.mean([words in " ".join(fit.warnings) for fit in plain]) > 0.9
    fits = growth.compare(**fish, **curves, **options)
    z = [(fit.parameters["Linf"] - 60) / fit.standard_errors["Linf"] for fit in fits]
    assert abs(np.mean(z)) < 3.5 / np.sqrt(sets)
    assert np.std(z) == pytest.approx(1, abs=3.5 / np.sqrt(2 * sets))


def test_a_prediction_band_follows_the_spread():
    fit = lengths(**sampling.proportional(np.random.default_rng(0), 3000), spread="cv")
    at = np.array([1.0, 10])
    band = fitting.bootstrap(fit, draws=500).band(at, prediction=True)
    held = np.diff(stats.norm.cdf(np.array(band) / curve(at), 1, 0.1), axis=0)
    np.testing.assert_allclose(held, 0.95, atol=0.012)


def test_unsexed_young_join_each_sex_and_a_mass_curve_has_k():
    fish = sampling.at_random(np.random.default_rng(0))
    age, mass = fish["age"], fish["size"] ** 3
    sex = np.where(age < 2, None, np.resize(["F", "M"], len(age)))
    fits = growth.compare(age, mass, by=sex, unsexed=[None], models=["von-bertalanffy"])
    for fit, other in zip(fits, "MF", strict=True):
        alone = growth.fit(age[sex != other], mass[sex != other])
        assert fit.parameters == pytest.approx(alone.parameters, rel=1e-6)
        assert fit.derived["K"] == pytest.approx(fit.parameters["q"] / 3)


def test_a_hierarchy_over_many_cohorts_finds_their_spread(ayujax, tmp_path):
    rng = np.random.default_rng(0)
    tops = 60 * rng.lognormal(0, 0.1, 16)
    cohort, age = np.repeat(np.arange(16), 60), np.tile(np.arange(1.0, 11), 96)
    size = curve(age, tops[cohort]) + rng.normal(0, 2, len(age))
    pd.DataFrame({"c": cohort, "age": age, "cm": size}).to_csv(tmp_path / "fish.csv")
    options = "--age age --length cm --model von-bertalanffy --hierarchy c --vary Linf --json"
    found = ayujax("growth", tmp_path / "fish.csv", options, "--draws 400").json["hierarchy"]
    lower, upper = found["intervals"]["Linf_sd"]
    assert lower < np.log(tops).std(ddof=1) < upper < 2.5 * lower
    assert max(found["uncertainty"]["r_hat"].values()) < 1.03


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"smallest": 2.5}, "2 rows are beyond their smallest size"),
        ({"stratified": 1}, "fish that were only measured"),
        ({"tally": [1, 0.5, 1]}, "whole numbers"),
        ({"selection": (2, 2)}, "two different sizes"),
        ({"count": [2, 2, 2], "error": "student"}, "need single fish"),
        ({"spread": "cv", "kind": "length", "fixed": {"sigma": 1}}, "Fix cv instead"),
        ({"covariates": {"K": {"x": [1, 2]}}}, "one value for each of the 3 rows"),
    ],
)
def test_bad_sampling_is_refused_with_its_cause(options, words):
    with pytest.raises(InputError, match=words):
        growth.fit([1, 2, 3], [1, 2, 3], **options)
