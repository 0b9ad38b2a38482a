import equinox as eqx
import jax
import numpy as np
import pytest

from ayujax import InputError, harvest, published
from ayujax.harvest import Fishery
from tests.harvest.literal import literal, mean_weight

COHORT = published.model("hii-2025")
# eta, psi, then Φ and G at dt = 0.001, and the effort at dt = 0.01.
REFERENCE = np.array(
    [
        (0, 0, 202_764, 1_569, 0.366),
        (0.6, 0, 204_140, 3_656, 0.263),
        (0.3, 1.5, 205_057, 10_472, 0.266),
        (0.6, 1.5, 207_929, 16_851, 0.160),
        (0.9, 1.5, 214_162, 44_645, 0),
        (1.2, 1.5, 272_762, 227_301, 0),
        (0.6, -0.75, 202_123, 1_581, 0.332),
        (0.6, 2.5, 209_693, 22_399, 0.129),
        (0.6, 4, 211_893, 28_708, 0.098),
    ]
)
SMALL = {"start": 61.0, "end": 81.0, "stock": 400.0}


def opening(fishery, **options):
    return harvest.solve(fishery, times=1, **options).opening


def test_reference_values_and_first_order_convergence():
    eta, psi, value, biomass, effort = REFERENCE.T
    coarse, paper, fine = (
        opening(Fishery(COHORT, dt=dt), eta=eta, psi=psi) for dt in (0.1, None, 0.001)
    )
    np.testing.assert_allclose(paper.value, value, rtol=2e-4)
    np.testing.assert_allclose(paper.terminal_biomass, biomass, rtol=0.01)
    np.testing.assert_allclose(paper.effort, effort, atol=0.002)
    np.testing.assert_allclose(fine.value, value, rtol=2e-5)
    np.testing.assert_allclose(fine.terminal_biomass, biomass, rtol=1e-3)
    ratios = (coarse.value - paper.value) / (paper.value - fine.value)
    assert np.median(ratios) == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("psi", [1.5, -0.5])
def test_the_literal_scheme_differs_by_order_dt(psi):
    gaps = []
    for steps in (400, 1600):
        policy = harvest.solve(Fishery(COHORT, **SMALL, dt=20 / steps), eta=0.6, psi=psi, times=1)
        value, biomass, effort = literal(
            0.6, psi, end=81.0, levels=10, steps=steps, nodes=16, search=True
        )
        gaps.append(np.abs(policy.value[0] - value).max() / value.max())
    np.testing.assert_allclose(policy.terminal_biomass[0], biomass, rtol=0.005)
    np.testing.assert_allclose(policy.effort[0], effort, atol=0.01)
    assert gaps[1] < max(gaps[0] / 3, 1e-7)


@pytest.mark.parametrize("psi", [0, 4, 300])
def test_proposition_3_2_bounds_hold_at_the_largest_step(psi):
    policy = harvest.solve(Fishery(COHORT, dt=0.9975), eta=0.9, psi=psi)
    most = mean_weight(181) * policy.stocks * (1 + 1e-12)
    assert (policy.value >= 0).all()
    assert (policy.terminal_biomass >= 0).all()
    assert (policy.terminal_biomass <= most).all()
    assert (
        policy.value <= 0.9 * most + 40 * mean_weight(181) * (181.001 - policy.times[:, None])
    ).all()


def test_the_exponential_utility_has_the_right_limit_and_is_stable():
    fishery = Fishery(COHORT, **SMALL, dt=0.05)
    neutral, tiny, bold, timid = (
        opening(fishery, eta=0.6, utility=harvest.ExponentialUtility(psi) if psi else None)
        for psi in (0, 1e-13, 1, -1)
    )
    np.testing.assert_allclose(tiny, neutral, rtol=1e-6)
    assert (
        0
        < timid.terminal_biomass
        < neutral.terminal_biomass
        < bold.terminal_biomass
        <= 400 * mean_weight(81)
    )


@pytest.mark.parametrize(
    ("settings", "eta", "psi"),
    [
        ({"dt": 0.001}, 1.3, -0.75),  # each step moves g by about one unit in its last place
        ({"stock": 4010}, 0.6, -0.75),
        ({}, 0, 300),  # g itself is far below the smallest float32
        ({"kappa": 0.5, "dt": 0.1, "stock": 110, "gamma": 1.7}, 0.6, -0.5),
    ],
)
def test_float32_follows_float64(settings, eta, psi):
    double = opening(Fishery(COHORT, **settings), eta=eta, psi=psi)
    with jax.enable_x64(False):
        single = opening(Fishery(COHORT, **settings), eta=eta, psi=psi)
    assert single.value.dtype == np.float32
    np.testing.assert_allclose(single, double, rtol=2e-4, atol=2e-4)


