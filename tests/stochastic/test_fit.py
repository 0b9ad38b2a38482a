import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ayujax import InputError, fitting, stochastic
from ayujax.distributions import Frechet, Gamma, TruncatedGumbel, Weibull
from ayujax.stochastic._describe._accuracy import MOST_ERROR, by_particles, with_ties_flagged
from ayujax.stochastic._likelihood._weighings import FishRecords, Histories
from tests import data
from tests.stochastic.simulated import NOISE, OWN, truth, weighings

AGES = np.array([1, 2.5, 3, 6.0])


def given_depths(model, mass, depth):
    """The exact density of a fish's weights for each known path of D."""
    known = -np.expm1(-(AGES + 0.5))
    covariance = 0.15**2 * np.minimum.outer(known, known) + 0.02**2 * np.eye(4)
    mean = np.log(1000) + 0.15**2 * (1 - known) / 2 + 3 * np.log(-np.expm1(-depth))
    return (
        stats.multivariate_normal(np.zeros(4), covariance).logpdf(np.log(mass) - mean)
        - np.log(mass).sum()
    )


@pytest.mark.parametrize("name", [*NOISE, "compound-poisson"])
def test_the_filter_and_the_particles_that_check_it_against_brute_force(name):
    model, rng, spans = truth(name)[0], np.random.default_rng(0), np.diff(AGES, prepend=-0.5)
    noise = {
        "none": np.zeros((1, 4)),
        "brownian": rng.normal(0.05**2 / 2 * spans, 0.05 * spans**0.5, (200_000, 4)),
        "gamma-process": rng.gamma(1.5 * spans, 0.1, (200_000, 4)),
        "compound-poisson": rng.gamma(rng.poisson(1.5 * spans, (200_000, 4)), 0.1),
    }[name]
    depths = np.cumsum(0.4 * spans + noise, axis=1)
    fish = np.asarray(stochastic.sample_paths(model, AGES, key=0, paths=20)) * rng.lognormal(
        0, 0.02, (20, 4)
    )

    def marginal(mass):
        scores = np.atleast_1d(given_depths(model, mass, depths))
        if name == "brownian":  # few draws come near an odd fish, so move them there and reweigh
            prior = stats.multivariate_normal(depths.mean(axis=0), np.cov(depths.T))
            moved = depths - prior.mean + special.softmax(scores) @ depths
            scores = given_depths(model, mass, moved) + prior.logpdf(moved) - prior.logpdf(depths)
        return special.logsumexp(scores, b=1 / len(depths))

    exact = [marginal(mass) for mass in fish]
    rows = FishRecords(np.tile(AGES, (20, 1)), np.log(fish), np.ones((20, 4), bool))
    found = jax.jit(Histories().log_density)(model, {}, rows)
    assert np.abs(found - np.array(exact)).mean() < (1e-8 if name == "none" else MOST_ERROR)
    if name != "none":
        sampled = by_particles(model, rows, 20_000, rng)
        assert abs(np.sum(sampled - exact)) < 0.5


