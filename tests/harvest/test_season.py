import jax
import numpy as np
import pytest
from scipy import integrate, stats

from ayujax import InputError, harvest, published
from ayujax._jax import _devices
from ayujax.harvest._scheme._histogram import histogram, tally_of
from tests.harvest.literal import mean_weight

COHORT, PATHS = published.model("hii-2025"), 100_000


def within_errors(mean, std, expected):
    return abs(mean - expected) < 4 * std / np.sqrt(PATHS)


@pytest.mark.parametrize(
    ("settings", "eta", "psi", "gone"),
    [
        ({}, 0.6, 1.5, 0.40),
        ({"stock": 3970}, 0.6, -0.75, None),
        (
            {"kappa": 0.6, "catch": 47, "gamma": 3, "k": 0.01, "dt": 0.01, "end": 121},
            0.8,
            0.5,
            None,
        ),
    ],
)
def test_simulated_seasons_agree_with_the_solver(settings, eta, psi, gone):
    fishery = harvest.Fishery(COHORT, **{"dt": 0.002} | settings)
    policy = harvest.solve(fishery, eta=eta, psi=psi, times=1201)
    seasons = harvest.simulate(fishery, policy, key=0, paths=PATHS)
    assert within_errors(seasons.catch.mean, seasons.catch.std, policy.opening.catch)
    utility = np.repeat(seasons.biomass.values ** (psi + 1), seasons.biomass.counts)
    assert within_errors(
        utility.mean(), utility.std(), policy.opening.terminal_biomass ** (psi + 1)
    )
    assert seasons.eggs.mean == pytest.approx(400 * seasons.biomass.mean)
    assert gone is None or seasons.extinction == pytest.approx(gone, abs=0.01)


def test_a_closing_date_gives_the_poisson_answers():
    fishery = harvest.Fishery(COHORT)
    seasons = harvest.simulate(fishery, harvest.ConstantEffort(0.5, until=121), key=1, paths=PATHS)
    risk = 1e-4 + 2e-3 * 0.25
    catch = integrate.quad(lambda t: 20 * mean_weight(t) * np.exp(-risk * (t - 61)), 61, 121)[0]
    survival = np.exp(-60 * risk - 60e-4) * stats.poisson.cdf(99, 30)
    assert within_errors(seasons.catch.mean, seasons.catch.std, catch)
    assert within_errors(seasons.stock.mean, seasons.stock.std, survival * (4000 - 40 * 30))
    assert within_errors(seasons.extinction, np.sqrt(survival * (1 - survival)), 1 - survival)


def test_a_policy_beyond_the_limits_is_refused():
    fishery = harvest.Fishery(COHORT)
    with pytest.raises(InputError, match="between 0 and max_effort"):
        harvest.simulate(fishery, lambda t, stock: stock / 1000, key=0, paths=10)
    with pytest.raises(InputError, match="whole season"):
        harvest.simulate(fishery, harvest.solve(fishery, eta=0, times=1), key=0, paths=10)


def test_a_rule_is_read_afresh_at_each_call():
    fishery = harvest.Fishery(COHORT)

    def rule(t, stock):
        return effort + 0 * stock

    for effort in map(np.asarray, (0.2, 0.7)):
        own, constant = (
            harvest.simulate(fishery, policy, key=0, paths=2000).catch.mean
            for policy in (rule, harvest.ConstantEffort(effort))
        )
        assert own == pytest.approx(constant)


def test_rounding_leaves_no_last_fish_in_float32(float32):
    fishery = harvest.Fishery(COHORT, stock=7.0, catch=0.1, d=0, k=0, max_effort=3)
    assert harvest.simulate(fishery, harvest.ConstantEffort(3), key=0, paths=100).extinction == 1


def test_the_choices_for_a_gpu_give_the_same_seasons(float32, monkeypatch):
    def seasons():
        rule = harvest.ConstantEffort(0.3)
        return harvest.simulate(harvest.Fishery(COHORT), rule, key=0, paths=5000)

    on_cpu = seasons()
    monkeypatch.setattr(_devices, "_platform", lambda: "gpu")
    on_gpu = seasons()
    for name in ("catch", "stock"):
        found, right = getattr(on_gpu, name), getattr(on_cpu, name)
        assert found.statistics() == pytest.approx(right.statistics(), rel=1e-4)
    assert on_gpu.extinction == on_cpu.extinction


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_block_of_a_million_equal_values_keeps_its_mean_in_float32(
    platform, float32, monkeypatch
):
    monkeypatch.setattr(_devices, "_platform", lambda: platform)
    values = np.where(np.arange(2**20) % 100, 3999.7, 0).astype(np.float32)
    values[1], live = 4000, np.arange(2**20) != 2
    binned = jax.jit(lambda values: histogram(values, 4000.0, live))(values)
    tally = tally_of(np.asarray(binned, float), 4000)
    assert (tally.n, tally.values[0]) == (2**20 - 1, 0)
    assert tally.mean == pytest.approx(values[live].mean(dtype=float), rel=3e-6)
