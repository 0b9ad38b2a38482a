"""Random effects in a user's model, against TMB 1.9.2, closed forms and dense linear algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import optimize, sparse, special, stats

import ayujax as ax
from ayujax.fitting._random_effects._hessian import Hessian, Structure
from ayujax.fitting._random_effects._laplace import laplace
from ayujax.fitting._random_effects._structure import arrange
from tests.data import path
from tests.fitting import random_effects as models


def agrees(fit, expected):
    """Compare with TMB's estimates to five digits, and with its standard errors to three."""
    values = {**fit.parameters, **fit.derived}
    for name, (value, error) in expected.items():
        assert values[name] == pytest.approx(value, rel=2e-5), name
        assert fit.standard_errors[name] == pytest.approx(error, rel=1e-3), name


def codes(fit):
    return [each.code for each in fit.concerns]


@pytest.fixture(scope="module")
def trees():
    return models.fit_trees(models.orange())


def exact_trees(A, m, s, sd, sigma):
    """The marginal law of each tree's seven measurements is normal."""
    _, age, girth = models.orange()
    shape = special.expit((age[:7] - m) / s)
    covariance = sd**2 * np.outer(shape, shape) + sigma**2 * np.eye(7)
    return stats.multivariate_normal(A * shape, covariance).logpdf(girth.reshape(5, 7)).sum()


def test_orange_trees_match_tmb(trees):
    expected = {
        "A": (192.05315, 15.6577),
        "m": (727.90633, 35.2486),
        "s": (348.07305, 27.0798),
        "sd": (31.64630, 10.2615),
        "sigma": (7.843012, 1.01253),
        "u[0]": (-29.562, 14.739),
    }
    agrees(trees, expected)
    assert (trees.status, trees.warnings, trees.statistics["k"]) == ("ok", (), 5)
    assert trees.statistics["log_likelihood"] == pytest.approx(-131.5718851, abs=1e-6)
    assert trees.statistics["laplace_error"] == pytest.approx(0, abs=1e-9)
    assert trees.model.u[0] == trees.derived["u[0]"]


def test_a_profile_ends_where_the_exact_likelihood_has_fallen_enough(trees):
    found = ax.fitting.intervals(trees)
    for sd in found["sd"]:
        best = optimize.minimize(
            lambda p, sd=sd: -exact_trees(*p[:3], sd, p[3]), [192, 728, 348, 7.8], method="BFGS"
        )
        assert 2 * (best.fun - 131.5718851) == pytest.approx(3.841, abs=0.01)
    assert found["u[0]"] == pytest.approx((-29.562 - 28.888, -29.562 + 28.888), abs=0.01)


def test_a_fit_with_effects_is_saved_and_reported(trees, tmp_path):
    page = ax.report.write(trees, tmp_path / "out")
    (loaded,) = ax.fitting.load(page.parent / "fit.json", models.Trees)
    assert (loaded.derived, loaded.standard_errors) == (trees.derived, trees.standard_errors)
    assert np.array_equal(loaded.model.u, trees.model.u)
    assert "u[4]" in (page.parent / "estimates.csv").read_text()


@pytest.mark.parametrize("tool", ["refit", "bootstrap", "posterior"])
def test_a_tool_that_would_ignore_the_effects_refuses(trees, tool):
    with pytest.raises(ax.InputError, match="random effects"):
        getattr(ax.fitting, tool)(trees)


def test_a_pure_refit_has_the_effects(trees, float32):
    tree, age, girth = models.orange()
    found = trees.solve(data=(tree, age, 1.5 * girth))
    scaled = np.array([found.parameters["sd"], found.model.u[0], found.standard_errors["A"]])
    assert scaled == pytest.approx(1.5 * np.array([31.6463, -29.562, 15.6577]), rel=5e-3)


