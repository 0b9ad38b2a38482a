"""Any parameter can be fixed, shared or separate, linear in covariates, or hierarchical."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special, stats

from ayujax import InputError, fitting, growth, spectrum
from tests import data

AGE = np.r_[np.repeat(np.arange(1.0, 13), 20), np.repeat(np.arange(1.0, 13), 4)]
SEX = np.repeat(["F", "M"], [240, 48])
MALE, NOISE = 1 * (SEX == "M"), np.where(SEX == "F", 2, 4)
DAY = np.tile(np.repeat(np.arange(10.0, 181, 12), 20), 2)
SITE = np.repeat([0, 1], 300)
MASS = np.random.default_rng(0).gamma(8, 7 + 2 * SITE) * special.expit(0.05 * DAY - 3)


def curve(t, Linf, K, t0):
    return Linf * -np.expm1(-K * (t - t0))


def sexes(seed, Linf=60):
    size = curve(AGE, Linf, 0.3, -0.5) + np.random.default_rng(seed).normal(0, NOISE)
    return size, growth.compare(AGE, size, by=SEX, kind="length", models=["von-bertalanffy"])


def maximum(log_likelihood, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 20_000, "adaptive": True}
    return optimize.minimize(
        lambda x: -log_likelihood(x), start, method="Nelder-Mead", options=options
    )


def test_groups_keep_their_own_spread_and_a_shared_fit_is_scipys():
    size, fits = sexes(0, 60 - 4 * MALE)
    tests = {h.shared: h for h in fitting.compare_groups(fits)}
    apart = sum(fit.statistics["log_likelihood"] for fit in fits)
    assert (tests[()].k, tests[()].log_likelihood) == (8, pytest.approx(apart))
    best = maximum(
        lambda x: stats.norm.logpdf(size, curve(AGE, x[MALE], x[2], x[3]), x[4 + MALE]).sum(),
        [60, 56, 0.3, -0.5, 2, 4],
    )
    assert tests["K", "t0"].log_likelihood == pytest.approx(-best.fun)
    females, males = fitting.share(fits, ["K", "t0"])
    found = [females.model.Linf, males.model.Linf, males.model.K, females.model.t0]
    np.testing.assert_allclose(found, best.x[:4], rtol=1e-5)
    assert males.standard_errors["K"] == females.standard_errors["K"] < fits[0].standard_errors["K"]
    profile, wald = (fitting.intervals(males, how)["Linf"] for how in ("profile", "wald"))
    np.testing.assert_allclose(profile, wald, atol=0.05 * males.standard_errors["Linf"])


def test_unequal_spreads_and_sizes_bring_no_false_alarms():
    p_values = [
        fitting.compare_groups(sexes(seed)[1], [["Linf", "K", "t0"]])[1].p_value
        for seed in range(60)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_the_perch_covariates_are_rs():
    perch = pd.read_csv(data.path("size_at_age/perch.csv"))
    plain = growth.fit(perch["age"], perch["length"], kind="length", error="lognormal")
    heated = {"heated": perch["heated"]}
    fit = fitting.refit(plain, covariates=dict.fromkeys(["Linf", "K", "t0"], heated))
    value, jacobian = fit.parameters, np.log(perch["length"]).sum()
    assert plain.statistics["log_likelihood"] + jacobian == pytest.approx(3199.3774, abs=1e-3)
    assert fit.statistics["log_likelihood"] + jacobian == pytest.approx(4404.6903, abs=1e-3)
    found = np.log(value["Linf"]), np.log(value["K"]), value["t0"]
    np.testing.assert_allclose(found, [3.622744, -1.936055, -0.52284], atol=5e-5)
    slopes = [f"{name}:heated" for name in ("Linf", "K", "t0")]
    np.testing.assert_allclose(
        [value[n] for n in slopes], [-0.000829, 0.360177, 0.30861], atol=5e-5
    )
    np.testing.assert_allclose(
        [fit.standard_errors[n] for n in slopes], [0.0362, 0.0689, 0.0704], rtol=0.01
    )
    assert np.log(fit.model_at(heated=1).K) == pytest.approx(-1.936055 + 0.360177, abs=1e-4)


def test_a_covariate_that_differs_in_every_row_has_every_tool():
    rng = np.random.default_rng(1)
    celsius = rng.uniform(10, 20, len(AGE))
    size = curve(AGE, 60, 0.1 * np.exp(0.07 * celsius), -0.5) + rng.normal(0, NOISE)
    covariates = {"K": {"celsius": celsius}, "sigma": {"sex": SEX}}
    fit = fitting.refit(growth.fit(AGE, size, kind="length"), covariates=covariates)

    def standardised(x):
        sigma = x[4] * np.exp(x[5] * MALE)
        return (size - curve(AGE, x[0], x[1] * np.exp(x[2] * celsius), x[3])) / sigma, sigma

    best = maximum(
        lambda x: stats.norm.logpdf(standardised(x)[0]).sum() - np.log(standardised(x)[1]).sum(),
        [60, 0.1, 0.07, -0.5, 2, 0.7],
    )
    names = "Linf", "K", "K:celsius", "t0", "sigma", "sigma:sex=M"
    np.testing.assert_allclose([fit.parameters[name] for name in names], best.x, rtol=1e-4)
    np.testing.assert_allclose(fitting.residuals(fit), standardised(best.x)[0], atol=1e-3)
    wald, bayes = (
        fitting.intervals(fit, "wald")["K:celsius"],
        fitting.posterior(fit, chains=2, draws=500),
    )
    for other in (
        fitting.intervals(fit),
        fitting.bootstrap(fit, draws=300).intervals(),
        bayes.intervals(),
    ):
        np.testing.assert_allclose(
            other["K:celsius"], wald, atol=0.6 * fit.standard_errors["K:celsius"]
        )
    assert bayes.loo()["elpd"] == pytest.approx(-best.fun - 6, abs=1.5)


def test_a_cohorts_own_parameters_can_be_fixed_and_given_covariates():
    fit = fitting.refit(
        spectrum.fit(DAY, MASS), fixed={"alpha": 8}, covariates={"beta": {"site": SITE}}
    )

    def log_likelihood(x):
        share = special.expit(special.logit(x[2]) + x[3] * DAY)
        return stats.gamma.logpdf(MASS, 8, scale=x[0] * np.exp(x[1] * SITE) * share).sum()

    best = maximum(log_likelihood, [7, 0.25, 0.05, 0.05])
    found = [fit.parameters[name] for name in ("beta", "beta:site", "f0", "r")]
    np.testing.assert_allclose(found, best.x, rtol=1e-5)
    assert (fit.statistics["k"], fit.standard_errors["alpha"], fit.model.asymptote.alpha) == (
        4,
        0,
        8,
    )


class Level(eqx.Module):
    mean: jax.Array


def test_a_hierarchy_over_an_own_model_is_the_conjugate_one():
    import numpyro.distributions as dist

    def of_values(model, y):
        return norm.logpdf(y, model.mean)

    group = np.repeat(np.arange(5), [1, 2, 4, 8, 16])
    y = np.random.default_rng(0).normal(group / 2)
    priors = {"mean": dist.Normal(0, 1e-3), "mean_sd": dist.LogNormal(0, 1e-3)}
    fit = fitting.fit(Level(0.0), of_values, y)
    found = fitting.posterior(fit, by=group, priors=priors, chains=2)
    for label, count in enumerate(np.bincount(group)):
        draws, spread = found.values[f"mean[{label}]"], (count + 1) ** -0.5
        error = spread / np.sqrt(found.ess["mean_by_group"])
        assert abs(draws.mean() - y[group == label].sum() / (count + 1)) < 4 * error
        assert abs(draws.std() - spread) < 4 * error


def test_rows_that_depend_on_each_other_take_no_covariates():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    fit = fitting.fit(
        Level(0.0), lambda model, y: norm.logpdf(jnp.diff(y, prepend=0), model.mean), y
    )
    with pytest.raises(InputError, match="depends on other rows"):
        fitting.refit(fit, covariates={"mean": {"odd": np.arange(30) % 2}})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"k": 1}}, "Did you mean 'K'"),
        ({"fixed": {"K": -1}}, "must be above 0"),
        ({"covariates": {"K": MALE}}, "Name each covariate"),
        ({"covariates": {"K": {"sex": SEX[1:]}}}, "each of the fit's 288 rows"),
        ({"covariates": {"K": {"x": 0 * AGE}}}, "same in every row"),
        ({"covariates": {"K": {"x": np.where(AGE == 2, np.nan, AGE)}}}, "missing or infinite"),
    ],
)
def test_a_bad_refit_is_refused_with_its_cause(options, words):
    with pytest.raises(InputError, match=words):
        fitting.refit(growth.fit(AGE, sexes(0)[0], kind="length"), **options)
