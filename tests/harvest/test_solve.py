import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ayujax import InputError, harvest, published, spectrum
from ayujax.distributions import Gamma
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
GENERAL = {
    **SMALL,
    "catch": 31.0,
    "kappa": 0.63,
    "gamma": 1.7,
    "k": 0.03,
    "d": 0.004,
    "max_effort": 1.3,
}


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


@pytest.mark.parametrize("psi", [0, 1.5, -0.5])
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


def chain(settings, levels):
    """Dense matrices of the two events, and the fish that a visit takes."""
    x = np.linspace(0, settings["stock"], levels + 1)
    taken = np.minimum(x, settings["catch"])
    moves = (
        np.array([np.interp(to, x, row) for row in np.eye(len(x))]).T
        for to in (x - taken, (1 - settings["kappa"]) * x)
    )
    return x, taken, *(move - np.eye(len(x)) for move in moves)


def test_psi_zero_is_ordinary_dynamic_programming():
    x, taken, visit, catastrophe = chain(GENERAL, 23)
    value, theta = 0.8 * mean_weight(81) * x, np.linspace(0, 1.3, 2001)[:, None]
    for t in 81 - 0.05 * np.arange(1, 401):
        rates = theta * (visit @ value + taken * mean_weight(t)) + (0.004 + 0.03 * theta**1.7) * (
            catastrophe @ value
        )
        value = value + 0.05 * rates.max(axis=0)
    policy = harvest.solve(Fishery(COHORT, **GENERAL, dt=0.05, levels=23), eta=0.8, times=1)
    np.testing.assert_allclose(policy.value[0], value, rtol=1e-6)


def power(p):
    return lambda y: y**p, lambda g: g ** (1 / p)


@pytest.mark.parametrize(
    ("utility", "functions"),
    [
        (harvest.PowerUtility(1.5), power(2.5)),
        (harvest.PowerUtility(-0.5), power(0.5)),
        (
            harvest.ExponentialUtility(-1e-4),
            (lambda y: np.exp(-1e-4 * y), lambda g: np.log(g) / -1e-4),
        ),
        (harvest.CustomUtility(jnp.log1p, jnp.expm1), (np.log1p, np.expm1)),
    ],
)
def test_no_short_deviation_gains(utility, functions):
    """J of (19), evaluated by brute force for the policy and for every other first step."""
    (rho, inverse), (x, taken, visit, catastrophe), dt = functions, chain(GENERAL, 23), 0.02
    fishery = Fishery(COHORT, **GENERAL, dt=dt, levels=23)
    policy = harvest.solve(fishery, eta=0.9, utility=utility, times=1001)
    nodes, chances = np.polynomial.laguerre.laggauss(60)
    w, chances = nodes * mean_weight(81) / 8.36, chances * nodes**7.36 / (chances @ nodes**7.36)

    def back(V, g, theta, t):
        generator = theta[:, None] * visit + (0.004 + 0.03 * theta**1.7)[:, None] * catastrophe
        return V + dt * (generator @ V + theta * taken * mean_weight(t)), g + dt * generator @ g

    V, g = 0 * x, rho(np.outer(x, w))
    for i in range(999, 0, -1):
        V, g = back(V, g, policy.effort[i + 1], 61 + i * dt)

    def J(theta):
        catch, expected = back(V, g, theta, 61)
        return catch + 0.9 * inverse(expected) @ chances

    np.testing.assert_allclose(policy.value[0], J(policy.effort[1]), rtol=1e-4, atol=1e-9)
    others = np.array([J(np.full(24, theta)) for theta in np.linspace(0, 1.3, 66)])
    assert (others - J(policy.effort[1])).max() < 2e-3 * np.ptp(others, axis=0).max()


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