LAWS = {
    "weibull": (Weibull(8, 1000), stats.weibull_min(8, scale=1000)),
    "gumbel": (TruncatedGumbel(900, 120), stats.gumbel_r(900, 120)),
    "frechet": (Frechet(8, 900), stats.invweibull(8, scale=900)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_filter_for_an_extreme_value_law_against_a_grid(name):
    law, scipys = LAWS[name]
    model = stochastic.IndividualGrowth(law, **OWN)
    rng = np.random.default_rng(0)
    known = -np.expm1(-(AGES + 0.5))
    steps = np.sqrt(np.diff(known, prepend=0))
    xi, z = np.linspace(-5, 5, 1001), np.linspace(-6, 6, 49)
    final = scipys.isf(
        stats.norm.sf(xi[:, None, None] + np.sqrt(1 - known)[:, None] * z).clip(max=1 - 1e-15)
    )
    curves = np.log(final @ special.softmax(-z * z / 2) * (-np.expm1(-0.4 * (AGES + 0.5))) ** 3)
    paths = np.cumsum(steps * rng.normal(size=(200, 4)), axis=1)
    y = np.transpose([np.interp(p, xi, c) for p, c in zip(paths.T, curves.T, strict=True)])
    y += rng.normal(0, 0.02, y.shape)
    density = np.tile(xi == xi[500], (200, 1))
    for step, curve, seen in zip(steps, curves.T, y.T, strict=True):
        density = density @ stats.norm.pdf(xi[:, None], xi, step) * 0.01
        density = density * stats.norm.pdf(seen[:, None], curve, 0.02) / np.exp(seen)[:, None]
    rows = FishRecords(np.tile(AGES, (200, 1)), y, np.ones((200, 4), bool))
    found = jax.jit(Histories().log_density)(model, {}, rows)
    assert found.sum() == pytest.approx(np.log(density.sum(axis=1)).sum(), abs=0.25)


def test_a_skewed_law_of_asymptotes_is_recognised():
    model = stochastic.IndividualGrowth(Weibull(6, 1000), **OWN)
    usual, skewed = stochastic.compare(
        *weighings(model, 190, 0), models=["none"], asymptotes=["lognormal", "weibull"]
    )
    assert skewed.statistics["aicc"] < usual.statistics["aicc"] - 4
    true = {"asymptote": stats.weibull_min.mean(6, scale=1000), "spread": np.pi / 6**1.5, **OWN}
    for key, value in true.items():
        assert abs(skewed.parameters[key] - value) < 4 * skewed.standard_errors[key], key


def test_fish_of_unknown_and_different_ages_on_a_shared_clock(ayujax, tmp_path):
    fish = pd.read_csv(data.case("tags_shared_clock"))
    fish["date"] = np.array(["2020-04-01", "2021-04-01", "2022-04-02", "2023-04-02"])[fish["years"]]
    fish.to_csv(tmp_path / "fish.csv")
    for options in (
        "--age years --mass length --p 1 --forecast 4",
        "--date date --length length --forecast 2024-04-01",
    ):
        run = ayujax("individuals", tmp_path / "fish.csv", "--id tag --model none --json", options)
        (fit,) = run.json["fits"]
        assert fit["settings"]["ages"] == "unknown"
        assert fit["parameters"]["alpha"] == pytest.approx(0.30, abs=0.015)
        assert fit["parameters"]["spread"] == pytest.approx(0.05, abs=0.01)
        # The first fish measured 342, 374 and 399, so about 17 more are to come in a year.
        assert run.json["forecasts"][0]["median"] == pytest.approx(416, abs=6)


def test_shared_effects_have_the_likelihood_of_one_large_normal_law():
    rng = np.random.default_rng(0)
    ages = np.arange(1.0, 9)
    effects = rng.normal(0, 0.06, 8)
    mass = np.asarray(stochastic.sample_paths(truth("none")[0], ages, key=0, paths=60))
    mass = mass * rng.lognormal(effects, 0.02, mass.shape)
    fit = stochastic.fit(np.arange(60).repeat(8), np.tile(ages, 60), mass.ravel(), shared=True)
    found = {**fit.parameters, **fit.derived}
    known = -np.expm1(-found["reveal"] * (ages - found["t0"]))
    own = found["spread"] ** 2 * np.minimum.outer(known, known) + found[
        "measurement"
    ] ** 2 * np.eye(8)
    covariance = np.kron(np.eye(60), own) + np.kron(
        np.ones((60, 60)), found["shared"] ** 2 * np.eye(8)
    )
    curve = found["asymptote"] * (-np.expm1(-found["alpha"] * (ages - found["t0"]))) ** 3
    misses = np.log(mass / curve) + found["spread"] ** 2 * known / 2
    exact = stats.multivariate_normal(cov=covariance).logpdf(misses.ravel()) - np.log(mass).sum()
    assert fit.statistics["log_likelihood"] == pytest.approx(exact, abs=1)
    for key, value in {"shared": 0.06, "alpha": 0.4, "measurement": 0.02}.items():
        assert abs(found[key] - value) < 3 * fit.standard_errors[key], key
    # On a date that is yet to come, the shared effect is unknown too.
    _, lower, upper = stochastic.forecast(fit.model, ages[:7], mass[0, :7], [8.0, 8.01])
    seen, unseen = (np.log(upper / lower) / (2 * 1.645)) ** 2
    assert unseen - seen == pytest.approx(found["shared"] ** 2, rel=0.01)


@pytest.mark.parametrize("name", NOISE)
def test_parameters_and_the_environment_are_recovered(name):
    model, parameters = truth(name)
    fits = {fit.name: fit for fit in stochastic.compare(*weighings(model, 190, 0))}
    fit = fits[name]
    assert fit.statistics["aicc"] < min(f.statistics["aicc"] for f in fits.values()) + 4
    assert name == "none" or fit.statistics["aicc"] < fits["none"].statistics["aicc"] - 20
    for key, value in parameters.items():
        assert abs(fit.parameters[key] - value) < 4 * fit.standard_errors[key], key
    if name == "gamma-process":  # a filter that flattered a rival into first place is found out
        rival = fits["brownian"]
        gap = (rival.statistics["aicc"] - fit.statistics["aicc"]) / 2 + 1
        flattered = dataclasses.replace(
            rival,
            statistics={**rival.statistics, "aicc": rival.statistics["aicc"] - 2 * gap},
            _estimation=dataclasses.replace(
                rival._estimation, log_likelihood=rival._estimation.log_likelihood + gap
            ),
        )
        assert (
            "could put gamma-process ahead" in with_ties_flagged([flattered, fit])[0].warnings[-1]
        )
        assert "ahead" not in " ".join(fit.warnings)


@pytest.mark.parametrize(
    "model",
    [
        truth("gamma-process")[0],
        stochastic.IndividualGrowth(Gamma(30, 30), alpha=0.4, reveal=0.5, measurement=0.02),
    ],
)
def test_forecast_intervals_cover(model):
    fish = np.asarray(stochastic.sample_paths(model, AGES, key=1, paths=800))
    fish = fish * np.random.default_rng(1).lognormal(0, 0.02, fish.shape)
    median, lower, upper = np.array(
        [stochastic.forecast(model, AGES[:3], mass[:3], 6.0) for mass in fish]
    ).T
    assert abs(np.mean((lower < fish[:, 3]) & (fish[:, 3] < upper)) - 0.9) < 4 * np.sqrt(0.09 / 800)
    assert abs(np.mean(fish[:, 3] < median) - 0.5) < 4 * np.sqrt(0.25 / 800)


def test_the_shared_tools_serve_individual_growth(tmp_path):
    fit = stochastic.fit(*weighings(truth("none")[0], 540, 0))
    wald = fitting.intervals(fit, "wald")["alpha"]
    for draws in (
        fitting.bootstrap(fit, draws=100),
        fitting.posterior(fit, draws=150, warmup=200, chains=2),
    ):
        assert draws.values["alpha"].std() == pytest.approx(fit.standard_errors["alpha"], rel=0.3)
        assert wald.lower < np.median(draws.values["alpha"]) < wald.upper
    assert draws.loo()["elpd"] == pytest.approx(fit.statistics["log_likelihood"] - 6, abs=3)


def test_king_salmon_from_the_command_line(ayujax, tmp_path):
    options = "--id ID --age days --mass w --model none --forecast 300 --json --out"
    run = ayujax("individuals", data.path("repeated/king_salmon.csv"), options, tmp_path)
    (fit,) = run.json["fits"]
    assert (run.json["n"], fit["fish"], fit["status"]) == (2716, 543, "unidentified")
    assert "cannot identify asymptote" in run.err
    assert "miss the mean curve together" in run.err
    assert all(row["lower"] < row["median"] < row["upper"] for row in run.json["forecasts"])
    assert {"paths.png", "forecasts.png", "forecasts.csv"} <= {
        path.name for path in tmp_path.iterdir()
    }


def test_a_slipped_decimal_point_is_named():
    fish, age, mass = weighings(truth("none")[0], 200, 0)
    assert "outliers" not in stochastic.fit(fish, age, mass).settings
    mass[500] *= 10
    fit = stochastic.fit(fish, age, mass)
    assert fit.settings["outliers"] == [500]
    assert "Index 500: far from" in fit.warnings[0]
    others = stochastic.fit(*(np.delete(column, 500) for column in (fish, age, mass)))
    for name, value in fit.concerns[0].numbers["without_rows"].items():
        assert value == pytest.approx(others.parameters[name], rel=1e-3)


def test_asymptotes_that_are_settled_from_birth_leave_the_other_errors_intact():
    rng = np.random.default_rng(0)
    fish, age = np.repeat(np.arange(60), 6), np.tile(np.arange(1.0, 7), 60)
    for _ in range(12):
        length = 400 * rng.lognormal(0, 0.08, 60)[fish] * -np.expm1(-0.3 * (age + 0.1))
        fit = stochastic.fit(fish, age, length * rng.lognormal(0, 0.016, 360), p=1)
        assert fit.standard_errors["asymptote"] == pytest.approx(400 * 0.08 / 60**0.5, rel=0.6)


def test_a_refit_has_a_report():
    fish, age, mass = weighings(truth("none")[0], 200, 0)
    fit = stochastic.fit(fish, age, mass)
    assert "records of 200 fish" in fitting.refit(fit, fixed={"alpha": 0.4})._repr_html_()
    linked = fitting.refit(fit, covariates={"alpha": {"tank": fish % 2}})
    assert "for each unit of tank" in linked._repr_html_()


def test_fish_weighed_once_are_refused():
    with pytest.raises(InputError, match="more than one age"):
        stochastic.fit([1, 2, 3], [1, 2, 3], [5, 6, 7])