def test_the_approximation_has_exact_second_derivatives():
    """With f = exp(u) − a·u it is Stirling's formula for −ln Γ(a)."""

    def loss(a):
        joint = Partial(lambda a, u: jnp.exp(u) - a * u, a)
        return laplace(joint, jnp.zeros(1), Structure(1, 1, 0)).sum()

    assert jax.jit(jax.hessian(loss))(3.0) == pytest.approx(-1 / 3 - 1 / 18)


def test_the_theta_logistic_matches_tmb():
    fit = models.fit_theta_logistic(pd.read_csv(path("mixed/thetalog.csv")).y)
    expected = {
        "log_r": (-2.603294, 0.22139),
        "log_theta": (0.762569, 0.44959),
        "log_K": (6.725007, 0.05330),
        "log_Q": (-4.749601, 0.35388),
        "log_R": (-3.188924, 0.13402),
    }
    agrees(fit, expected)
    assert fit.statistics["log_likelihood"] == pytest.approx(-2.971193, abs=1e-6)
    assert not fit.warnings
    assert "X[0], X[1] and 198 more" in fit.summary()


def test_albacore_match_tmb():
    fit = models.fit_albacore(fixed={"tau": 0.05})
    expected = {
        "r": (0.321340, 0.11657),
        "K": (248.5503, 68.044),
        "q": (0.258209, 0.07652),
        "sigma": (0.110431, 0.01916),
        "msy": (19.96726, 2.26663),
    }
    agrees(fit, expected)
    assert fit.statistics["log_likelihood"] == pytest.approx(14.657195, abs=1e-6)
    assert fit.derived["biomass[22]"] == pytest.approx(fit.model.K * np.exp(fit.model.states[22]))


def test_a_variance_of_zero_is_an_edge():
    fit = models.fit_albacore()
    assert (fit.status, fit.concerns[0].numbers["edges"]) == ("edge", {"tau": "lower"})
    assert fit.statistics["log_likelihood"] == pytest.approx(18.055545, abs=1e-5)
    assert np.isfinite([e for name, e in fit.standard_errors.items() if name != "tau"]).all()


class Crossed(eqx.Module):
    mean: float
    log_sds: jax.Array
    fish: jax.Array
    year: jax.Array


def crossed(fish, year, y, **options):
    def log_prior(m):
        sds = jnp.exp(m.log_sds)
        return norm.logpdf(m.fish, 0, sds[0]).sum() + norm.logpdf(m.year, 0, sds[1]).sum()

    def log_likelihood(m, fish, year, y):
        return norm.logpdf(y, m.mean + m.fish[fish] + m.year[year], jnp.exp(m.log_sds[2]))

    start = Crossed(1.0, jnp.zeros(3), jnp.zeros(40), jnp.zeros(6))
    options = {"random": ["fish", "year"], "log_prior": log_prior, **options}
    total = {"derived": lambda m: {"total": m.mean + m.fish[0] + m.year[0]}}
    return ax.fitting.fit(start, log_likelihood, (fish, year, y), **total, **options)


def test_crossed_effects_match_the_normal_law_and_hendersons_equations():
    rng, (fish, year) = np.random.default_rng(0), np.indices((40, 6)).reshape(2, -1)
    y = 3 + rng.normal(0, 1, 40)[fish] + rng.normal(0, 2, 6)[year] + rng.normal(0, 0.5, 240)
    fit = crossed(fish, year, y)
    design = np.hstack([np.eye(40)[fish], np.eye(6)[year]])

    def exact(p):
        variances = np.exp(2 * p[1:])
        prior = np.repeat(variances[:2], [40, 6])
        law = stats.multivariate_normal(
            np.full(240, p[0]), design * prior @ design.T + variances[2] * np.eye(240)
        )
        given = np.linalg.inv(design.T @ design / variances[2] + np.diag(1 / prior))
        effects = given @ design.T @ (y - p[0]) / variances[2]
        return law.logpdf(y), p[0] + design[0] @ effects, design[0] @ given @ design[0]

    best = np.array(list(fit.parameters.values()))
    slopes = (
        np.array([np.subtract(exact(best + h), exact(best - h)) for h in 1e-4 * np.eye(4)]) / 2e-4
    )
    maximum, total, variance = exact(best)
    assert fit.statistics["log_likelihood"] == pytest.approx(maximum, abs=1e-7)
    assert slopes[:, 0] == pytest.approx(0, abs=1e-4)
    assert fit.derived["total"] == pytest.approx(total)
    variance += slopes[:, 1] @ fit.covariance @ slopes[:, 1]
    assert fit.standard_errors["total"] == pytest.approx(variance**0.5, rel=1e-4)

    same = y - y.reshape(40, 6).mean(axis=0)[year]  # the years no longer differ at all
    fit = crossed(fish, year, same + 3)
    assert (fit.status, fit.concerns[0].numbers["edges"]) == ("edge", {"log_sds[1]": "lower"})


