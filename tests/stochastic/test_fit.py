import jax
import numpy as np
import pytest
from scipy import special, stats

from ayujax import InputError, fitting, stochastic
from ayujax.distributions import Gamma
from ayujax.stochastic._observation import Fish, Histories
from tests import data
from tests.stochastic.simulated import NOISE, truth, weighings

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


@pytest.mark.parametrize("name", NOISE)
def test_the_filter_against_brute_force(name):
    model, rng, spans = truth(name)[0], np.random.default_rng(0), np.diff(AGES, prepend=-0.5)
    noise = {
        "none": np.zeros((1, 4)),
        "brownian": rng.normal(0.05**2 / 2 * spans, 0.05 * spans**0.5, (200_000, 4)),
        "gamma-process": rng.gamma(1.5 * spans, 0.1, (200_000, 4)),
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
    rows = Fish(np.tile(AGES, (20, 1)), np.log(fish), np.ones((20, 4), bool))
    found = jax.jit(Histories().log_likelihood)(model, {}, rows)
    assert np.abs(found - np.array(exact)).mean() < (1e-8 if name == "none" else 0.1)


@pytest.mark.parametrize("name", NOISE)
def test_parameters_and_the_environment_are_recovered(name):
    model, parameters = truth(name)
    fits = {fit.name: fit for fit in stochastic.compare(*weighings(model, 540, 0))}
    fit = fits[name]
    assert fit.statistics["aicc"] < min(f.statistics["aicc"] for f in fits.values()) + 4
    assert name == "none" or fit.statistics["aicc"] < fits["none"].statistics["aicc"] - 20
    for key, value in parameters.items():
        assert abs(fit.parameters[key] - value) < 4 * fit.standard_errors[key], key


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


def test_fish_weighed_once_are_refused():
    with pytest.raises(InputError, match="more than one age"):
        stochastic.fit([1, 2, 3], [1, 2, 3], [5, 6, 7])
