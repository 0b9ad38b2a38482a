"""Starts, coordinates, sufficient statistics and a concentrated error change nothing but speed."""

import functools

import numpy as np
import pytest
from scipy import special, stats

from ayujax import fitting, growth, lengths, spectrum, stochastic, tags
from ayujax.fitting._inference._refit import as_joint
from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._parameters._links import inside
from ayujax.fitting._result import _status
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._solve._search import plain_search
from tests.lengths.simulated import SHORT
from tests.stochastic.simulated import truth, weighings
from tests.tags.simulated import returns

RNG = np.random.default_rng(3)
AGE, DAY = np.repeat(np.arange(1.0, 13), 15), np.repeat(np.arange(10.0, 181, 12), 60)
LENGTH = 60 * (-np.expm1(-0.4 * (AGE + 1))) ** 2 * RNG.lognormal(0, 0.02, len(AGE))
MASS = RNG.gamma(8, 7, len(DAY)) * special.expit(0.02 * DAY + 2e-4 * DAY**2 - 3)
CUBIC = RNG.lognormal(4, 0.3, len(DAY)) * (1 - 0.7 * np.exp(-0.015 * DAY)) ** 3
FITS = {
    "line": lambda: growth.fit(AGE, LENGTH, kind="length"),
    "sigmoid": lambda: growth.fit(AGE, LENGTH, kind="length", model="richards"),
    "closed family": lambda: growth.fit(AGE, LENGTH**3, model="generalised-von-bertalanffy"),
    "unbounded": lambda: growth.fit(AGE, LENGTH, model="linear"),
    "solved family": lambda: growth.fit(AGE, LENGTH**3, model="parks"),
    "logistic cohort": lambda: spectrum.fit(DAY, MASS, curve="logistic-varying"),
    "cubic cohort": lambda: spectrum.fit(DAY, CUBIC, curve="von-bertalanffy", spectrum="lognormal"),
    "individuals": lambda: stochastic.fit(*weighings(truth("none")[0], 540, 0)),
    "fabens": lambda: tags.fit(*returns(200, 0), model="fabens"),
    "francis": lambda: tags.fit(*returns(200, 0)),
    "random asymptote": lambda: tags.fit(*returns(200, 0), model="random-asymptote"),
    "lengths": lambda: lengths.fit(*SHORT.sample(0), model="von-bertalanffy", bin=2),
}
# The likelihood of length frequencies has many modes, so its plain search starts from the truth.
STARTS = {"lengths": {name: getattr(SHORT, name) for name in ("Linf", "K", "birth", "L50")}}
FITS = {name: functools.cache(fit) for name, fit in FITS.items()}


@pytest.mark.parametrize("name", FITS)
def test_a_plain_search_that_knows_nothing_of_the_hinted_fit_finds_it(name):
    hinted = FITS[name]()
    problem = hinted._estimation.problem
    searched = plain_search(problem.spec, problem.samples, problem.fixed, STARTS.get(name, {}), 24)
    (found,) = optima(searched)
    plain = found.fit(name, _status.concerns(found))
    assert plain.status == hinted.status == "ok"
    assert found.log_likelihood == pytest.approx(hinted._estimation.log_likelihood, abs=1e-3)
    for key, error in hinted.standard_errors.items():
        if error > 0:
            expected = (hinted.parameters | hinted.derived)[key]
            assert found.values[key] == pytest.approx(expected, abs=0.01 * error), key
            assert plain.standard_errors[key] == pytest.approx(error, rel=0.01), key


@pytest.mark.parametrize(
    ("name", "by_fish"),
    [
        ("line", lambda fit, sigma: stats.norm.logpdf(LENGTH, fit.model(AGE), sigma)),
        (
            "closed family",
            lambda fit, sigma: stats.lognorm.logpdf(LENGTH**3, sigma, scale=fit.model(AGE)),
        ),
        (
            "logistic cohort",
            lambda fit, _: stats.gamma.logpdf(
                MASS, fit.parameters["alpha"], scale=fit.parameters["beta"] * fit.model.share(DAY)
            ),
        ),
    ],
)
def test_pooled_rows_add_up_to_scipys_density_of_each_fish(name, by_fish):
    fit = FITS[name]()
    optimum = fit._estimation
    linked, expected = as_joint(optimum), by_fish(fit, optimum.values.get("sigma"))
    values = {**optimum.values, **linked.spec.start(optimum.values)}
    x = np.reshape([inside(p, values[p.name]).item() for p in linked.parameters], (1, 1, -1))
    np.testing.assert_allclose(linked.pieces.row_terms(x, 0)[0], expected, rtol=1e-8, atol=1e-8)
    assert fit.statistics["log_likelihood"] == pytest.approx(expected.sum())


@pytest.mark.parametrize("name", ["sigmoid", "logistic cohort", "individuals"])
def test_the_residuals_of_a_true_model_are_standard_normal(name):
    found = fitting.residuals(fit := FITS[name]())
    assert len(found) == fit.n
    assert stats.kstest(found, "norm").pvalue > 0.001


@pytest.mark.parametrize("freedom", [1, 2.5, 6, 117, 5e4, 1e7, np.inf])
def test_students_quantile_is_scipys(freedom):
    for p in (0.5, 0.75, 0.975, 0.9995):
        assert student_quantile(p, freedom) == pytest.approx(
            stats.t.ppf(p, freedom), rel=1e-8, abs=1e-12
        )
