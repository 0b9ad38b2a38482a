import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

from ayujax import InputError, migration, published
from ayujax.migration._bridge._likelihood_fit import unpinned
from ayujax.migration._bridge._simulated_fit import DaySummaries
from tests import data

NAGARA = published.model("nagara-2023")
DAYLIGHT = 868  # minutes: the day on which this bridge's mean adds up to the day's total


def season(fish, days=120, key=0, bridge=NAGARA):
    return migration.simulate_counts(bridge, np.full(days, fish), key=key, daylight=DAYLIGHT)


@pytest.mark.parametrize("fish", [20, 1000])
def test_the_default_recovers_sigma_where_the_papers_method_is_biased(fish):
    days = season(fish, 1200)
    simulated, moments = (migration.fit(days, method=m) for m in ("simulated", "moments"))
    assert simulated.status == "ok"
    assert simulated.standard_errors["sigma"] < 0.02
    for name, truth in (("a", 0.0599), ("eps", 0.3837), ("sigma", 0.5775)):
        assert abs(simulated.parameters[name] - truth) < 3.5 * simulated.standard_errors[name]
    assert 0.5775 - moments.parameters["sigma"] > 5 * moments.standard_errors["sigma"]


def test_gaps_do_not_bias_the_default():
    truth = migration.CIRBridge(a=0.0599, sigma=0.2, clock=NAGARA.clock)
    template = season(200, 600)
    gaps = np.where(np.arange(87) % 12 < 4, np.nan, np.full((600, 87), 3.0))
    days = migration.simulate_counts(truth, dataclasses.replace(template, counts=gaps), key=1)
    fit = migration.fit(days)
    assert abs(fit.parameters["sigma"] - 0.2) < 3.5 * fit.standard_errors["sigma"] < 0.03


def test_the_summaries_do_not_depend_on_the_number_of_fish():
    few, many = (DaySummaries.of(season(n, 1200, key)) for n, key in ((3, 1), (10_000, 2)))
    assert (
        np.abs(few.mean - many.mean) < 4 * np.diag(few.covariance + many.covariance) ** 0.5
    ).all()


def test_the_papers_method_is_two_least_squares():
    days = season(100)
    fit, (t, mean, std) = migration.fit(days, model="one-sided", method="moments"), days.profile()

    def average(t, a, c):
        return a / (1 - c) * ((1 - t) ** c - (1 - t))

    (a, c), _ = curve_fit(average, t, mean, (0.05, 1.5), xtol=1e-13, ftol=1e-13)
    s = 1 - t
    shape = a * c / (1 - c) * ((s**c - s ** (2 * c)) / c - (s ** (2 * c) - s) / (1 - 2 * c))
    sigma = np.sqrt(shape @ std**2 / (shape @ shape))
    assert fit.parameters == pytest.approx({"a": a, "c": c, "sigma": sigma}, rel=1e-5)
    assert fit.statistics["rmse_mean"] == pytest.approx(
        np.mean((average(t, a, c) - mean) ** 2) ** 0.5
    )
    assert fit.statistics["rmse_std"] == pytest.approx(
        np.mean((sigma * shape**0.5 - std) ** 2) ** 0.5, 1e-5
    )


def test_counts_with_no_bursts_leave_sigma_without_a_standard_error():
    tower = pd.read_csv(data.case("tower_10_of_60"))
    site = {"lat": 42.43, "lon": -71.15, "tz": "America/New_York"}
    fit = migration.fit(migration.daily_counts(tower["time"], tower["fish"], **site))
    assert "sigma is at a limit" in " ".join(fit.warnings)
    assert np.isnan(fit.standard_errors["sigma"])


def test_whole_fish_are_drawn_under_jit_from_concrete_values_and_traced_ones_are_refused():
    def counts(bridge=NAGARA, totals=(30, 40), key=0):
        return migration.simulate_counts(bridge, totals, key=key, steps=9).counts

    assert (jax.jit(counts)() == counts()).all()
    for traced in ({"bridge": NAGARA}, {"totals": np.ones(2)}, {"key": jax.random.key(0)}):
        with pytest.raises(InputError, match=r"a fit's `simulate\(key\)`"):
            jax.jit(counts)(**traced)


def test_few_days_are_flagged():
    assert migration.fit(season(100, 5), method="moments").status == "too-few-data"


