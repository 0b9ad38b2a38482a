import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

from ayujax import InputError, fitting, growth, harvest, migration, published, spectrum
from tests import data

AGE = np.repeat(np.arange(1.0, 13), 15)


def curve(t, Linf, K, t0):
    return Linf * -np.expm1(-K * (t - t0))


def lengths(seed=0, Linf=60):
    return curve(AGE, Linf, 0.3, -0.5) + np.random.default_rng(seed).normal(0, 3, len(AGE))


@pytest.fixture(scope="module")
def fit():
    return growth.fit(AGE, lengths(), kind="length")


@pytest.fixture(scope="module")
def cohort():
    day = np.repeat(np.arange(10.0, 181, 12), 30)
    mass = np.random.default_rng(0).gamma(8, 7, len(day)) * special.expit(0.05 * day - 3)
    return day, mass, spectrum.fit(day, mass)


def test_profile_limits_are_where_a_constrained_scipy_fit_reaches_the_f_quantile(fit):
    best = np.array(list(fit.parameters.values()))
    least, found = np.sum((curve(AGE, *best) - lengths()) ** 2), fitting.intervals(fit)
    for i, name in enumerate(fit.parameters):
        for end in found[name]:
            held = optimize.least_squares(
                lambda x, i=i, end=end: curve(AGE, *np.insert(x, i, end)) - lengths(),
                np.delete(best, i),
            )
            assert (2 * held.cost - least) / least * 177 == pytest.approx(
                stats.f.ppf(0.95, 1, 177), rel=2e-3
            )


def test_weak_data_give_open_intervals():
    mosquitofish = growth.fit(
        *data.size_at_age("Mosquitofish", "age2", "sl", "sitenum == 4"), kind="length"
    )
    assert fitting.intervals(mosquitofish)["Linf"] == (pytest.approx(81.35, abs=0.1), np.inf)
    assert fitting.intervals(mosquitofish, "bootstrap")["Linf"].upper == np.inf
    convex = growth.fit(AGE, 15 + AGE**1.05 + np.resize([3, -3], len(AGE)), kind="length")
    found = fitting.intervals(convex)
    assert convex.parameters["Linf"] == found["Linf"].upper == np.inf
    assert 30 < found["Linf"].lower < 1e4


def test_the_bootstrap_matches_the_standard_errors_and_respects_clusters(fit):
    draws = fitting.bootstrap(fit)
    assert draws.failed == 0
    assert draws.values["K"].std() == pytest.approx(fit.standard_errors["K"], rel=0.15)
    assert draws.interval_of(lambda m: m.asymptote) == draws.intervals()["Linf"]
    age = draws.interval_of(lambda m: m.age_at(40.0))
    assert age.lower < fit.model.age_at(40.0) < age.upper
    copies = growth.fit(np.tile(AGE, 4), np.tile(lengths(), 4), kind="length")
    naive, aware = (
        fitting.bootstrap(copies, cluster=c).values["K"].std()
        for c in (None, np.tile(np.arange(180), 4))
    )
    assert aware / naive == pytest.approx(2, rel=0.15)
    lower, upper = draws.band([3.0, 9], prediction=True)
    np.testing.assert_allclose(upper - lower, 2 * 1.96 * fit.statistics["sigma"], rtol=0.05)


def test_failed_refits_are_counted():
    draws = fitting.bootstrap(growth.fit([1, 2, 3, 4, 5], [10, 19, 24, 29, 30], kind="length"))
    assert draws.failed > 0
    assert len(draws) == 1000 - draws.failed
    assert f"{draws.failed} of 1,000 refits" in draws.warnings[0]


def test_the_posterior_matches_importance_sampling_and_priors_can_be_replaced(fit):
    found, defaults = fitting.posterior(fit), fitting.default_priors(fit)
    priors = {name: defaults[name] for name in ("Linf", "K", "t0", "sigma")}
    proposal = stats.multivariate_t(
        [*fit.parameters.values(), 3],
        np.block([[2 * fit.covariance, np.zeros((3, 1))], [np.zeros(3), 0.1]]),
        df=8,
        seed=0,
    )
    x = proposal.rvs(40_000)
    x = x[x[:, 3] > 0]
    log = stats.norm.logpdf(lengths(), curve(AGE, *x.T[:3, :, None]), x[:, 3:]).sum(axis=1)
    weights = special.softmax(
        log
        + sum(p.log_prob(c) for p, c in zip(priors.values(), x.T, strict=True))
        - proposal.logpdf(x)
    )
    for name, column in zip(priors, x.T, strict=True):
        draws = found.values[name]
        assert abs(draws.mean() - weights @ column) < 4 * draws.std() * np.sqrt(
            1 / found.ess[name] + weights @ weights
        )
    assert not found.warnings
    assert found.to_arviz().posterior["Linf"].shape == (4, 1000)
    statistics = found.to_arviz().sample_stats  # the kinetic energy is half a chi-square on 4
    assert float((statistics["energy"] + statistics["lp"]).mean()) == pytest.approx(2, abs=0.2)
    assert np.min(arviz.bfmi(statistics["energy"].values)) > 0.7
    assert found.loo()["elpd"] == pytest.approx(fit.statistics["log_likelihood"] - 4, abs=1)
    firm = fitting.posterior(fit, priors={"Linf": dist.LogNormal(np.log(65), 1e-4)})
    assert np.median(firm.values["Linf"]) == pytest.approx(65, abs=0.02)
    approximate = fitting.posterior(fit, method="vi").values["K"]
    assert abs(approximate.mean() - found.values["K"].mean()) < 0.3 * approximate.std()
    assert approximate.std() == pytest.approx(found.values["K"].std(), rel=0.2)