def test_only_the_requested_times_are_stored():
    fishery = Fishery(COHORT, **SMALL, dt=0.05)
    some, every = (harvest.solve(fishery, eta=0.6, times=t) for t in ([61.35, 62, 75.5, 81], 401))
    np.testing.assert_allclose(some.value, every.value[[7, 20, 290, 400]], rtol=1e-12)


def test_the_trade_off_and_the_eta_for_a_target():
    fishery = Fishery(COHORT, dt=0.1)
    curve = harvest.trade_off(fishery, [0.3, 0.6 - 1e-6, 0.6, 0.6 + 1e-6, 0.9], psi=1.5)
    assert (np.diff(curve.catch) < 0).all()
    assert (curve.mean_biomass < curve.terminal_biomass).all()
    assert curve.biomass_slope[2] == pytest.approx(
        np.ptp(curve.terminal_biomass[1:4]) / 2e-6, rel=1e-4
    )
    eta = harvest.eta_for(fishery, 30_000, psi=1.5)
    assert opening(fishery, eta=eta, psi=1.5).terminal_biomass == pytest.approx(30_000)
    with pytest.raises(InputError, match="Even without fishing"):
        harvest.eta_for(fishery, 1e6, psi=1.5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"gamma": 1}, "gamma must be above 1"),
        ({"kappa": 0}, "kappa must be above 0 and at most 1"),
        ({"end": 50}, "must come after its start"),
        ({"dt": 1.0}, "must be below .* = 0.997904"),
        ({"levels": 10**7}, "levels can be at most"),
        ({"dt": 1e-9}, "time steps can be at most"),
    ],
)
def test_impossible_settings_are_refused_by_name(settings, words):
    with pytest.raises(InputError, match=words):
        Fishery(COHORT, **settings)


def test_an_unstable_step_is_refused_or_under_jit_is_nan():
    def value(max_effort):
        fishery = Fishery(COHORT, **SMALL, dt=0.05)
        return opening(eqx.tree_at(lambda f: f.max_effort, fishery, max_effort), eta=0.6).value

    for call in (value, jax.grad(value)):
        with pytest.raises(InputError, match="smaller dt"):
            call(30.0)
    assert list(np.isnan(jax.jit(jax.vmap(value))(np.array([3.0, 30.0])))) == [False, True]


def test_a_missed_target_is_reported():
    with pytest.warns(UserWarning, match="50000.* jumps from"):
        harvest.eta_for(Fishery(COHORT, dt=0.05), 50_000, psi=-0.75)


def test_a_new_effort_season_or_step_compiles_nothing(compilations):
    def use(**settings):
        fishery = Fishery(COHORT, **settings)
        policy = harvest.solve(fishery, eta=0.6, times=1201)
        return harvest.simulate(fishery, policy, key=0, paths=2000).catch.mean

    first = use(end=81.0)
    with compilations() as found:
        others = [use(end=81.0, max_effort=1.7), use(start=70, end=99.5), use(dt=0.07)]
    assert not found
    assert first not in others


def test_a_custom_utility_is_read_afresh_at_each_call(compilations):
    order = np.array(2.5)
    own = harvest.CustomUtility(lambda y: y**order, lambda g: g ** (1 / order))
    fishery = Fishery(COHORT, **SMALL, dt=0.05)
    before = opening(fishery, eta=0.6, utility=own)
    np.testing.assert_allclose(before, opening(fishery, eta=0.6, psi=1.5), 1e-8)
    order = np.array(0.5)
    after = opening(fishery, eta=0.6, utility=own)
    np.testing.assert_allclose(after, opening(fishery, eta=0.6, psi=-0.5), 1e-8)
    with compilations() as found:
        assert opening(fishery, eta=0.6, utility=own) == after
    assert not found


def test_the_effort_between_uneven_stocks():
    effort = np.array([[0, 1, 2, 4], [0, 3, 4, 8.0]])
    policy = harvest.Policy(np.array([0, 10.0]), np.array([0, 5, 45, 85.0]), *[effort] * 4)
    np.testing.assert_allclose(policy(0, np.array([0, 1, 5, 25, 85, 99])), [0, 1, 1, 1.5, 4, 4])
    np.testing.assert_allclose(policy(np.array([-1, 5, 11]), 65), [3, 4.5, 6])


def test_draws_of_the_cohort_are_solved_as_each_alone():
    utility = harvest.ExponentialUtility(1e-4)
    cohorts = [COHORT, published.model("hii-2023")]
    draws = jax.tree.map(lambda *leaves: np.stack(leaves), *cohorts)
    fisheries = [Fishery(cohort, **SMALL, dt=0.05) for cohort in cohorts]
    together = harvest.solve_draws(fisheries[0], draws, eta=0.6, utility=utility, times=1)
    alone = [opening(fishery, eta=0.6, utility=utility) for fishery in fisheries]
    np.testing.assert_allclose(np.transpose(together.opening), alone)