def test_utilities_agree_where_they_should_and_the_exponential_is_stable():
    fishery = Fishery(COHORT, **SMALL, dt=0.05)
    own = harvest.CustomUtility(*power(2.5))
    np.testing.assert_allclose(
        opening(fishery, eta=0.6, utility=own), opening(fishery, eta=0.6, psi=1.5), 1e-8
    )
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


def test_float32_follows_float64():
    exact = opening(Fishery(COHORT), eta=0.6, psi=30)
    with jax.enable_x64(False):
        single = opening(Fishery(COHORT), eta=0.6, psi=30)
    assert single.value.dtype == np.float32
    np.testing.assert_allclose(single, exact, rtol=1e-3, atol=1e-3)


def test_gradients_in_every_parameter_match_finite_differences():
    flat, rebuild = jax.flatten_util.ravel_pytree(
        (Fishery(COHORT, **GENERAL, dt=0.1, levels=23), 0.8, 1.5)
    )

    @jax.jit
    def results(scale):
        fishery, eta, psi = rebuild(flat * scale)
        return jnp.stack(opening(fishery, eta=eta, psi=psi)[:2])

    one = np.ones(len(flat))
    differences = np.array(
        [(results(one + h) - results(one - h)) / 2e-7 for h in 1e-7 * np.diag(one)]
    ).T
    assert np.abs(differences).min() > 1
    np.testing.assert_allclose(jax.jacrev(results)(one), differences, rtol=1e-4)
    np.testing.assert_allclose(
        jax.jvp(results, (one,), (one,))[1], differences.sum(axis=1), rtol=1e-4
    )


def test_vmap_over_preferences_and_growth_and_a_robust_policy():
    def value(eta, beta):
        cohort = spectrum.SizeSpectrum(Gamma(8.36, beta), COHORT.curve)
        return opening(Fishery(cohort, **SMALL, dt=0.05), eta=eta).value

    lowest = spectrum.worst_case(COHORT, "lower", delta=0.2).spectrum
    robust = opening(Fishery(lowest, **SMALL, dt=0.05), eta=0.9).value
    found = jax.vmap(value)(jnp.array([0.3, 0.9]), jnp.array([6.83, 0.8 * 6.83]))
    np.testing.assert_allclose(found, [value(0.3, 6.83), robust])
    assert robust == pytest.approx(0.8 * value(0.9, 6.83))


def test_only_the_requested_times_are_stored():
    fishery = Fishery(COHORT, **SMALL, dt=0.05)
    some, every = (harvest.solve(fishery, eta=0.6, times=t) for t in ([61.35, 62, 75.5, 81], 401))
    np.testing.assert_allclose(some.value, every.value[[7, 20, 290, 400]], rtol=1e-12)

    def memory(dt):
        program = jax.jit(lambda eta: opening(Fishery(COHORT, dt=dt), eta=eta).value)
        return program.lower(0.6).compile().memory_analysis().temp_size_in_bytes

    # 1,200,000 steps. All that grows is an index of one integer for every 200 of them.
    assert memory(1e-4) - memory(0.01) <= 4 * 1_200_000 / 200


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


def test_an_unstable_step_is_refused_under_jit_too():
    fishery = eqx.tree_at(lambda f: f.max_effort, Fishery(COHORT, **SMALL, dt=0.05), np.array(30.0))
    with pytest.raises(InputError, match="smaller dt"):
        opening(fishery, eta=0.6)
    with pytest.raises(RuntimeError, match="smaller dt"):
        jax.block_until_ready(eqx.filter_jit(lambda f: opening(f, eta=0.6))(fishery))


def test_a_hessian_matches_differences_of_the_gradient():
    def value(eta):
        return opening(Fishery(COHORT, **SMALL, dt=0.05), eta=eta, psi=1.5).value

    slope = jax.jit(jax.grad(value))
    bend = (slope(0.6 + 1e-7) - slope(0.6 - 1e-7)) / 2e-7
    assert jax.jit(jax.hessian(value))(0.6) == pytest.approx(float(bend), rel=1e-4)
