"""The size and timing of a run."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ayujax import InputError, fitting, harvest, migration, report
from tests import data

TRUTH = migration.Passage(
    season=[0, 2, 4, 4, 2, 0],
    rhythm=[-0.8, 0.3],
    days=40,
    shape=1,
    memory=12,
    clumping=2,
    company=1,
)
TENS = pd.date_range("2024-05-01", periods=40 * 144, freq="10min")
HOURS = TENS[::6]


def one(*columns, **options):
    (season,) = migration.run(*columns, **options).seasons
    return season


def expanded(*columns, **options):
    return one(*columns, method="stratified", **options)


@pytest.fixture(scope="module")
def fish():
    return TRUTH.counts(key=0)


@pytest.fixture(scope="module")
def season(fish):
    return one(HOURS, fish[::6], minutes=10)


def test_simulated_counts_have_the_mean_and_variance_of_the_model(float32):
    level = migration.Passage(
        season=np.full(4, np.log(30)), days=40, shape=2, memory=1, clumping=3, company=1.5
    )
    counts = np.array([level.counts(key=key) for key in range(20)])
    averaged = 2 * (1 / 6 - 1 + np.exp(-1 / 6)) * 36 / 2  # the variance of X's mean over 10 minutes
    variance = 5 * 2.5 + 25 * (averaged + 0.3 * 1.5)
    for found, expected in ((counts.mean(axis=1), 5), (((counts - 5) ** 2).mean(axis=1), variance)):
        assert abs(found.mean() - expected) < 4 * found.std(ddof=1) / 20**0.5


def test_the_fit_recovers_the_process_and_has_the_tools_of_any_fit(season, tmp_path):
    fit = season.fit
    for name, (lower, upper) in fitting.intervals(fit, "wald", level=0.999).items():
        if name in ("shape", "memory", "clumping", "company"):
            assert lower < getattr(TRUTH, name) < upper
    assert stats.kstest(fitting.residuals(fit), "norm").pvalue > 0.001
    draws = fitting.bootstrap(fit, draws=20)
    assert draws.values["cos1"].std() == pytest.approx(fit.standard_errors["cos1"], rel=0.6)
    peak = float(fit.model.mean(20.5))
    lower, upper = draws.band(np.full(1, 20.5), 0.8, prediction=True)
    assert 0 <= lower < peak < upper
    page = report.write(fit, tmp_path).read_text()
    assert f"{season.total:,.0f}" in page
    (saved,) = fitting.load(tmp_path / "fit.json")
    assert eqx.tree_equal(saved.model, fit.model)


def test_a_simulated_season_is_solved_as_a_new_fit_is(season, float32):
    fit = season.fit

    def trial(key):
        new = fit.simulate(key)
        return new["count"], fit.solve(**new)

    counts, solved = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 2))
    assert solved.converged.all()
    again = one(HOURS, np.asarray(counts[1]), minutes=10).fit
    for name, error in again.standard_errors.items():
        assert solved.parameters[name][1] == pytest.approx(again.parameters[name], abs=0.05 * error)
        assert solved.standard_errors[name][1] == pytest.approx(error, rel=0.02)
    assert solved.log_likelihood[1] == pytest.approx(again.statistics["log_likelihood"], abs=0.1)


def test_a_solve_follows_the_rows_of_the_call_and_has_the_derivative_of_refits(season, fish):
    order = np.random.default_rng(0).permutation(len(HOURS))
    count = fish[::6][order] * 1.0
    fit = one(HOURS[order], count, minutes=10).fit
    change = 0.1 * count * np.cos(2 * np.pi * HOURS[order].hour.to_numpy() / 24)

    @jax.jit
    def along(count):
        return jax.jvp(lambda count: fit.solve(count=count).parameters["cos1"], [count], [change])

    (value, slope), (up, _), (down, _) = (along(count + k * change) for k in (0, 1, -1))
    assert value == pytest.approx(season.fit.parameters["cos1"], abs=1e-3)
    assert slope == pytest.approx((up - down) / 2, rel=0.02)
    with pytest.raises(InputError, match="time was settled"):
        fit.solve(time=HOURS)


def test_a_simulation_has_the_moments_of_the_fitted_model(season):
    fit, model = season.fit, season.fit.model
    keys = jax.random.split(jax.random.key(0), 100)
    counts = np.asarray(jax.vmap(fit.simulate)(keys)["count"])
    minutes = np.arange(len(HOURS))[:, None] * 60 + np.arange(10) + 0.5
    mean = np.asarray(model.mean(minutes / 1440)).mean(axis=1) / 6
    misses = counts / mean - 1
    uneven = (1 + 1 / model.shape) * (1 + model.clumping / 10) - 1
    laws = (
        (misses, 0),
        (misses**2, uneven + np.mean((1 + model.company) / mean)),
        (misses[:, 6:] * misses[:, :-6], np.exp(-6 / model.memory) / model.shape),
    )
    for terms, expected in laws:
        found = terms.mean(axis=1)
        assert abs(found.mean() - expected) < 4 * found.std(ddof=1) / len(keys) ** 0.5


def test_a_refit_also_leaves_the_penalty_out_of_its_log_likelihood(season):
    held = fitting.refit(season.fit, fixed=["shape"]).statistics["log_likelihood"]
    assert held == pytest.approx(season.fit.statistics["log_likelihood"], abs=0.1)


def test_a_report_from_python_can_give_a_harvest_its_stock(fish, tmp_path):
    run = migration.run(HOURS, fish[::6], minutes=10, method="systematic")
    assert f"{6 * fish[::6].sum():,}" in run._repr_html_()
    report.write(run, tmp_path)
    stock = harvest.Stock.from_run(tmp_path / "fit.json", survival=0.5)
    assert stock == harvest.Stock.from_run(run, survival=0.5)


def test_intervals_cover_sampled_seasons_with_an_outage():
    kept = (HOURS < "2024-05-19") | (HOURS >= "2024-05-22")
    scores, misses = [], []
    for key in range(1, 13):
        fish = TRUTH.counts(key=key)
        found = one(HOURS[kept], fish[::6][kept], minutes=10)
        scores.append((found.total - fish.sum()) / found.standard_error)
        misses.append(not found.lower < fish.sum() < found.upper)
        assert found.estimates["stratified"].total < found.total
    assert sum(misses) <= stats.binom.ppf(0.999, 12, 0.05)
    assert 0.001 < stats.chi2.cdf(np.sum(np.square(scores)), 12) < 0.999


def test_the_days_add_up_and_the_timing_follows_them(season, fish):
    daily = season.daily
    assert daily.total.sum() == pytest.approx(season.total)
    assert season.total == pytest.approx(6 * fish[::6].sum(), rel=0.01)
    assert (season.watched, season.counted) == pytest.approx((1 / 6, fish[::6].sum()))
    truth = fish.reshape(40, -1).sum(axis=1)
    assert np.sum((truth < daily.lower - 1) | (truth > daily.upper + 1)) <= 7
    for share, (date, earliest, latest) in season.timing.items():
        assert date == daily.date[np.argmax(daily.total.cumsum() >= share / 100 * season.total)]
        assert (
            earliest <= daily.date[np.argmax(truth.cumsum() >= share / 100 * truth.sum())] <= latest
        )


def test_the_plan_foretells_the_error_of_thinning(season):
    seasons = np.array([TRUTH.counts(key=key) for key in range(100, 160)]).reshape(60, -1, 6)
    totals = seasons.sum(axis=(1, 2))
    for plan in season.plan([10, 30], []):
        errors = (
            seasons[..., : plan.minutes // 10].sum(axis=(1, 2)) * 60 / plan.minutes / totals - 1
        )
        assert plan.error == pytest.approx(np.mean(errors**2) ** 0.5, rel=3.5 / 120**0.5)


def test_a_covariate_acts_on_the_rate():
    rng = np.random.default_rng(0)
    celsius = 12 + rng.normal(0, 2, 40).repeat(24)
    count = rng.poisson(5 * np.exp(0.3 * (celsius - 12)) * rng.gamma(3, 1 / 3, len(HOURS)))
    daily = np.where(HOURS.hour % 6, np.nan, celsius)
    fit = one(HOURS, count, minutes=10, covariates={"celsius": daily}).fit
    assert (
        abs(fit.parameters["rate:celsius"] - 0.3) < 3.5 * fit.standard_errors["rate:celsius"] < 0.1
    )


def test_every_kind_of_record_gives_the_same_run(fish):
    fish = fish[2000:3008]
    time = TENS[2016:3024]
    fish = np.concatenate([[1], fish[1:-1], [1]])
    events = time.repeat(fish) + pd.Timedelta("3min")
    full = one(time, fish)
    assert (full.total, full.standard_error, full.unseen) == (fish.sum(), 0, 0)
    assert one(events).fit.parameters == full.fit.parameters
    hourly, sample = time[::6], fish[::6]
    total = 6 * sample.sum()
    ten = pd.Timedelta("10min")
    assert expanded(hourly, sample, minutes=10).total == total
    assert expanded(hourly[::-1], sample[::-1], until=hourly[::-1] + ten).total == total
    assert expanded(hourly + ten, sample, minutes=10, stamp="end").total == total
    seen = one(events[events.minute < 10], minutes=10, method="systematic")
    assert seen.total == total
    days = one(time[::144], np.where(np.arange(7) == 3, np.nan, fish.reshape(7, -1).sum(axis=1)))
    assert days.daily.standard_error.nonzero()[0].tolist() == [3]
    assert days.lower < fish.sum() < days.upper


def test_downstream_counts_are_netted(fish):
    count = fish[::6].copy()
    count[::9] = -3
    found = one(HOURS, count, minutes=10)
    assert found.downstream == 3 * len(count[::9])
    assert found.total == pytest.approx(6 * count.sum(), rel=0.01)


def test_nothing_is_extrapolated_unasked(fish):
    kept = (HOURS.hour >= 7) & (HOURS.hour < 19) & (HOURS >= "2024-05-05")
    columns = HOURS[kept], fish[::6][kept]
    found = one(*columns, minutes=10)
    assert abs(found.total - fish.reshape(-1, 6)[kept].sum()) < 3.5 * found.standard_error
    assert "07:00 to 19:00" in found.warnings[0]
    assert str(found.daily.date[0]) == "2024-05-05"
    wider = one(*columns, minutes=10, hours=(0, 24), start="05-01")
    assert (len(wider.daily.date), len(wider.warnings)) == (40, 2)
    assert wider.total > found.total
    assert wider.standard_error > 2 * found.standard_error


def test_years_are_split_between_runs_and_not_through_them():
    def labels(*starts, **options):
        time = np.concatenate([pd.date_range(s, periods=24 * 40, freq="h") for s in starts])
        found = migration.run(time, np.ones(len(time)), minutes=10, method="systematic", **options)
        assert sum(season.total for season in found.seasons) == 6 * len(time)
        return [season.group for season in found.seasons]

    assert labels("2023-05-01", "2024-05-03") == ["2023", "2024"]
    assert labels("2022-12-10", "2023-12-15") == ["2022-23", "2023-24"]
    assert labels("2022-12-10") == [None]
    assert labels("2022-12-10", new_year="01-01") == ["2022", "2023"]


def test_a_time_zone_settles_daylight_saving():
    stamps = pd.date_range("2025-10-30", periods=7 * 24 + 1, freq="h", tz="America/Toronto")
    found = one(stamps.tz_localize(None), np.full(len(stamps), 2), minutes=10, tz="America/Toronto")
    assert found.counted == 2 * len(stamps)
    assert found.daily.total.round().tolist() == [288, 288, 288, 300, 288, 288, 288]
    days = one(pd.date_range("2025-10-20", periods=30), np.arange(30), tz="America/Toronto")
    assert days.daily.total.tolist() == list(range(30))


def test_a_season_with_no_fish_has_the_upper_limit_of_a_poisson_zero():
    found = one(HOURS, np.zeros(len(HOURS)), minutes=10)
    assert (found.total, found.lower, found.timing) == (0, 0, {})
    assert found.upper == pytest.approx(5 * stats.gamma.ppf(0.95, 1))


def test_the_stratified_estimator_gives_the_published_mystic_run():
    counts = pd.read_csv(data.path("counts/mystic_2017.csv")).query("used == 1")
    found = expanded(counts["start"], counts["count"], until=counts["end"])
    assert np.round(found.estimates["stratified"]).tolist() == [
        630_098,
        30_006,
        569_500,
        690_696,
        41,
    ]
    assert [str(when.date)[5:] for when in found.timing.values()] == ["04-30", "05-20", "06-04"]
    published = pd.read_csv(data.path("counts/mystic_2017_daily.csv"))
    np.testing.assert_allclose(found.daily.total, published["Y_k"], atol=0.5)
    np.testing.assert_allclose(found.daily.standard_error, published["se_k"], atol=1e-6)


@pytest.mark.parametrize(
    ("species", "unbroken", "filled"),
    [("chin", (2526, 226.0722), [3738, 251]), ("sock", (19_260, 864.7148), [24_636, 970])],
)
def test_the_systematic_estimator_gives_the_gulkana_runs(species, unbroken, filled):
    tower = pd.read_csv(data.path("counts/gulkana_2015.csv"))
    columns = pd.to_datetime(tower["date"]) + pd.to_timedelta(tower["hour"], "h"), tower[species]
    options = {"minutes": 10, "method": "systematic"}
    part = one(*columns, start="2015-06-04 03:00", end="2015-07-12 20:00", **options)
    assert (part.total, part.standard_error) == pytest.approx(unbroken, abs=5e-5)
    whole = one(*columns, poor=tower["clarity"] > 4, **options)
    assert np.round([whole.total, whole.standard_error]).tolist() == filled


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"minutes": 90}, "cannot be 60 minutes apart"),
        ({"minutes": 10, "until": HOURS}, "not both"),
        ({"until": HOURS - pd.Timedelta("10min")}, "ends before it starts"),
        ({"hours": "7"}, "Cannot read the hours"),
        ({"covariates": {"flow": np.ones(len(HOURS))}}, "flow does not vary"),
        ({"start": "2025-01-01"}, "outside the dates"),
        ({"new_year": "13-45"}, "not a month and a day"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        migration.run(HOURS, np.ones(len(HOURS)), **options)


def test_the_years_figure_shows_each_days_mean_spread_and_cv():
    dates = ["2022-12-31", "2023-01-01", "2023-12-31", "2024-01-01", "2024-01-02"]
    totals = dict(zip(dates, [10, 4, 30, 4, 9], strict=True))
    expected = {"mean": [20, 4], "std": [200**0.5, 0], "cv": [0.5**0.5, 0]}
    for statistic, values in expected.items():
        (line,) = report.plot_years(totals, statistic).lines
        assert line.get_ydata() == pytest.approx(values)
