"""Natural mortality, and a catch that depends on the stock."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from ayujax import InputError, harvest, published
from ayujax.harvest import Fishery
from tests.harvest.exact import exact, power
from tests.harvest.literal import mean_weight

COHORT = published.model("hii-2025")


def proportional(share, mortality, eta, psi, kappa, d=1e-4, k=2e-3):
    """With h(x) = share·x every result is a multiple of the stock, so two ODEs give them."""
    order = psi + 1
    worth = eta * mean_weight(181)

    def respond(t, state):
        catch, g = state
        visit = np.array([share * (mean_weight(t) - catch), ((1 - share) ** order - 1) * g])
        crash = np.array([-kappa * catch, ((1 - kappa) ** order - 1) * g])
        marginal = np.array([1, worth * g ** (1 / order - 1) / order])
        effort = np.clip(-(marginal @ visit) / (2 * k * marginal @ crash), 0, 1)
        deaths = mortality * np.array([catch, order * g])
        return effort, deaths - effort * visit - (d + k * effort**2) * crash

    path = integrate.solve_ivp(
        lambda t, y: respond(t, y)[1], (181, 61), [0, 1], rtol=1e-9, atol=0.1**12
    )
    catch, g = path.y[:, -1]
    biomass = mean_weight(181) * g ** (1 / order)
    return 4000 * (catch + eta * biomass), 4000 * biomass, respond(61, (catch, g))[0], 4000 * catch


@pytest.mark.parametrize(("mortality", "psi"), [(0, 1.5), (0.004, -0.5)])
def test_a_proportional_catch_matches_its_two_equations(mortality, psi, float32):
    fishery = Fishery(COHORT, catch=lambda x: 0.01 * x, mortality=mortality, kappa=0.7, dt=0.05)
    policy = harvest.solve(fishery, eta=0.6, psi=psi, times=3)
    right = proportional(0.01, mortality, 0.6, psi, 0.7)
    np.testing.assert_allclose(policy.opening, right, rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(policy.value[-1], 0.6 * mean_weight(181) * policy.stocks, rtol=1e-4)


def test_the_papers_catch_as_a_function_is_close_to_its_ladder():
    fishery = Fishery(COHORT, catch=lambda x: jnp.minimum(x, 40), dt=0.1)
    found = harvest.solve(fishery, eta=0.6, psi=1.5, times=1).opening
    np.testing.assert_allclose(found, exact({}, 0.6, power(1.5), steps=1200).opening, rtol=3e-3)


def test_simulated_seasons_agree_with_the_solver():
    fishery = Fishery(COHORT, stock=6000, mortality=0.004, dt=0.02)
    policy = harvest.solve(fishery, eta=0.7, times=1201)
    seasons = harvest.simulate(fishery, policy, key=0, paths=30_000)
    assert abs(seasons.catch.mean - policy.opening.catch) < 4 * seasons.catch.standard_error
    left = seasons.biomass
    assert abs(left.mean - policy.opening.terminal_biomass) < 4 * left.standard_error


def test_the_gradient_in_mortality_and_in_a_catch_function_matches_differences():
    def value(x):
        fishery = Fishery(COHORT, end=71.0, catch=lambda n: x[0] * n**0.5, mortality=x[1], dt=0.25)
        return harvest.solve(fishery, eta=0.6, psi=0.5, times=1).opening.value

    x = np.array([0.7, 0.004])
    both = jax.jit(jax.value_and_grad(value))
    differences = [(both(x + h)[0] - both(x - h)[0]) / (2 * h.sum()) for h in 1e-6 * np.diag(x)]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mortality": -0.1}, "mortality must be at least 0"),
        ({"mortality": 0.8}, "rate per day"),
        ({"catch": lambda x: 40 - x}, "0 or more"),
    ],
)
def test_impossible_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Fishery(COHORT, **settings)
