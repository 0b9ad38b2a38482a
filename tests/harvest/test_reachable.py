"""The solver against the stocks that can be reached, over the whole range of its settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ayujax import harvest, published
from ayujax.harvest import Fishery
from tests.harvest.exact import Chain, Rho, exact, exponential, power

COHORT = published.model("hii-2025")
FIELDS = ("stocks", "value", "terminal_biomass", "effort", "catch")


def draw(rng, rungs):
    """Settings, eta and psi. The stock takes up to this many visits to empty."""
    catch = float(np.round(np.exp(rng.uniform(-2, 5)), 2))
    last = rng.choice([1, rng.uniform(), 1e-4])  # a whole catch, part of one, next to nothing
    settings = {
        "stock": round(catch * (rng.integers(rungs) + last), 8),
        "catch": catch,
        "max_effort": rng.uniform(0.3, 3),
        "d": rng.uniform(0, 0.004),
        "k": rng.uniform(0.0005, 0.004),
        "gamma": rng.uniform(1.2, 3),
    }
    return settings, rng.uniform(0, 1.1), rng.choice([rng.uniform(-0.9, 0), rng.uniform(0, 6)])


def ladder(policy):
    """The first row of each field, from the opening stock down."""
    return [np.atleast_2d(getattr(policy, name))[0, :0:-1] for name in FIELDS]


@pytest.mark.parametrize(
    ("stock", "catch", "biomass"), [(4010, 40, 542), (1000, 30, 491), (4000, 47, 1967)]
)
def test_a_pessimist_with_a_stock_that_is_not_whole_catches(stock, catch, biomass):
    """The biomasses are those of the equations with no time step."""
    settings = {"stock": stock, "catch": catch}
    policy = harvest.solve(Fishery(COHORT, **settings, dt=0.001), eta=0.6, psi=-0.75, times=1)
    right = exact(settings, 0.6, power(-0.75))
    assert right.terminal_biomass[0] == pytest.approx(biomass, abs=0.5)
    np.testing.assert_allclose(policy.opening, right.opening, rtol=5e-4, atol=1e-4)
    np.testing.assert_allclose(policy.stocks, [0, *right.stocks[::-1]])
    np.testing.assert_allclose(policy(61, right.stocks), right.effort, atol=2e-3)


def test_total_catastrophes_are_exact_with_traced_settings():
    @jax.jit
    def solved(settings, eta, psi):
        fishery = Fishery(COHORT, end=101.0, **settings, dt=0.1)
        return harvest.solve(fishery, eta=eta, psi=psi, times=1)

    rng = np.random.default_rng(11)
    for rungs in [2, 20, 100, 500] * 2:
        settings, eta, psi = draw(rng, rungs)
        right = np.array(exact({"end": 101, **settings}, eta, power(psi), steps=400))
        found = np.array(ladder(solved(settings, eta, psi)))
        found = found[:, found[0] > 0]
        shown = np.rint((settings["stock"] - found[0]) / settings["catch"]).astype(int)
        assert shown[0] == 0
        assert len(set(shown)) == min(100, right.shape[1])
        np.testing.assert_allclose(found, right[:, shown], rtol=1e-6, atol=1e-9)
    beyond_the_grid = {**settings, "stock": 1e5, "catch": 1.0, "max_effort": 9.0, "k": 1e-9}
    assert np.isnan(solved(beyond_the_grid, eta, psi).opening).all()


def test_partial_catastrophes_are_close():
    rng = np.random.default_rng(12)
    for _ in range(8):
        settings, eta, psi = draw(rng, 4)
        settings |= {"end": 71.0, "kappa": rng.choice([rng.uniform(), 0.999, 0.01])}
        policy = harvest.solve(Fishery(COHORT, **settings, dt=0.05), eta=eta, psi=psi, times=1)
        right = exact(settings, eta, power(psi), steps=200, depth=6)
        assert (np.diff(policy.stocks) > 0).all()
        assert policy.stocks[-1] == settings["stock"]
        scale = 1e-5 * right.value[0]
        np.testing.assert_allclose(policy.opening[:2], right.opening[:2], rtol=1e-3, atol=scale)
        np.testing.assert_allclose(policy(61, right.stocks), right.effort, atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "levels"),
    [
        ({"stock": 410}, 4),
        ({"stock": 410}, 50),
        ({"stock": 400}, 50),
        ({"stock": 70_003, "catch": 7, "k": 1e-6}, 50),
    ],
)
def test_any_number_of_levels_is_exact(settings, levels):
    settings = {"end": 81.0, **settings}
    fishery = Fishery(COHORT, **settings, dt=0.1, levels=levels)
    policy = harvest.solve(fishery, eta=0.6, psi=-0.5, times=1)
    assert policy.stocks.shape == (levels + 1,)
    assert (np.diff(policy.stocks) > 0).all()
    np.testing.assert_allclose(policy.opening, exact(settings, 0.6, power(-0.5), steps=200).opening)
    if settings["stock"] == 400:
        np.testing.assert_allclose(policy.stocks, np.linspace(0, 400, 51))
    if settings["stock"] < 500:  # so is every other stock that is shown
        other = {**settings, "stock": round(policy.stocks[-2], 9)}
        right = exact(other, 0.6, power(-0.5), steps=200)
        assert policy.terminal_biomass[0, -2] == pytest.approx(right.terminal_biomass[0])


GENERAL = {"end": 71.0, "stock": 110, "catch": 31, "kappa": 0.63, "gamma": 1.7, "k": 0.01}


@pytest.mark.parametrize(
    ("utility", "rho"),
    [
        (harvest.PowerUtility(-0.5), power(-0.5)),
        (harvest.ExponentialUtility(-1e-4, nodes=8), exponential(-1e-4)),
        (harvest.CustomUtility(jnp.log1p, jnp.expm1, nodes=8), Rho(np.log1p, np.expm1, np.exp)),
    ],
)
def test_no_short_deviation_gains(utility, rho):
    """J of (19), evaluated by brute force for the policy and for every other first step."""
    dt, eta = 0.05, 0.9
    policy = harvest.solve(Fishery(COHORT, **GENERAL, dt=dt), eta=eta, utility=utility, times=201)
    chain = Chain(GENERAL)
    state, chances = chain.ending(rho)
    efforts = np.asarray(policy(policy.times[:, None], chain.x))

    def back(state, effort, t):
        return state + dt * chain.rates(effort, *chain.changes(state, t))

    for i in range(199, 0, -1):
        state = back(state, efforts[i + 1], 61 + i * dt)

    def J(effort):
        catch, *expected = back(state, effort, 61)
        return (catch + eta * chances @ rho.inverse(np.array(expected)))[chain.ladder]

    assert policy.opening.value == pytest.approx(J(efforts[1])[0], rel=2e-4)
    others = np.array([J(effort) for effort in np.linspace(0, 1, 51)])
    assert (others - J(efforts[1])).max() < 2e-3 * np.ptp(others, axis=0).max()