def test_arviz_leaves_out_each_observation_of_the_numpyro_model(fit):
    start = numpyro.infer.init_to_value(values={**fit.parameters, "sigma": 3.0})
    kernel = numpyro.infer.NUTS(fitting.numpyro_model(fit), init_strategy=start, dense_mass=True)
    chain = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=500, progress_bar=False)
    chain.run(jax.random.key(0))
    found = arviz.loo(arviz.from_numpyro(chain, log_likelihood=True), pointwise=True)
    by_row = found.loo_i if hasattr(found, "loo_i") else found.elpd_i
    assert by_row.shape == AGE.shape
    assert float(by_row.sum()) == pytest.approx(fit.statistics["log_likelihood"] - 4, abs=1)


def test_the_numpyro_model_is_the_fits_likelihood(fit):
    at = {**fit.parameters, "sigma": fit.statistics["sigma"] * np.sqrt(177 / 180)}
    trace = numpyro.handlers.trace(
        numpyro.handlers.substitute(fitting.numpyro_model(fit), at)
    ).get_trace()
    mean = curve(AGE, *fit.parameters.values())
    expected = stats.norm.logpdf(lengths(), mean, at["sigma"])
    np.testing.assert_allclose(trace["log_likelihood"]["fn"].log_factor, expected, rtol=1e-9)
    assert expected.sum() == pytest.approx(fit.statistics["log_likelihood"])
    with pytest.raises(InputError, match="Did you mean 'Linf'"):
        fitting.numpyro_model(fit, priors={"linf": dist.Normal()})


def test_the_sablefish_posterior_is_clean():
    found = fitting.posterior(growth.fit(*data.mass_at_age("female")))
    assert max(found.r_hat.values()) < 1.01
    assert found.divergences == 0


def test_group_tests_match_scipy_and_a_hierarchy_recovers_the_spread():
    truths = 60 * np.exp(np.linspace(-0.1, 0.1, 6))
    size = np.concatenate([lengths(i, Linf) for i, Linf in enumerate(truths)])
    age, group = np.tile(AGE, 6), np.repeat(np.arange(6), len(AGE))
    fits = growth.compare(age, size, by=group, kind="length", models=["von-bertalanffy"])
    tests = {h.shared: h for h in fitting.compare_groups(fits, common_spread=True)}
    joint = optimize.least_squares(
        lambda x: curve(age, x[group], x[6], x[7]) - size, [*truths, 0.3, -0.5]
    )
    assert tests["K", "t0"].log_likelihood == pytest.approx(
        -540 * (np.log(2 * np.pi * 2 * joint.cost / 1080) + 1)
    )
    assert tests["K", "t0"].k == 9
    assert tests["K", "t0"].p_value > 0.001 > tests["Linf",].p_value
    found = fitting.posterior(fits, vary=["Linf"], draws=500, warmup=500)
    assert (
        found.intervals()["Linf_sd"].lower
        < np.log(truths).std()
        < found.intervals()["Linf_sd"].upper
    )
    for i, truth in enumerate(truths):
        assert (
            abs(found.values[f"Linf[{i}]"].mean() - truth)
            < 4 * found.groups[str(i)].values["Linf"].std()
        )


def test_model_averaging_and_the_exponent_map(fit):
    fits = growth.compare(AGE, lengths(), kind="length")
    mean, band = fitting.average(fits, [2.0, 20])
    np.testing.assert_allclose(
        mean, sum(f.statistics["weight"] * f.model(np.array([2.0, 20])) for f in fits)
    )
    assert ((band.lower < mean) & (mean < band.upper)).all()
    profile = growth.exponent_map(fit, a=[0, 1], d=[0, 1])
    bertalanffy, gompertz, logistic = (f.statistics["log_likelihood"] for f in fits[1:4])
    expected = [2 * (bertalanffy - other) for other in (gompertz, logistic)]
    np.testing.assert_allclose(profile.deviance[1] - profile.deviance[0, 1], expected, atol=1e-3)