class Groups(eqx.Module):
    mean: float
    sd: float
    sigma: float
    u: jax.Array


def fit_groups(log_likelihood, y, group, **options):
    options = {"random": ["u"], "log_prior": lambda m: norm.logpdf(m.u, 0, m.sd), **options}
    start = Groups(0.0, 1.0, 0.7, jnp.zeros(60))
    return ax.fitting.fit(start, log_likelihood, (group, y), **options)


def normal(m, group, y):
    return norm.logpdf(y, m.mean + m.u[group], m.sigma)


def test_groups_of_one_row_cannot_separate_two_variances():
    fit = fit_groups(normal, np.random.default_rng(0).normal(1, 2, 60), np.arange(60))
    assert (fit.status, codes(fit)) == ("unidentified", ["inseparable-effects"])
    assert fit.concerns[0].numbers["names"] == ["sd", "sigma"]


def test_a_standard_deviation_with_no_bounds_also_has_its_edge():
    y = np.tile([-1.0, 1.0], 60) + np.random.default_rng(0).normal(0, 0.3, 120)
    fit = fit_groups(normal, y, np.arange(120) // 2)
    assert (fit.status, fit.concerns[0].numbers["values"]) == ("edge", {"sd": 0})
    assert fit.parameters["sigma"] == pytest.approx(y.std(), rel=1e-5)
    assert fit.standard_errors["mean"] == pytest.approx(y.std() / 120**0.5, rel=1e-3)


def test_the_check_finds_the_error_and_the_bias_that_quadrature_does():
    """Laplace's approximation is known to fail on pairs of yes-or-no answers."""
    rng, group = np.random.default_rng(0), np.arange(120) // 2
    y = 1.0 * (rng.uniform(size=120) < special.expit(rng.normal(0, 2, 60)[group]))

    def log_likelihood(m, group, y):
        return jax.nn.log_sigmoid((2 * y - 1) * (m.mean + m.u[group]))

    def exact(mean, sd):
        z = np.linspace(-8, 8, 801)
        each = special.expit((2 * y[:, None] - 1) * (mean + sd * z)).reshape(60, 2, -1).prod(axis=1)
        return np.log(each @ stats.norm.pdf(z) * (z[1] - z[0])).sum()

    fit = fit_groups(log_likelihood, y, group, fixed=["sigma"])
    error = fit.statistics["log_likelihood"] - exact(fit.model.mean, fit.model.sd)
    assert fit.statistics["laplace_error"] == pytest.approx(error, abs=0.02)
    best = optimize.minimize(lambda p: -exact(*p), [0, 1]).x
    shift = (best[1] - fit.model.sd) / fit.standard_errors["sd"]
    (found,) = (each.numbers for each in fit.concerns if each.code == "laplace-bias")
    assert found["name"] == "sd"
    assert found["shift"] == pytest.approx(shift, rel=0.4)  # it is a first-order estimate


def test_effects_with_no_density_are_named():
    with pytest.raises(ax.InputError, match=r"do not determine the random effect u\[59\]"):
        fit_groups(normal, np.ones(118), np.arange(118) // 2, log_prior=None, fixed=["sd"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"random": ["v"]}, "no parameter 'v'"),
        ({"bounds": {"u": (-1, 1)}}, "cannot have bounds"),
        ({"fixed": ["u"]}, "also fixed"),
        ({"log_prior": lambda m: jnp.log(m.u)}, "log_prior is not finite"),
        ({"derived": lambda m: m.sd}, "dictionary"),
        ({"derived": lambda m: {"sd": m.sd}}, "another name"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ax.InputError, match=words):
        fit_groups(normal, np.ones(120), np.arange(120) // 2, **options)


def test_a_prior_and_derived_quantities_need_no_random_effects():
    y = np.random.default_rng(0).normal(3, 1, 20)
    fit = ax.fitting.fit(
        {"mean": 1.0},
        lambda m, y: norm.logpdf(y, m["mean"], 1),
        (y,),
        log_prior=lambda m: norm.logpdf(m["mean"], 0, 0.5),
        derived=lambda m: {"twice": 2 * m["mean"]},
    )
    assert fit.derived["twice"] == pytest.approx(2 * y.sum() / 24)
    assert fit.standard_errors["twice"] == pytest.approx(2 / 24**0.5, rel=1e-5)


def chain(length, reach):
    return sum(sparse.eye(length, k=k) for k in range(-reach, reach + 1))


def linked(*labels):
    design = sparse.hstack([sparse.eye(each.max() + 1).tocsr()[each] for each in labels])
    return design.T @ design


PATTERNS = {  # for n, each has a structure whose width does not grow: (bandwidth, border)
    "groups": (lambda n: sparse.kron(sparse.eye(n), np.ones((2, 2))), (1, 0)),
    "states": (lambda n: chain(n, 2), (2, 0)),
    "uneven": (lambda n: sparse.block_diag([chain(n, 1), sparse.eye(n), chain(7, 1)]), (1, 0)),
    "crossed": (lambda n: linked(*np.indices((n, 3)).reshape(2, -1)), (0, 3)),
    "states and a level": (
        lambda n: sparse.bmat([[chain(n, 1), np.ones((n, 1))], [np.ones((1, n)), [[1]]]]),
        (1, 1),
    ),
}


def arranged(name, n):
    rng, pattern = np.random.default_rng(0), sparse.csr_array(PATTERNS[name][0](n), dtype=float)
    pattern.data = rng.uniform(-1, 1, pattern.nnz)
    matrix = pattern + pattern.T
    matrix += sparse.diags(abs(matrix).sum(axis=1) + 1)
    order, probes = rng.permutation(matrix.shape[0]), []
    matrix = sparse.csr_array(matrix)[order][:, order]
    found = arrange(lambda rows: probes.append(rows) or rows @ matrix != 0, len(order))
    return matrix, found, len(probes)


@pytest.mark.parametrize("name", PATTERNS)
def test_shuffled_effects_get_a_structure_of_linear_cost(name):
    _, (structure, places), probes = arranged(name, 5000)
    assert (structure.bandwidth, structure.border) == PATTERNS[name][1]
    assert structure.size < 2 * len(places)
    assert probes < 30


@pytest.mark.parametrize("name", PATTERNS)
def test_a_structure_factors_as_the_dense_matrix_does(name):
    matrix, (structure, places), _ = arranged(name, 30)
    dense = np.eye(structure.size)
    dense[np.ix_(places, places)] = matrix.toarray()

    @jax.jit
    def factored(right):
        hessian = Hessian.of(lambda v: dense @ v, structure)
        factor = hessian.factor()
        return factor.log_determinants.sum(), factor.solve(right), hessian.variances()

    log_determinant, solved, variances = factored(right := np.cos(np.arange(len(dense))))
    assert log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    assert np.asarray(solved) == pytest.approx(np.linalg.solve(dense, right))
    assert np.asarray(variances) == pytest.approx(np.diag(np.linalg.inv(dense)))


def test_a_large_dense_hessian_is_refused():
    with pytest.raises(ax.InputError, match="too large to factor"):
        arrange(lambda rows: np.ones(rows.shape, bool), 5000)
