"""Mixed fits, against TMB 1.9.2 and closed forms."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import ayujax as ax
from tests.data import path
from tests.fitting.test_random_effects import agrees, codes


@pytest.fixture(scope="module")
def fish():
    return pd.read_csv(path("mixed/grouper.csv"))


@pytest.fixture(scope="module")
def pooled(fish):
    return ax.growth.fit(fish.age, fish.length_mm, kind="length")


@pytest.fixture(scope="module")
def groupers(fish, pooled):
    return ax.fitting.mixed(pooled, by=fish.fish, vary=["Linf", "K"])


def test_groupers_match_tmb(groupers):
    expected = {
        "Linf": (380.00356, 18.646),
        "K": (0.1150954, 0.008529),
        "t0": (-3.550279, 0.11434),
        "Linf_sd": (0.285726, 0.03892),
        "K_sd": (0.384432, 0.05281),
        "Linf_K_correlation": (-0.587210, 0.12016),
        "sigma": (6.606109, 0.23697),
    }
    agrees(groupers, expected)
    assert (groupers.status, groupers.statistics["k"]) == ("ok", 7)
    assert groupers.statistics["log_likelihood"] == pytest.approx(-1780.236415, abs=1e-5)
    by_quadrature = 1780.130488 - 1780.236415
    assert groupers.statistics["laplace_error"] == pytest.approx(by_quadrature, abs=0.01)


def test_each_group_has_its_own_curve_and_residuals(fish, groupers):
    label = fish.fish[100]
    own, model = (fish.fish == label).to_numpy(), groupers.model_at(group=label)
    assert model.Linf == pytest.approx(groupers.derived[f"Linf[{label}]"])
    misses = fish.length_mm[own].to_numpy() - model(fish.age[own].to_numpy(float))
    scores = ax.fitting.residuals(groupers)[own]
    assert scores == pytest.approx(np.asarray(misses) / groupers.parameters["sigma"])
    assert np.abs(scores).max() < 3


def test_a_shape_that_every_group_misses_is_a_warning(fish, groupers):
    """The youngest groupers lie below their own curves. Fish drawn from the fit do not."""
    (concern,) = groupers.concerns
    assert (concern.code, concern.numbers["age"]) == ("lack-of-fit", 1)
    young = fish[fish.age == 1]
    own = np.array([groupers.model_at(group=label)(1.0) for label in young.fish])
    assert concern.numbers["miss"] == pytest.approx(young.length_mm.mean() / own.mean() - 1, 0.1)
    drawn = ax.growth.fit(fish.age, groupers.simulate(0)["size"], kind="length")
    assert "lack-of-fit" not in codes(ax.fitting.mixed(drawn, by=fish.fish, vary=["Linf", "K"]))


def test_the_command_fits_saves_and_draws_the_groups(ayujax, groupers, tmp_path):
    options = "--age age --length length_mm --mixed fish --vary Linf --vary K --json --out"
    (found,) = ayujax("growth", path("mixed/grouper.csv"), options, tmp_path / "out").json["fits"]
    assert found["parameters"] == pytest.approx(dict(groupers.parameters))
    assert (tmp_path / "out" / "growth.png").exists()
    assert "41 groups (by fish)" in (tmp_path / "out" / "report.html").read_text()
    (loaded,) = ax.fitting.load(tmp_path / "out" / "fit.json")
    assert loaded.derived == found["derived"]


def test_a_simulation_draws_new_groups(fish, groupers):
    """At one age, sizes vary as the lognormal Linf and K say, which 41 fixed curves would not."""
    sizes = jax.vmap(groupers.simulate)(jax.random.split(jax.random.key(0), 2000))["size"]
    p, z = groupers.parameters, np.random.default_rng(0).normal(size=(3, 200_000))
    rho = p["Linf_K_correlation"]
    Linf = p["Linf"] * np.exp(p["Linf_sd"] * z[0])
    K = p["K"] * np.exp(p["K_sd"] * (rho * z[0] + (1 - rho**2) ** 0.5 * z[1]))
    expected = Linf * (1 - np.exp(-K * (fish.age[5] - p["t0"]))) + p["sigma"] * z[2]
    assert sizes[:, 5].mean() == pytest.approx(expected.mean(), abs=4 * expected.std() / 2000**0.5)
    assert sizes[:, 5].std() == pytest.approx(expected.std(), rel=0.08)  # four standard errors


def test_a_correlation_of_one_is_an_edge(fish, groupers):
    """The fish differ along one line, and their errors are at right angles to all else."""
    rng, number = np.random.default_rng(0), pd.factorize(fish.fish)[0]
    u, age = rng.normal(0, 0.15, 41)[number], fish.age.to_numpy()
    size = 380 * np.exp(u) * (1 - np.exp(-0.2 * np.exp(-u) * (age + 2))) + 3 * (-1) ** age
    fit = ax.fitting.mixed(
        ax.growth.fit(age, size, kind="length"), by=fish.fish, vary=["Linf", "K"]
    )
    assert (fit.status, fit.concerns[0].numbers["edges"]) == (
        "edge",
        {"Linf_K_correlation": "lower"},
    )
    assert np.isfinite([fit.standard_errors[name] for name in ("Linf", "K", "Linf_sd")]).all()


GROUP = np.arange(120) // 4


def level(model, y):
    return norm.logpdf(y, model["mean"], model["sigma"])


def one_way(y, by=GROUP):
    fit = ax.fitting.fit({"mean": 10.0, "sigma": 1.0}, level, (y,), bounds={"sigma": (0, None)})
    return ax.fitting.mixed(fit, by=by, vary=["mean"])


def test_a_users_own_fit_matches_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = 10 + rng.normal(0, 2, 30)[GROUP] + rng.normal(0, 1, 120)
    fit, means = one_way(y), y.reshape(30, 4).mean(axis=1)
    within = np.sum((y - means[GROUP]) ** 2) / 90
    between = means.var() - within / 4
    expected = {"mean": y.mean(), "sigma": within**0.5, "mean_sd": between**0.5}
    assert fit.parameters == pytest.approx(expected, rel=1e-6)
    assert fit.standard_errors["mean"] == pytest.approx(means.std() / 30**0.5, rel=1e-5)
    shrunk = y.mean() + between / means.var() * (means[7] - y.mean())
    assert fit.derived["mean[7]"] == pytest.approx(shrunk)
    assert fit.standard_errors["mean[7]"] == pytest.approx(
        (between / means.var() * within / 4) ** 0.5, rel=0.02
    )
    draws = ax.fitting.bootstrap(fit, draws=200)  # of whole groups: rows would give half as much
    assert draws.values["mean"].std() == pytest.approx(fit.standard_errors["mean"], rel=0.2)


def test_groups_that_do_not_differ_are_an_edge():
    y = np.random.default_rng(0).normal(0, 1, (30, 4))
    fit = one_way(10 + (y - 0.9 * y.mean(axis=1, keepdims=True)).ravel())
    assert (fit.status, codes(fit), fit.parameters["mean_sd"]) == ("edge", ["on-edge"], 0)
    assert fit.standard_errors["mean"] == pytest.approx(
        fit.parameters["sigma"] / 120**0.5, rel=1e-4
    )
    json.dumps(dict(fit.statistics), allow_nan=False)


def test_a_spread_that_grows_with_size_is_named_in_large_groups(fish):
    rng, lake = np.random.default_rng(0), np.arange(len(fish)) % 10
    mean = 60 * rng.lognormal(0, 0.05, 10)[lake] * -np.expm1(-0.15 * (fish.age + 0.5))
    plain = ax.growth.fit(fish.age, mean * rng.normal(1, 0.08, len(fish)), kind="length")
    (concern,) = ax.fitting.mixed(plain, by=lake, vary=["Linf"]).concerns
    assert (concern.code, concern.numbers["advice"]) == ("changing-spread", {"--spread cv": True})


@pytest.mark.parametrize(
    ("by", "vary", "words"),
    [
        (np.arange(477), ["Linf"], "Every group has one row"),
        (np.zeros(477, int), ["Linf"], "in one group"),
        (np.arange(40), ["Linf"], "each of the fit's 477 rows"),
        (np.arange(477) // 9, ["Lmax"], "no free parameter named 'Lmax'"),
        (np.arange(477) // 9, [], "one or more"),
    ],
)
def test_groups_that_cannot_be_fitted_are_refused(pooled, by, vary, words):
    with pytest.raises(ax.InputError, match=words):
        ax.fitting.mixed(pooled, by=by, vary=vary)


@pytest.mark.parametrize(
    ("options", "words"),
    [("--mixed fish", "--vary Linf"), ("--mixed fish --vary Linf K --bayes", "with --bayes")],
)
def test_the_command_refuses_what_does_not_combine(ayujax, options, words):
    assert ayujax("growth fish.csv --age age --length length", options).refused(words)