def test_a_cohorts_uncertainty_agrees_by_every_method_and_reaches_the_policy(cohort):
    day, mass, fit = cohort
    wald, profile = (fitting.intervals(fit, method)["r"] for method in ("wald", "profile"))
    boot, bayes = fitting.bootstrap(fit), fitting.posterior(fit)
    for other in (profile, boot.intervals()["r"], bayes.intervals()["r"]):
        np.testing.assert_allclose(other, wald, atol=0.5 * fit.standard_errors["r"])
    assert bayes.loo()["elpd"] == pytest.approx(fit.statistics["log_likelihood"] - 4, abs=1)
    lower, upper = bayes.band(np.unique(day), prediction=True)
    assert np.mean((lower.repeat(30) < mass) & (mass < upper.repeat(30))) == pytest.approx(
        0.95, abs=0.03
    )
    papers = spectrum.fit(day, mass, method="moments")
    assert fitting.bootstrap(papers).values["r"].std() == pytest.approx(
        papers.standard_errors["r"], rel=0.4
    )
    season = {"end": 178.0, "dt": 0.1}
    values = harvest.solve_draws(harvest.Fishery(fit.model, **season), boot, eta=0.6).opening.value
    fifth = spectrum.SizeSpectrum(
        *(
            type(part)(*(v[5] for v in vars(part).values()))
            for part in (boot.models.asymptote, boot.models.curve)
        )
    )
    assert values[1] == pytest.approx(
        harvest.solve(harvest.Fishery(fifth, **season), eta=0.6).opening.value
    )


def test_the_synthetic_likelihood_agrees_with_resampling_the_days():
    days = migration.simulate_counts(
        published.model("nagara-2023"), np.full(1200, 100), key=5, daylight=868
    )
    fit = migration.fit(days)
    for draws in (fitting.bootstrap(fit), fitting.posterior(fit)):
        sigma = draws.values["sigma"]
        assert sigma.std() == pytest.approx(fit.standard_errors["sigma"], rel=0.3)
        assert abs(sigma.mean() - 0.5775) < 3.5 * sigma.std()


def test_a_saved_fit_gives_wald_intervals_and_explains_the_rest(fit, tmp_path):
    fitting.save(tmp_path / "fit.json", fit)
    (loaded,) = fitting.load(tmp_path / "fit.json")
    assert fitting.intervals(loaded)["t0"] == pytest.approx(
        fitting.intervals(fit, "wald")["t0"], abs=0.002
    )
    with pytest.raises(InputError, match="Fit the data again"):
        fitting.bootstrap(loaded)


def test_the_command_line_carries_draws_from_the_cohort_to_the_policy(ayujax, cohort, tmp_path):
    rows = (
        f"{np.datetime64('2024-05-01') + int(day)},{mass}"
        for day, mass in zip(*cohort[:2], strict=True)
    )
    (tmp_path / "ayu.csv").write_text("\n".join(["date,g", *rows]))
    options = "--date date --mass g --curve logistic --spectrum gamma --bayes --json --out"
    (fit,) = ayujax("cohort", tmp_path / "ayu.csv", options, tmp_path).json["fits"]
    assert fit["intervals"]["r"][0] < fit["parameters"]["r"] < fit["intervals"]["r"][1]
    assert fit["uncertainty"]["divergences"] == 0
    assert (tmp_path / "bands.png").exists()
    found = ayujax("harvest", tmp_path / "fit.json", "--paths 0 --json").json
    assert found["intervals"]["value"][0] < found["value"] < found["intervals"]["value"][1]


def test_the_command_line_compares_the_sexes(ayujax, tmp_path):
    options = "--age otoage --length tl --where otoage<50 --where sex!=unknown --by sex"
    options += " --model von-bertalanffy"
    options += " --intervals --compare-groups --average 10 --exponent-map --json --out"
    found = ayujax("growth", data.path("size_at_age/BlackDrum2001.csv"), options, tmp_path).json
    methods = {f["group"]: f.get("uncertainty", {}).get("method") for f in found["fits"]}
    assert methods == {"female": "profile", "immature": None, "male": "profile"}
    assert [h["k"] for h in found["group_comparison"]] == [8, 7, 7, 7, 6, 6, 6, 5]
    assert found["groups_not_compared"] == ["immature"]
    assert (tmp_path / "exponents.png").exists()
