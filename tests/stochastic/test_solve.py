"""The pure solve and the simulator, against new fits and the normal law of log weights."""

import jax
import numpy as np
import pytest
from scipy import stats

from ayujax import InputError, stochastic
from ayujax._base._checks import assemble
from ayujax.distributions import LogNormal
from ayujax.stochastic._likelihood._weighings import FishRecords, Histories
from ayujax.stochastic._models._growth import Shared
from tests.models.tools import quick_jit
from tests.stochastic.simulated import truth, weighings

MODEL = truth("none")[0]
SHEET = weighings(MODEL, 200, 0)
FISH, AGE, MASS = (column[np.random.default_rng(0).permutation(len(SHEET[0]))] for column in SHEET)
KEYS = jax.random.split(jax.random.key(0), 32)


@pytest.fixture(scope="module")
def fit():
    return stochastic.fit(FISH, AGE, MASS)


def agrees(found, fit, rel=0.01):
    for name, value in fit.parameters.items():
        error = fit.standard_errors[name]
        assert abs(found.parameters[name] - value) <= rel * error, name
        assert found.standard_errors[name] == pytest.approx(error, rel=rel), name


def test_a_solve_is_a_new_fit(fit):
    new = fit.simulate(0, age=10.5 - AGE)  # which reverses the order of each fish's records
    agrees(fit.solve(**new), stochastic.fit(FISH, **new))
    kept = FISH >= 5
    fewer = stochastic.fit(FISH[kept], AGE[kept], MASS[kept])
    agrees(fit.solve(row_weights=kept), fewer)
    agrees(fit.solve(row_weights=np.arange(200) >= 5), fewer)


def test_derivatives_are_those_of_refits(fit):
    def alpha(step):
        weights = 1 + step * (FISH < 50)
        arrays = {"mass": MASS * (1 + step * (AGE > 6) / 20), "age": AGE + step * (AGE < 3) / 20}
        return fit.solve(row_weights=weights, **arrays).parameters["alpha"]

    slope = quick_jit(jax.grad(alpha))(0.0)
    assert slope == pytest.approx((alpha(0.05) - alpha(-0.05)) / 0.1, rel=0.01)


def test_what_cannot_be_solved_is_refused_or_flagged(fit):
    with pytest.raises(InputError, match="fish was settled"):
        fit.solve(fish=FISH)
    with pytest.raises(InputError, match="same in all the rows of one fish"):
        fit.solve(row_weights=AGE)
    assert not fit.solve(age=np.append(-3, AGE[1:])).converged
    assert not fit.solve(mass=np.append(0, MASS[1:])).converged


def test_a_study_in_float32_has_the_spread_that_its_errors_say(fit, float32):
    def trial(key):
        new = fit.simulate(key)
        return new["mass"], fit.solve(**new)

    mass, found = jax.device_get(quick_jit(jax.vmap(trial))(KEYS))
    assert found.converged.all()
    for name in ("asymptote", "spread", "alpha", "measurement"):
        z = (found.parameters[name] - fit.parameters[name]) / found.standard_errors[name]
        assert stats.kstest(z, "norm").pvalue > 1e-3, name
    agrees(jax.tree.map(lambda leaf: leaf[0], found), stochastic.fit(FISH, AGE, mass[0]), 0.05)


def test_a_solve_holds_the_spread_of_shared_effects_and_a_simulation_draws_new_ones():
    fish, age = np.arange(60).repeat(8), np.tile(np.arange(1.0, 9), 60)
    rng = np.random.default_rng(0)
    mass = np.asarray(stochastic.sample_paths(MODEL, age[:8], key=0, paths=60))
    mass = mass * rng.lognormal(rng.normal(0, 0.06, 8), 0.02, mass.shape)
    fit = stochastic.fit(fish, age, mass.ravel(), shared=True)
    agrees(fit.solve(), fit)
    found = fit.solve(**fit.simulate(0))
    assert found.converged
    assert found.derived["shared"] == pytest.approx(fit.derived["shared"])
    assert np.isnan(found.standard_errors["shared"])
    with pytest.raises(InputError, match="age was settled"):
        fit.solve(age=age)


def test_drawn_fish_have_the_law_of_the_model():
    times, count = np.array([0.0, 1, 1, 3]), 5000
    shared = Shared(np.array(0.1), times[[0, 1, 3]], np.full(3, 5.0))
    more = {"entry": LogNormal(2.0, 0.3), "shared": shared, "t0": np.array(0.0)}
    model = assemble(type(MODEL), **vars(truth("gamma-process")[0]) | more)
    rows = FishRecords(np.tile(times, (2, 1)), np.zeros((2, 4)), np.ones((2, 4), bool))
    keys = jax.random.split(KEYS[0], count)
    found = quick_jit(jax.vmap(lambda key: Histories().simulate(key, model, {}, rows)))(keys)
    found = np.asarray(found.log_weights)

    rng = np.random.default_rng(0)
    ages = rng.lognormal(np.log(2), 0.3, (count, 2, 1)) + times
    spans, known = np.diff(ages, prepend=0), -np.expm1(-ages)
    depth = np.cumsum(0.4 * spans + rng.gamma(1.5 * spans, 0.1), axis=-1)
    xi = np.cumsum(rng.normal(0, np.sqrt(np.diff(known, prepend=0))), axis=-1)
    true = np.log(1000) + 0.15 * xi + 0.15**2 * (1 - known) / 2 + 3 * np.log(-np.expm1(-depth))
    exact = rng.normal(true, 0.02) + rng.normal(0, 0.1, (count, 1, 3))[..., [0, 1, 1, 2]]
    for view in (
        lambda y: y[:, 0, 0],
        lambda y: y[:, 0, 3] - y[:, 0, 1],
        lambda y: y[:, 0, 2] - y[:, 0, 1],  # one occasion, so only the errors differ
        lambda y: y[:, 0, 3] - y[:, 1, 3],  # two fish, whose shared effect cancels
    ):
        assert stats.ks_2samp(view(found), view(exact)).pvalue > 1e-3
