"""The checks that every family shares: rows that move the answer, rivals, advice and ranges."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from ayujax import fitting, growth
from ayujax.fitting._result._rivals import with_disagreement
from tests import data
from tests.growth import sampling

CURVE = "--age age --length length --model von-bertalanffy"


def sheet(name):
    return pd.read_csv(data.case(name))


def numbers(fit, code):
    return next((each.numbers for each in fit.concerns if each.code == code), None)


def by_scipy(age, length):
    return optimize.curve_fit(sampling.curve, age, length, (60, 0.3, -0.5))[0]


def words(run):
    assert run.code == 0, run.err
    return " ".join(run.out.split())


def test_a_stray_length_is_named_with_the_regression_of_the_others(ayujax):
    fish = sheet("lw_short_fish")
    run = ayujax("length-weight", data.case("lw_short_fish"), "--length length --mass weight")
    assert "Line 22:" in run.err
    assert "b is 2.75 without" in words(run)
    found = numbers(growth.fit_length_weight(fish.length, fish.weight), "outlying-rows")
    logs = np.log(fish)
    assert found["without_rows"]["b"] == pytest.approx(np.polyfit(*logs.drop(20).values.T, 1)[0])
    centred = logs.length - logs.length.mean()
    hat = 1 / 60 + centred[20] ** 2 / np.sum(centred**2)
    assert found["causes"][0]["value"] == pytest.approx(hat, abs=0.01)


def test_student_errors_find_the_optimum_that_passes_a_stray_length_by():
    fish = sheet("lw_short_fish")
    fit = growth.fit_length_weight(fish.length, fish.weight, error="student")
    x, y = np.log(fish.length), np.log(fish.weight)

    def loss(p):
        return np.sum(y - stats.t.logpdf(y, np.exp(p[3]), p[0] + p[1] * x, np.exp(p[2])))

    best = optimize.minimize(loss, [-10, 2.7, -1.5, 1])
    assert fit.statistics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-4)
    assert fit.parameters["b"] == pytest.approx(2.58, abs=0.005)
    assert numbers(fit, "outlying-rows")["rows"] == [20]
    assert fit.statistics["bias_correction"] < 1.1


def test_the_refit_without_a_wild_age_is_a_fresh_one():
    fish = sheet("growth_age_serial")
    found = numbers(growth.fit(fish.age, fish.length, kind="length"), "outlying-rows")
    Linf, K, _ = by_scipy(fish.age.drop(5), fish.length.drop(5))
    assert found["rows"] == [5]
    assert found["without_rows"] == pytest.approx({"Linf": Linf, "K": K}, rel=1e-4)


def test_a_row_that_only_the_derivative_finds_is_named_in_its_own_group():
    rng = np.random.default_rng(0)
    age = np.tile(np.append(np.repeat(np.arange(1.0, 6), 8), 15), 2)
    age[40] = 5
    length = sampling.curve(age) + rng.normal(0, 1, 82)
    length[81] = 51  # no smaller than the fish of age 5, so the screen passes it
    by = np.repeat(["a", "b"], 41)
    sound, pulled = growth.compare(age, length, by=by, kind="length", models=["von-bertalanffy"])
    assert not sound.warnings
    found = numbers(pulled, "outlying-rows")
    assert (found["rows"], found["causes"][0]["cause"]) == ([81], "influential")
    Linf, *_ = by_scipy(age[41:81], length[41:81])
    assert found["without_rows"]["Linf"] == pytest.approx(Linf, rel=1e-4)


def test_a_coarse_scale_is_named_in_place_of_a_change_of_shape(ayujax):
    path, options = data.case("lw_whole_grams"), "--length length --mass weight"
    run = ayujax("length-weight", path, options)
    assert "rounded to the nearest 1" in run.err
    assert "slimmer" not in run.out
    fish = sheet("lw_whole_grams").query("weight > 0").reset_index()
    found = numbers(growth.fit_length_weight(fish.length, fish.weight), "outlying-rows")
    large = fish.drop(found["rows"])
    assert large.length.min() > fish.length[found["rows"]].max()
    line = stats.linregress(np.log(large.length), np.log(large.weight))
    assert found["without_rows"]["b"] == pytest.approx(line.slope)


def test_a_plus_group_is_noticed_and_fitted(ayujax):
    fish = sheet("age_capped_mild")
    found = numbers(growth.fit(fish.age, fish.length, kind="length"), "plus-group")
    (fit,) = ayujax("growth", data.case("age_capped_mild"), CURVE, "--plus-group --json").json[
        "fits"
    ]
    Linf = fit["parameters"]["Linf"]
    assert (fit["warnings"], found["as_plus_group"]["Linf"]) == ([], pytest.approx(Linf))
    assert Linf == pytest.approx(60.4, abs=fit["standard_errors"]["Linf"])  # by the true ages


def test_a_plus_group_under_constant_survival_gives_the_true_curve():
    true_age = np.arange(1.0, 80)
    tally = np.round(1e6 * 0.8**true_age)
    fit = growth.fit(
        np.minimum(true_age, 8),
        sampling.curve(true_age),
        kind="length",
        tally=tally,
        plus_group=True,
    )
    assert fit.parameters == pytest.approx(sampling.TRUTH, rel=2e-3)


def test_a_miss_under_quotas_has_the_side_of_the_population_mean():
    fish = sheet("stratified_miss_sign")
    fit = growth.fit(fish.age, fish.length, kind="length", tally=fish.n, stratified=1)
    found = numbers(fit, "lack-of-fit")
    share = fish.dropna().groupby("length").n.sum() / fish.groupby("length").n.sum()
    own = fish[fish.age == found["age"]]
    mean = np.average(own.length, weights=own.n / share[own.length].values)
    assert found["miss"] == pytest.approx(mean / fit.model(found["age"]) - 1)


def test_groups_may_be_aged_at_their_own_rates(ayujax):
    run = ayujax("growth", data.case("random_share_by_sex"), CURVE, "--by sex --json")
    assert [fit["warnings"] for fit in run.json["fits"]] == [[], []]


def test_advice_names_only_a_curve_that_mends_the_lack_of_fit():
    age = np.repeat(np.arange(1.0, 13), 10)
    length = 60 / (1 + np.exp(3 - 0.8 * age)) + np.random.default_rng(0).normal(0, 1, 120)
    line, usual, _ = growth.compare(
        age, length, kind="length", models=["linear", "von-bertalanffy", "logistic"]
    )
    advice = numbers(line, "lack-of-fit")["advice"]
    assert (advice["--model logistic"], advice["--model von-bertalanffy"]) == (True, False)
    assert "Using --model logistic was tried on these data, and helps." in " ".join(usual.warnings)
    alone = growth.fit(age, length, kind="length")
    assert "has not been tried" in next(w for w in alone.warnings if "Lack of fit" in w)


@pytest.mark.parametrize(
    ("behind", "Linf", "ranged", "warned"),
    [(1, 61, False, False), (1, 63, True, False), (1, 66, True, True), (6, 66, False, False)],
)
def test_rivals_disagree_if_they_are_tied_and_apart(behind, Linf, ranged, warned):
    fish = sampling.at_random(np.random.default_rng(0))
    fit = growth.fit(**fish, kind="length")

    def rival(name, aicc, Linf):
        numbers = {"parameters": {"Linf": Linf}, "standard_errors": {"Linf": 1.0}}
        return dataclasses.replace(fit, name=name, statistics={"aicc": aicc}, **numbers)

    best, _ = with_disagreement([rival("a", 0, 60), rival("b", behind, Linf)], ["Linf"])
    expected = {"Linf": {"a": 60, "b": Linf}}
    assert best.settings.get("rival_estimates") == (expected if ranged else None)
    assert numbers(best, "rivals-disagree") == ({"estimates": expected} if warned else None)


def test_estimates_are_stated_at_the_mean_covariate_and_a_wild_one_is_named(ayujax):
    fish = sheet("general")
    year = fish.year - fish.year.mean()

    def curve(_, Linf, K, t0, slope):
        return sampling.curve(fish.age, Linf, K * np.exp(slope * year), t0)

    (_, K, *_), covariance = optimize.curve_fit(curve, None, fish.length, (60, 0.3, -0.5, 0))
    fit = growth.fit(fish.age, fish.length, kind="length", covariates={"K": {"year": fish.year}})
    assert fit.derived["K_centre"] == pytest.approx(K, rel=1e-5)
    assert fit.standard_errors["K_centre"] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.01)
    assert "Linf_centre" not in fit.derived
    finding = words(ayujax("growth", data.case("general"), CURVE, "--covariate K=year"))
    assert f"K of {K:.3f} (" in finding
    assert "where year is 2020.1 (its mean)" in finding

    length = sampling.curve(fish.age, K=0.3 * np.exp(0.1 * year))
    length += np.random.default_rng(0).normal(0, 2, len(fish))
    wild = fish.year.mask(fish.index == 3, 2120)
    fit = growth.fit(fish.age, length, kind="length", covariates={"K": {"year": wild}})
    found = numbers(fit, "outlying-rows")
    assert (found["rows"], found["without_rows"]["K:year"]) == ([3], pytest.approx(0.1, abs=0.02))


def test_intervals_stay_within_a_parameters_range_even_from_a_file(tmp_path):
    fish = sheet("general")
    fit = growth.fit(fish.age, fish.length, kind="length", error="student")
    assert fit.standard_errors["nu"] > 1000
    fitting.save(tmp_path / "fit.json", fit)
    for each in (fit, *fitting.load(tmp_path / "fit.json")):
        assert fitting.intervals(each, "wald")["nu"] == (1, 1000)


def test_the_finding_tells_of_every_group(ayujax):
    finding = words(ayujax("growth", data.case("general"), CURVE, "--by lake"))
    assert all(f"For lake = {lake}, the" in finding for lake in "ABCD")


def test_student_errors_pass_a_stray_oldest_fish_by():
    age = np.append(np.repeat(np.arange(1.0, 6), 4), 12)
    length = sampling.curve(age, 100, 0.15) + np.random.default_rng(1).normal(0, 3, 21)
    length[-1] = 55

    def loss(p):
        mean = sampling.curve(age, *p[:3])
        return -stats.t.logpdf(length, 1 + np.exp(p[4]), mean, np.exp(p[3])).sum()

    fit = growth.fit(age, length, kind="length", error="student")
    best = optimize.minimize(loss, [100, 0.15, -0.5, 1, 0])
    assert fit.statistics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-3)