def test_partial_counts_without_bursts_have_binomial_error_and_bursts_add_to_it():
    calm = migration.CIRBridge(a=0.06, sigma=0, clock=NAGARA.clock)
    options = {"minutes": [10, 30, 60], "key": 0, "total": 400, "paths": 4000}
    even, bursty = (migration.partial_count_error(bridge, **options) for bridge in (calm, NAGARA))
    binomial = np.sqrt((60 / even.minutes - 1) / 400)
    np.testing.assert_allclose(even.rms, binomial, rtol=4 / np.sqrt(2 * 4000), atol=1e-9)
    assert (bursty.rms[:2] > 2 * even.rms[:2]).all()


def test_a_misfit_names_the_summary_and_its_direction():
    days = season(100)
    rush = np.exp(-10 * np.minimum(days.times, 1 - days.times))
    counts = np.random.default_rng(0).poisson(days.counts * (1 + 20 * rush)).astype(float)
    fit = migration.fit(dataclasses.replace(days, counts=counts))
    assert any(
        "more fish pass near dawn and dusk" in w and "migration run" in w for w in fit.warnings
    )


@pytest.fixture(scope="module")
def with_gaps():
    days = season(20)
    counts = np.where(np.arange(87) % 29 == 5, np.nan, days.counts)
    return dataclasses.replace(days, counts=counts)


@pytest.fixture(scope="module")
def fitted(request, with_gaps):
    return migration.fit(with_gaps, method=request.param)


@pytest.mark.parametrize("fitted", ["simulated", "moments", "likelihood"], indirect=True)
def test_simulated_days_are_solved_as_a_new_fit_is(fitted, with_gaps, float32):
    def trial(key):
        new = fitted.simulate(key)
        return new["counts"], fitted.solve(**new)

    counts, solved = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 4))
    assert solved.converged.all()
    assert (np.isnan(counts) == np.isnan(with_gaps.counts)).all()
    assert (np.nansum(counts, axis=2) == with_gaps.totals).all()
    method = fitted.settings["method"]
    days = dataclasses.replace(with_gaps, counts=np.asarray(counts[0], float))
    again = migration.fit(days, method=method)
    # The default's search stops within a third of a standard error, and its simulations differ.
    near, alike = (1 / 3, 0.2) if method == "simulated" else (0.05, 0.03)
    for name, error in again.standard_errors.items():
        value = again.parameters[name]
        reach = near * error if error > 0 else 1e-5 * value  # one on a limit has no error
        assert solved.parameters[name][0] == pytest.approx(value, abs=reach)
        assert solved.standard_errors[name][0] == pytest.approx(error, rel=alike, nan_ok=True)
    if method == "simulated":
        drawn = DaySummaries.of(season_of(np.concatenate(counts), with_gaps))
        rival = DaySummaries.of(
            migration.simulate_counts(fitted.model, with_gaps, key=1, repeats=10)
        )
        errors = np.diag(drawn.covariance + rival.covariance) ** 0.5
        assert (np.abs(drawn.mean - rival.mean) < 4 * errors).all()


def season_of(counts, like):
    return dataclasses.replace(like, counts=counts, edges=np.tile(like.edges[0], (len(counts), 1)))


@pytest.mark.parametrize("fitted", ["simulated", "moments"], indirect=True)
def test_a_solve_gives_the_fit_again_and_has_the_derivative_of_refits(fitted, with_gaps):
    @jax.jit
    def sigma(weights):
        def solve(weights):
            found = fitted.solve(row_weights=weights)
            return found.parameters["sigma"], found.standard_errors["sigma"]

        return jax.value_and_grad(solve, has_aux=True)(weights)

    ones, error = np.ones(len(with_gaps)), fitted.standard_errors["sigma"]
    (value, own_error), slopes = sigma(ones)
    assert value == pytest.approx(fitted.parameters["sigma"], abs=0.02 * error)
    assert own_error == pytest.approx(error, rel=0.01)
    change = 0.05 * np.sign(slopes)
    up, down = (sigma(ones + k * change)[0][0] for k in (1, -1))
    assert slopes @ change == pytest.approx((up - down) / 2, rel=0.03)
    with pytest.raises(InputError, match=r"shape \(120, 87\)"):
        fitted.solve(counts=with_gaps.counts[1:])


def test_the_likelihood_recovers_a_bridge_and_ranks_it_above_one_with_no_pin():
    days = season(20)
    fit = migration.fit(days, method="likelihood")
    for name, truth in (("a", 0.0599), ("eps", 0.3837), ("sigma", 0.5775)):
        assert abs(fit.parameters[name] - truth) < 3.5 * fit.standard_errors[name]
    rival = unpinned(days)
    assert fit.statistics["log_likelihood"] - fit.statistics["k"] > rival.log_likelihood - rival.k
