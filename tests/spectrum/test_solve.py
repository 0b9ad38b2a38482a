"""A cohort's pure fits against new fits, and its simulations against SciPy's laws."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

from ayujax import InputError, fitting, spectrum
from tests.models.tools import both_precisions, precision, quick_jit
from tests.samples.cohorts import DAYS, weighings

RNG = np.random.default_rng(7)
ORDER = RNG.permutation(20 * len(DAYS))
(DAY, MASS), (_, OTHER) = (np.array(weighings(RNG, 0.15))[:, ORDER] for _ in range(2))
MANY = np.repeat(np.linspace(10, 178, 2000), 20)


@functools.cache
def fitted(**options):
    return spectrum.fit(DAY, MASS, **options)


def assert_same(solution, fit, rel):
    assert solution.converged
    assert solution.degrees_of_freedom == pytest.approx(fit._scales.freedom, rel=10 * rel)
    for name, value in fit.parameters.items():
        error = fit.standard_errors[name]
        assert solution.parameters[name] == pytest.approx(value, abs=rel * error), name
        assert solution.standard_errors[name] == pytest.approx(error, rel=rel), name


@both_precisions
@pytest.mark.parametrize("day_effect", [False, True])
def test_a_solve_is_a_new_fit(day_effect, x64):
    fit, new = fitted(day_effect=day_effect), spectrum.fit(DAY, OTHER, day_effect=day_effect)
    with precision(x64):
        assert_same(fit.solve(mass=OTHER), new, 1e-4 if x64 else 1e-2)
        assert not fit.solve(mass=-OTHER).converged


@pytest.mark.parametrize("day_effect", [False, True])
def test_counts_weights_and_other_dates_give_the_fit_of_those_rows(day_effect):
    count = 1 + 4 * (DAY > 100)
    mass, twice = OTHER * count, 1 + (np.arange(len(DAY)) % 3 == 0)
    time = np.where(DAYS[3] == DAY, DAYS[4], DAY)
    fit, arrays = fitted(day_effect=day_effect), {"mass": mass, "count": count}
    if day_effect:
        found = quick_jit(functools.partial(fit.solve, time=time))(**arrays, row_weights=twice)
    else:
        found = quick_jit(fit.solve)(**arrays, time=time, row_weights=twice)
    time, mass, count = (np.repeat(column, twice) for column in (time, mass, count))
    assert_same(found, spectrum.fit(time, mass, count=count, day_effect=day_effect), 1e-4)


def test_a_group_takes_the_rows_of_the_whole_call_or_its_own():
    day, by = np.tile(DAY, 2), np.repeat(["a", "b"], len(DAY))
    first, second = spectrum.compare(
        day, np.append(OTHER, MASS), by=by, curves=["logistic"], spectra=["gamma"]
    )
    assert_same(second.solve(mass=np.append(MASS, OTHER)), first, 1e-4)
    assert second.simulate(0)["mass"] == pytest.approx(fitted().simulate(0)["mass"], rel=1e-6)
    arguments = [fit._estimation.arguments for fit in (first, second)]
    together = arguments[0].joined(arguments)
    assert together.columns["mass"] == pytest.approx(np.append(OTHER, MASS))
    largest = max(fit.statistics["day_effect"] for fit in (first, second))
    assert together._between == pytest.approx(largest**2)


def test_an_estimate_and_its_error_have_the_derivatives_of_refits():
    def rate(mass):
        found = fitted().solve(mass=mass)
        return found.parameters["r"] + 10 * found.standard_errors["r"]

    step = 1e-3 * MASS * np.random.default_rng(0).normal(size=len(MASS))
    fits = (spectrum.fit(DAY, MASS + sign * step) for sign in (1, -1))
    ahead, behind = (fit.parameters["r"] + 10 * fit.standard_errors["r"] for fit in fits)
    assert quick_jit(jax.grad(rate))(MASS) @ step == pytest.approx((ahead - behind) / 2, rel=2e-3)


@pytest.mark.parametrize("law", ["gamma", "inverse-gamma", "lognormal"])
def test_the_explicit_model_draws_its_own_laws(law):
    fit = fitted(spectrum=law, day_effect=True)
    alpha, beta, cv = (fit.parameters[name] for name in ("alpha", "beta", "day_effect"))
    fish, day = {
        "gamma": (stats.gamma, stats.invgamma(cv**-2 + 2, scale=cv**-2 + 1)),
        "inverse-gamma": (stats.invgamma, stats.gamma(cv**-2, scale=cv**2)),
        "lognormal": (stats.lognorm, stats.lognorm(np.log1p(cv**2) ** 0.5, 0, (1 + cv**2) ** -0.5)),
    }[law]
    rng = np.random.default_rng(0)
    right = np.log(fish(alpha, 0, beta).rvs((2000, 20), rng) * day.rvs((2000, 1), rng))
    found = np.log(fit.simulate(1, time=MANY)["mass"] / fit.model.share(MANY)).reshape(-1, 20)
    for summary in (np.mean, np.std, np.max):
        assert stats.ks_2samp(summary(found, axis=1), summary(right, axis=1)).pvalue > 0.001


def test_the_default_model_draws_the_days_that_it_found():
    fit = fitted()
    found = fit.simulate(1, time=MANY, count=np.full(len(MANY), 4))["mass"] / 4
    shares = np.reshape(found / fit.model.mean(MANY), (-1, 20))
    own = (MASS / np.asarray(fit.model.mean(DAY)))[np.argsort(DAY)].reshape(-1, 20)
    within = np.mean(shares.var(axis=1, ddof=1) / shares.mean(axis=1) ** 2)
    assert shares.mean() == pytest.approx(1, abs=0.012)
    assert 4 * within == pytest.approx(np.mean(own.var(1, ddof=1) / own.mean(1) ** 2), rel=0.06)
    between = shares.mean(axis=1).var() - within / 20
    assert between == pytest.approx(fit.statistics["day_effect"] ** 2, rel=0.1)


def test_a_study_under_jit_and_vmap_has_errors_of_the_right_size(float32):
    fit = fitted()
    keys = jax.random.split(jax.random.key(0), 400)
    found = quick_jit(jax.vmap(lambda key: fit.solve(**fit.simulate(key))))(keys)
    assert found.converged.all()
    for name in ("asymptote", "r"):
        estimates = np.asarray((found.parameters | found.derived)[name])
        error = fit.standard_errors[name]
        assert estimates.mean() == pytest.approx(
            (fit.parameters | fit.derived)[name], abs=0.3 * error
        )
        assert estimates.std() == pytest.approx(error, rel=0.15)
        assert np.mean(found.standard_errors[name]) == pytest.approx(error, rel=0.1)


def test_what_cannot_be_done_is_refused_with_a_remedy():
    moments, explicit = fitted(method="moments"), fitted(day_effect=True)
    for call, words in [
        (lambda: moments.solve(mass=OTHER), 'method="likelihood"'),
        (lambda: moments.simulate(0), 'method="likelihood"'),
        (lambda: fitted().solve(sigma=0.1), "was settled"),
        (lambda: fitted().solve(mass=OTHER[:50]), "Give time"),
        (lambda: jax.jit(explicit.solve)(time=DAY), "cannot be traced"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_the_papers_method_has_a_bootstrap_that_draws_days():
    fit = fitted(method="moments")
    draws = fitting.bootstrap(fit, draws=200)
    assert "days and fish" in draws.method
    assert np.std(np.log(draws.values["last_mean"])) == pytest.approx(
        fit.standard_errors["last_mean"] / fit.derived["last_mean"], rel=0.3
    )
