"""New data from a fit, against SciPy's laws and against sampling done by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from ayujax import InputError, fitting, growth, montecarlo, tags
from tests.fitting.test_solve import POSITIVE, START, bertalanffy, log_likelihood
from tests.models.tools import quick_jit

RNG = np.random.default_rng(5)
AGE = np.repeat(np.arange(1.0, 9), 25)
LENGTH = bertalanffy(AGE, 60, 0.3, -0.5) + RNG.normal(0, 3, len(AGE))
KEYS = jax.random.split(jax.random.key(0), 200)


def many(fit, **design):
    return jax.device_get(quick_jit(jax.vmap(lambda key: fit.simulate(key, **design)))(KEYS))


def follows(values, law="norm", *shape):
    return stats.kstest(np.ravel(values), law, shape).pvalue > 1e-3


@pytest.fixture(scope="module")
def fit():
    return growth.fit(AGE, LENGTH, kind="length")


def test_sizes_scatter_about_the_curve_at_any_ages(fit, float32):
    for design in ({}, {"age": np.linspace(1, 20, 7)}):
        mean = bertalanffy(design.get("age", AGE), *fit.parameters.values())
        assert follows((many(fit, **design)["size"] - mean) / fit.statistics["sigma"])


def test_a_study_of_another_design_has_the_errors_that_least_squares_predicts(fit, float32):
    age, values = np.repeat([1.0, 3, 12], 20), np.array(list(fit.parameters.values()))

    def trial(key):
        found = fit.solve(**fit.simulate(key, age=age))
        return (found.parameters["K"] - values[1]) ** 2, found.converged

    study = montecarlo.estimate(trial, key=0, paths=2000)
    slopes = np.array([bertalanffy(age, *(values + 1e-20j * d)).imag * 1e20 for d in np.eye(3)])
    variance = fit.statistics["sigma"] ** 2 * np.linalg.inv(slopes @ slopes.T)[1, 1]
    assert study.mean[1] == 1
    assert abs(study.mean[0] - variance) < 4 * study.standard_error[0]


def test_class_summaries_are_those_of_lognormal_fish():
    ages, logs = AGE[::25], np.log(LENGTH**3).reshape(8, 25)
    summary = {"count": np.full(8, 25), "sd": logs.std(axis=1, ddof=1)}
    fit = growth.fit(ages, np.exp(logs.mean(axis=1)), geometric=True, **summary)
    new, sigma = many(fit), fit.statistics["sigma"]
    assert follows(np.log(new["size"] / fit.model(ages)) * 5 / sigma)
    assert follows(24 * (new["sd"] / sigma) ** 2, "chi2", 24)


def test_the_fish_of_a_tally_are_drawn_one_by_one():
    fit = growth.fit(AGE[::5], LENGTH[::5], kind="length", tally=np.full(40, 5))
    new = fit.simulate(0)
    again = growth.fit(**new, kind="length")
    assert len(np.unique(new["size"])) == 200
    assert fit.solve(**new).standard_errors == pytest.approx(again.standard_errors, rel=1e-4)


def test_limits_and_a_gear_select_as_rejection_does():
    kept = LENGTH > 22
    options = {"smallest": 22, "selection": (25, 32), "error": "student", "fixed": {"nu": 4}}
    fit = growth.fit(AGE[kept], LENGTH[kept], kind="length", **options)
    sigma = fit.parameters["sigma"] * np.sqrt(fit.n / (fit.n - 3))
    fish = float(fit.model(1.0)) + sigma * RNG.standard_t(4, 200_000)
    caught = (fish > 22) & (RNG.random(len(fish)) < special.expit((fish - 25) / 7 * np.log(19)))
    assert follows(many(fit, age=np.ones(20))["size"], fish[caught])


def test_stratified_ages_keep_their_quotas_and_their_errors():
    rng = np.random.default_rng(3)  # whose aged fish happen to fit the quotas poorly
    age = rng.integers(1, 9, 20_000).astype(float)
    length = bertalanffy(age, 60, 0.3, -0.5) + rng.normal(0, 3, len(age))
    bins = (length // 10).astype(int)
    aged = np.concatenate([np.flatnonzero(bins == b)[:40] for b in np.unique(bins)])
    known = np.where(np.isin(np.arange(len(age)), aged), age, np.nan)
    fit = growth.fit(known, length, kind="length", stratified=10)
    new = fit.simulate(1)
    assert (new["size"] // 10 == bins).all()
    assert (np.isnan(new["age"]) == np.isnan(known)).all()
    rates = quick_jit(jax.vmap(lambda key: fit.solve(**fit.simulate(key)).parameters["K"]))(KEYS)
    error = fit.standard_errors["K"]
    assert abs(rates.mean() - fit.parameters["K"]) < 4 * error / np.sqrt(len(KEYS))
    assert abs(rates.std() / error - 1) < 4 / np.sqrt(2 * len(KEYS))


def test_each_row_is_drawn_at_its_own_covariates():
    warm = np.arange(len(AGE)) % 2
    fit = growth.fit(AGE, LENGTH * (1 + warm), kind="length", covariates={"Linf": {"warm": warm}})
    mean = np.where(warm, fit.model_at(warm=1)(AGE), fit.model_at(warm=0)(AGE))
    assert follows((many(fit)["size"] - mean) / fit.parameters["sigma"])


def test_a_users_likelihood_is_inverted_for_its_response(float32):
    fit = fitting.fit(START, log_likelihood, (AGE, LENGTH), bounds=POSITIVE)
    *curve, sigma = fit.parameters.values()
    for design in ({}, {"data": (np.linspace(1, 9, 30),)}):
        age, length = many(fit, **design)["data"]
        assert follows((length - bertalanffy(age, *curve)) / sigma)
    assert fit.solve(**fit.simulate(0, data=(np.linspace(1, 9, 30),))).converged


def test_a_likelihood_that_is_no_density_says_what_to_supply():
    def squares(model, age, length):
        return -((length - bertalanffy(age, *model, jnp)) ** 2)

    with pytest.raises(InputError, match="whole density"):
        fitting.fit((50.0, 0.2, 0.0), squares, (AGE, LENGTH)).simulate(0)


def test_tags_are_drawn_as_fish_with_their_own_asymptotes():
    def lengths(Linf, K, Linf_sd, measurement, age_median, age_spread, t0=0, fish=120):
        top, age = RNG.normal(Linf, Linf_sd, fish), age_median * RNG.lognormal(0, age_spread, fish)
        return (bertalanffy(age + t, top, K, 0) + RNG.normal(0, measurement, fish) for t in (0, 2))

    fit = tags.fit(*lengths(60, 0.3, 5, 1, 3, 0.3), np.full(120, 2.0), model="random-asymptote")
    new, (first, second) = many(fit), lengths(**fit.parameters, fish=50_000)
    assert follows(new["released"], first)
    assert follows(new["recaptured"] - new["released"], second - first)


def test_tag_increments_follow_francis():
    first, liberty = LENGTH[:120], RNG.uniform(0.5, 3, 120)
    growth_ = (60 - first) * -np.expm1(-0.3 * liberty) * RNG.normal(1, 0.2, 120)
    fit = tags.fit(first, first + growth_ + RNG.normal(0, 1, 120), liberty)
    mean, value = np.asarray(fit.model.increment(first, liberty)), fit.parameters
    assert follows(
        (many(fit)["recaptured"] - first - mean) / np.hypot(value["s"], value["nu"] * mean)
    )


def test_what_is_drawn_cannot_be_given(fit):
    with pytest.raises(InputError, match="draws size"):
        fit.simulate(0, size=LENGTH)
