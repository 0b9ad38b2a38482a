"""Settings that depend on the day, and the results of a rule that is kept to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ayujax import InputError, harvest, published
from ayujax.harvest import ConstantEffort, Fishery
from tests.harvest.by_day import by_day

COHORT = published.model("hii-2025")
SEASON = {"end": 101.0, "stock": 800.0}
DAILY = {
    "max_effort": lambda day: jnp.where((day >= 85) & (day < 95), 0, jnp.where(day < 70, 0.2, 0.9)),
    "d": lambda day: 1e-4 + 0.02 * jnp.exp(-(((day - 80) / 5) ** 2)),
    "k": lambda day: 1e-3 * (day / 61) ** 3,
    "gamma": 1.7,
}


def fishery(**settings):
    return Fishery(COHORT, **SEASON | {"dt": 0.1} | settings)


def own_rule(level, threshold):
    return lambda day, stock: level * (day / 101) / (1 + np.e ** ((threshold - stock) / 100))


def results(found):
    return np.array([found.value, found.terminal_biomass, found.catch])


def test_the_equilibrium_with_daily_settings_matches_a_search_in_numpy(float32):
    policy = harvest.solve(fishery(**DAILY), eta=0.8, psi=1.5, times=41)
    np.testing.assert_allclose(results(policy.opening), by_day(0.8, 1.5, **DAILY), rtol=1e-4)
    assert not policy.effort[24:34].any()
    assert policy.effort[:9].max() == pytest.approx(0.2)
    assert policy.effort[34].max() == pytest.approx(0.9)


def test_a_rule_and_its_gradient_match_numpy(float32):
    def ours(x):
        flood = fishery(**DAILY | {"d": lambda day: x[2] * DAILY["d"](day)})
        found = harvest.evaluate(flood, own_rule(x[0], x[1]), eta=0.8, psi=-0.5)
        return found.value, found

    def right(x):
        with jax.enable_x64(True):
            settings = DAILY | {"d": lambda day: x[2] * DAILY["d"](day)}
            return by_day(0.8, -0.5, rule=own_rule(x[0], x[1]), **settings)

    x = np.array([0.8, 300, 1.5])
    both = jax.jit(jax.grad(ours, has_aux=True))
    gradient, found = both(x)
    np.testing.assert_allclose(found, right(x), rtol=1e-4)
    slopes = [(right(x + h) - right(x - h))[0] / (2 * h.sum()) for h in 1e-5 * np.diag(x)]
    np.testing.assert_allclose(gradient, slopes, rtol=2e-3)
    for wrong in ([1.5, 300, 1.5], [-0.1, 300, 1.5], [0.8, 300, -1]):
        assert np.isnan(both(np.array(wrong))[1]).all()


def test_the_dates_of_a_constant_effort_have_a_derivative():
    def ours(x):
        rule = ConstantEffort(x[0], x[1], start=x[2], floor=200)
        return harvest.evaluate(fishery(), rule, eta=0.8).value

    def right(effort, until, start):
        def rule(day, stock):
            return effort * (start <= day < until) * (stock >= 200)

        return by_day(0.8, 0, rule=rule)[0]

    value, gradient = jax.jit(jax.value_and_grad(ours))(np.array([1.0, 90, 72]))
    assert value == pytest.approx(right(1, 90, 72))
    changed = np.array([right(1 - 1e-6, 90, 72), right(1, 90.1, 72), right(1, 90, 72.1)])
    np.testing.assert_allclose(gradient, (changed - value) / np.array([-1e-6, 0.1, 0.1]), rtol=0.03)


@pytest.mark.parametrize("settings", [{}, {"mortality": 0.004, "kappa": 0.6}])
def test_a_rule_has_the_results_of_its_simulated_seasons(settings):
    flood = fishery(**DAILY, **settings, dt=0.02)
    found = harvest.evaluate(flood, own_rule(0.9, 300), eta=0.8)
    seasons = harvest.simulate(flood, own_rule(0.9, 300), key=0, paths=30_000)
    assert abs(seasons.catch.mean - found.catch) < 4 * seasons.catch.standard_error
    assert abs(seasons.biomass.mean - found.terminal_biomass) < 4 * seasons.biomass.standard_error


def test_following_the_equilibrium_gives_its_value_to_first_order_in_the_step():
    def gap(dt):
        policy = harvest.solve(fishery(dt=dt), eta=0.8, psi=1.5, times=401)
        found = harvest.evaluate(fishery(dt=dt), policy, eta=0.8, psi=1.5)
        return abs(found.value / policy.opening.value - 1)

    assert gap(0.025) < gap(0.1) / 3 < 1e-3 / 3


def test_advice_keeps_a_closure_on_its_dates():
    closed = {"max_effort": lambda day: jnp.where((day >= 70) & (day < 90), 0, 0.5)}
    advice = harvest.advise(fishery(**closed), eta=0.3)
    rule = advice.rule.rule
    right = by_day(0.3, 0, rule=rule, **closed)
    assert advice.rule.value == pytest.approx(right[0])
    assert not 70 <= rule.start < 90
    before = by_day(0.3, 0, **closed)[0]
    changed = {
        "start": by_day(0.3, 0, start=61.1, steps=399, **closed),
        "end": by_day(0.3, 0, end=101.1, steps=401, **closed),
        "max_effort": by_day(0.3, 0, max_effort=lambda day: 1.002 * closed["max_effort"](day)),
    }
    for (name, after), step in zip(changed.items(), (0.1, 0.1, 0.001), strict=True):
        assert advice.sensitivity[name].value == pytest.approx((after[0] - before) / step, rel=0.02)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fishery(d=lambda day: 0.01 * (80 - day)), "at least 0, but on day 80"),
        (lambda: fishery(max_effort=lambda day: 0), "closed all season"),
        (lambda: fishery(max_effort=lambda day: 0 if day < 70 else 1), "jnp.where for if"),
        (lambda: fishery(k=lambda day: jnp.ones(2)), "one number"),
        (lambda: fishery(d=lambda day: 20 * (day > 90)), "unstable"),
        (lambda: harvest.evaluate(fishery(), ConstantEffort(2), eta=0), "between 0 and max_effort"),
        (lambda: harvest.evaluate(fishery(), 0.3, eta=0), "function of the day"),
    ],
)
def test_bad_functions_are_refused_by_name(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: harvest.eta_for(fishery(), x),
        lambda x: harvest.best_rule(fishery(), eta=x),
        lambda x: harvest.sensitivity(fishery(k=x), eta=0.6),
        lambda x: harvest.trade_off(fishery(), x),
        lambda x: harvest.advise(fishery(), eta=0.6, psi=x),
        lambda x: harvest.simulate(fishery(), own_rule(x, 300), key=0, paths=10),
    ],
)
def test_a_loop_on_the_host_says_why_it_cannot_be_traced(call):
    with pytest.raises(InputError, match="outside jit, vmap and grad"):
        jax.jit(call)(0.5)


def test_a_loop_on_the_host_runs_under_jit_if_its_arguments_are_concrete():
    eta = jax.jit(lambda: harvest.eta_for(fishery(), 10_000))()
    assert by_day(float(eta), 0)[1] == pytest.approx(10_000, rel=1e-3)
