"""Runs in which whole days were not counted."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ayujax import fitting, migration, report
from ayujax.migration._run._daily import _draws
from benchmarks.migration import run_gaps
from tests import data

DATES = pd.date_range("2024-06-01", periods=70)
GAP = np.isin(np.arange(70), np.arange(30, 35))


def one(counts, **options):
    (season,) = migration.run(counts.index, counts, **options).seasons
    return season


def invented(seed, law=(300, 0.6, 0.6)):
    return run_gaps.invented_season(*law, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def counts():
    return invented(0).mask(GAP)


@pytest.fixture(scope="module")
def season(counts):
    return one(counts)


def on_a_grid(model, counts):
    """The exact log-likelihood, and the law of x on each day given every count, by brute force."""
    scale = model.scatter * np.hypot(1, model.jitter)
    x = np.linspace(-6, 6, 1201) * scale
    z = (np.arange(len(counts)) + 0.5 - model.peak)[:, None]
    z = z / np.where(z < 0, model.rise, model.fall)
    curve = model.height * (np.exp(9 - 3 * np.sqrt(9 + z**2)) + model.background)
    rate = curve * np.exp(x + model.tail * (np.hypot(x, scale) - scale))

    def steps(persistence, std):
        return stats.norm.pdf(x, persistence * x[:, None], std) * (x[1] - x[0])

    keep, noise = np.exp(-24 / model.memory), steps(1, model.scatter * model.jitter)
    move = steps(keep, model.scatter * (1 - keep**2) ** 0.5)
    seen = np.nan_to_num(stats.poisson.pmf(counts.to_numpy()[:, None], rate), nan=1) @ noise.T
    forward, backward = [steps(0, model.scatter)[0] * seen[0]], [np.ones(len(x))]
    for early, late in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ move * early)
        backward.insert(0, move @ (late * backward[0]))
    laws = np.multiply(forward, backward) / forward[-1].sum()
    return np.log(forward[-1].sum()), x, laws


def test_the_filter_and_its_draws_agree_with_brute_force(season, counts):
    fit = season.fit
    exact, x, laws = on_a_grid(fit.model, counts)
    assert fit.statistics["log_likelihood"] == pytest.approx(exact, abs=0.1)
    rows = fit._estimation.arguments.days.record.periods
    found = jax.tree.map(lambda a: np.asarray(a)[:, None], _draws.filtered(fit.model, rows))
    keep, days = np.full((69, 1), np.exp(-24 / fit.model.memory)), np.array([20, 30, 32, 34])
    draws = _draws._pulses(found, keep, np.zeros(_draws.DRAWS, int), days, np.random.default_rng(0))
    mean = laws[days] @ x
    std = np.sqrt(laws[days] @ x**2 - mean**2)
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 4 * std / _draws.DRAWS**0.5)
    assert draws.std(axis=1) == pytest.approx(std, rel=4 / (2 * _draws.DRAWS) ** 0.5)


def test_a_simulated_season_is_solved_as_a_new_fit_is(season, counts, float32):
    fit = season.fit

    def trial(key):
        new = fit.simulate(key)
        return new["count"], fit.solve(**new)

    drawn, solved = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 2))
    assert solved.converged.all()
    again = one(pd.Series(np.asarray(drawn[1]), DATES[~GAP])).fit
    for name, error in again.standard_errors.items():
        assert solved.parameters[name][1] == pytest.approx(again.parameters[name], abs=0.2 * error)


def test_simulations_have_the_models_mean_and_the_fit_has_the_usual_tools(season, tmp_path):
    fit = season.fit
    drawn = jax.vmap(fit.simulate)(jax.random.split(jax.random.key(0), 400))["count"]
    ratios = np.mean(drawn / (24 * fit.model.mean(np.flatnonzero(~GAP) + 0.5)), axis=1)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20
    assert stats.kstest(fitting.residuals(fit), "norm").pvalue > 0.001
    assert f"{season.total:,.0f}" in report.write(fit, tmp_path).read_text()
    (saved,) = fitting.load(tmp_path / "fit.json")
    assert eqx.tree_equal(saved.model, fit.model)


def test_the_days_add_up_and_only_the_gap_is_in_doubt(season, counts):
    daily = season.daily
    assert daily.total.sum() == pytest.approx(season.total)
    assert np.array_equal(daily.upper > daily.lower, GAP)
    assert counts.sum() == season.counted < season.lower < invented(0).sum() < season.upper
    assert not season.warnings


def assert_covered(found, whole, level):
    truth = np.array([each.sum() for each in whole])
    covered = np.sum((found[:, 1] <= truth) & (truth <= found[:, 2]))
    assert covered >= stats.binom.ppf(0.001, len(truth), level)
    return found[:, 0] / truth - 1


@pytest.mark.parametrize("law", run_gaps.INVENTED.values())
def test_intervals_cover_steady_and_bursty_runs(law):
    whole = [invented(seed, law) for seed in range(25)]
    assert_covered(run_gaps.modelled([each.mask(GAP) for each in whole]), whole, 0.95)


def test_intervals_cover_real_seasons_with_five_days_missing_at_the_peak():
    whole = run_gaps.real_seasons("smolts", 1971)
    masked = [run_gaps.with_gap(each, run_gaps.passed(each, 0.5), 5) for each in whole]
    assert_covered(run_gaps.modelled(masked), whole, 0.88)


def test_real_seasons_that_were_cut_short_come_to_an_end():
    whole = run_gaps.real_seasons("eels", 1971)
    found = run_gaps.modelled([run_gaps.cut(each, 0.8) for each in whole])
    assert np.median(np.abs(assert_covered(found, whole, 0.9))) < 0.2


def test_a_weir_that_was_pulled_early_is_not_taken_to_run_for_ever():
    counts = pd.read_csv(data.case("pulled_early"), index_col="date")["fish"]
    found = one(counts, end="2024-08-02")
    assert found.lower < 11_735 < found.upper
    assert found.total == pytest.approx(11_735, rel=0.1)
    assert "outside the interval" not in found._repr_html_()  # the agencies' total ends earlier
    assert one(counts, end="2024-11-01").total == pytest.approx(found.total, rel=0.03)


def test_counts_that_stop_while_the_run_rises_are_a_lower_bound_and_other_years_time_them():
    years = [invented(seed).set_axis(DATES - pd.DateOffset(years=seed)) for seed in range(6)]
    early = years[0][:27]
    alone = one(early, end="08-09")
    assert (alone.lower, alone.fit.status) == (early.sum(), "unidentified")
    assert f"at least {early.sum():,} fish" in repr(alone)
    assert f"At least {early.sum():,} fish" in alone._repr_html_()
    every = pd.concat([early, *years[1:]])
    for by in (None, every.index.year):
        seasons = migration.run(every.index, every, end="08-09", by=by).seasons
        (helped,) = (each for each in seasons if each.group == "2024")
        assert helped.lower == early.sum()  # since the peak is now known to lie ahead
        assert abs(helped.total - years[0].sum()) < abs(alone.total - years[0].sum())
        assert helped.lower < years[0].sum() < helped.upper
        assert helped.fit.parameters["peak"] == pytest.approx(35.5, abs=4)


def test_counts_by_the_hour_that_stop_early_come_to_an_end_too():
    daily = invented(2, (3000, 0.3, 0.6))
    rhythm = 1 + 0.8 * np.cos(2 * np.pi * np.arange(24) / 24)
    sample = np.random.default_rng(0).poisson(np.outer(daily, rhythm) / 144).ravel()
    hours = pd.Series(sample, pd.date_range(DATES[0], periods=70 * 24, freq="h"))
    found = one(hours[: 24 * 44], minutes=10, end="08-09")
    assert found.lower < daily.sum() < found.upper
    assert found.total == pytest.approx(daily.sum(), rel=0.1)
    assert found.daily.total.sum() == pytest.approx(found.total)


@pytest.mark.parametrize(
    "fish",
    [
        [5, np.nan, 7],
        [0] * 20 + [np.nan, 1] + [0] * 20,
        [3] * 20 + [np.nan] * 3 + [3] * 20,
        [0] * 20 + [1e6, np.nan, np.nan] + [0] * 20,
        np.where(GAP, np.nan, np.round(1e4 * stats.norm.pdf(np.arange(70), 33, 8))),
    ],
)
def test_odd_seasons_have_a_finite_total_that_is_no_less_than_the_count(fish):
    found = one(pd.Series(fish, DATES[: len(fish)]))
    assert np.nansum(fish) <= found.lower <= found.total <= found.upper < np.inf
