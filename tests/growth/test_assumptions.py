"""A fit says when its assumptions fail, and is quiet when they hold."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ayujax import growth
from tests import data
from tests.growth import sampling


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("one_typo", ["Line 16: ", "a slip", "K 0.254"]),
        ("age_99", ["Lines 122, 123 and 124: age 99", "a code", "K 0.254 (not 0.37)"]),
        ("two_units", ["80 outlying rows", "Lines 2 to 11,", "second unit", "Linf 99.8 (not 148)"]),
    ],
)
def test_outlying_rows_are_named_with_their_cause_and_effect(ayujax, name, words):
    options = "--age age --length length --model von-bertalanffy --json"
    found = ayujax("growth", data.case(name), options).json
    (fit,) = found["fits"]
    assert fit["n"] == len(pd.read_csv(data.case(name)))
    assert all(word in fit["warnings"][0] for word in words), fit["warnings"]


def test_student_errors_withstand_a_slip():
    age, length = pd.read_csv(data.case("one_typo")).to_numpy().T
    fit = growth.fit(age, length, kind="length", error="student")
    assert abs(fit.parameters["K"] - 0.254) < fit.standard_errors["K"]
    assert "Index 14" in fit.warnings[0]


@pytest.mark.parametrize("n", [40, 300])
def test_a_slip_anywhere_is_found(n):
    rng = np.random.default_rng(0)
    fish = sampling.stacked(sampling.proportional, 40, rng, n=n)
    slips = n * np.arange(40) + rng.integers(n, size=40)
    fish["size"][slips] *= 10
    fits = growth.compare(**fish, kind="length", models=["von-bertalanffy"])
    assert all(f"Index {row}:" in fit.warnings[0] for row, fit in zip(slips, fits, strict=True))


def test_female_sablefish_lack_fit_in_mass_and_young_fish_in_length():
    mass = growth.fit(*data.mass_at_age("female"))
    assert any("Lack of fit" in warning for warning in mass.warnings)
    fish = data.size_at_age("sablefish", "age", "length", "Sex == 'Female'")
    warnings = growth.fit(*fish, kind="length").warnings
    assert any("size at age 0 is 45.7" in w and "--smallest" in w for w in warnings)


@pytest.mark.parametrize("kind", ["length", "mass"])
@pytest.mark.parametrize("n", [30, 300])
def test_fewer_than_one_clean_fit_in_twenty_is_warned(kind, n):
    rng = np.random.default_rng(0)
    fish = sampling.stacked(sampling.at_random, 300, rng, n=n)
    if kind == "mass":
        fish["size"] = sampling.curve(fish["age"]) ** 3 * rng.lognormal(0, 0.3, len(fish["age"]))
    fits = growth.compare(**fish, kind=kind, models=["von-bertalanffy"])
    assert np.mean([bool(fit.warnings) for fit in fits if fit.status == "ok"]) < 0.05


def test_a_large_sample_is_not_warned_about_trifles():
    rng = np.random.default_rng(0)
    age = sampling.ages(rng, 200_000)
    size = sampling.curve(age) * (1 + 0.005 * np.cos(age)) + (2.7 + age / 25) * rng.normal(
        size=len(age)
    )
    size[:3] += 25
    assert growth.fit(age, size.round(), kind="length").warnings == ()


def test_the_lognormality_test_is_cramer_and_von_mises():
    rng, age = np.random.default_rng(0), np.repeat(np.arange(8.0), 25)
    size = (1 + age) * rng.gamma(12, size=len(age))
    miss = np.log(size) - np.log(size).reshape(8, -1).mean(axis=1).repeat(25)
    right = stats.goodness_of_fit(stats.norm, miss, statistic="cvm", n_mc_samples=4000, rng=rng)
    found = growth.screen(age, size)
    assert found.cramer_von_mises == pytest.approx(right.statistic)
    assert found.lognormal_p == pytest.approx(right.pvalue, abs=4 * np.sqrt(0.25 / 4000))
