import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ayujax import InputError, fitting, lengths
from ayujax.fitting._solve._search import coarse_pass
from ayujax.lengths._histograms import histograms
from ayujax.lengths._model_error import shares_of_other_stocks
from tests import data
from tests.lengths.simulated import AYU, SHORT, UNLIKE


def test_shares_are_those_of_a_sum_over_every_class():
    options = {"birth": 0.3, "cv": 0.07, "birth_spread": 0.05, "Z": 0.4, "L50": 20, "L95": 26}
    model = lengths.YearClasses(
        80, 0.25, C=0.6, ts=0.45, year=2020, recruitment=[0] * 7 + [0.8, -0.5], **options
    )
    edges = np.arange(15.0, 96)
    born = np.arange(1940, 2022) + 0.3
    time = 2021.9

    def seasonal(t):
        return t + 0.6 * np.sin(2 * np.pi * (t - 0.45)) / (2 * np.pi)

    mean = 80 * -np.expm1(-0.25 * (seasonal(time) - seasonal(born)))
    sd = np.hypot(0.07 * mean, 0.05 * 0.25 * (80 - mean))
    numbers = np.exp(0.4 * (born - time) + np.append(np.zeros(79), [0.8, -0.5, 0]))
    caught = np.diff(stats.norm.cdf(edges[:, None], mean, sd) @ numbers)
    caught /= 1 + 19 ** ((20 - edges[:-1] - 0.5) / 6)
    assert np.asarray(model.shares(time, edges))[0] == pytest.approx(
        caught / caught.sum(), abs=2e-5
    )


def test_synlfq4_is_far_nearer_the_truth_than_elefan(ayujax, tmp_path):
    file = data.path("lengths/simulated_synLFQ4.csv")
    run = ayujax(
        "lengths", file, "--date date --length length --tally count --json --out", tmp_path
    )
    (fit,) = (fit for fit in run.json["fits"] if fit["preferred"])
    found = fit["parameters"]
    assert (fit["model"], fit["status"]) == ("seasonal", "ok")
    assert found["Linf"] == pytest.approx(80, rel=0.03)
    assert found["K"] == pytest.approx(0.5, rel=0.05)
    assert (found["birth"], found["C"], found["ts"]) == pytest.approx((0.25, 0.75, 0.5), abs=0.02)
    for name, truth in {"Linf": 80, "K": 0.5}.items():
        assert abs(found[name] - truth) < 2 * fit["standard_errors"][name]
    assert (tmp_path / "lengths.png").exists()
    assert fitting.load(tmp_path / "fit.json")[1].model(1.0) > 0


def test_the_clams_fit_better_than_under_elefans_curve():
    clams = pd.read_csv(data.path("lengths/alba.csv"))
    columns = clams["date"], clams["length"], clams["count"]
    fit = lengths.fit(*columns, model="von-bertalanffy")
    elefan = lengths.fit(*columns, model="von-bertalanffy", fixed={"Linf": 10.13, "K": 1.96})
    assert fit.statistics["log_likelihood"] > elefan.statistics["log_likelihood"] + 10
    lower, upper = fitting.intervals(fit, "wald")["Linf"]
    assert lower < 9.1 < fit.parameters["Linf"] < 11.5
    assert upper - lower < 11.5 - 9.1  # the range of fishboot's resamples


def test_uneven_hauls_widen_the_errors_to_reach_the_truth(hauls):
    assert hauls.statistics["design_effect"] > 3
    for name, truth in {"Linf": 80, "K": 0.5, "Z": 0.9, "birth": 0.3}.items():
        assert abs(hauls.parameters[name] - truth) < 3 * hauls.standard_errors[name], name
    with pytest.raises(InputError, match="fish of one date are alike"):
        fitting.posterior(hauls)


def test_the_errors_hold_the_bias_from_fish_that_differ_in_their_own_k():
    stock = dataclasses.replace(UNLIKE, dates=8, F=1.5)
    fit = lengths.fit(*stock.sample(0), model="von-bertalanffy", bin=2)
    assert fit.parameters["Linf"] < 0.95 * 80
    for name, truth in {"Linf": 80, "K": 0.5}.items():
        lower, upper = fitting.intervals(fit, "wald")[name]
        assert lower < truth < upper < 3 * lower


@pytest.mark.parametrize(("stock", "closer"), [(0, 4), (1, 3)])
def test_the_other_stocks_are_those_of_fish_drawn_one_by_one(stock, closer):
    options = {"birth": 0.3, "cv": 0.1, "birth_spread": 0.02, "Z": 1, "L50": 1, "L95": 2}
    model = lengths.YearClasses(80, 0.5, one_cohort=True, **options)._mixture
    edges, place = np.arange(20.0, 100, 4), (np.array([1.0]), np.array([0.8]))
    z = np.random.default_rng(0).normal(size=(3, 1_000_000))
    Linf = 80 * (np.exp(0.1 * z[0] - 0.005) if stock else 1 + 0.1 * z[0])
    K = 0.5 * (1 if stock else np.exp(0.1 * z[1]))
    shares = np.histogram(Linf * -np.expm1(-K * (1.5 + z[2] / 50)), edges)[0] / z.shape[1]
    missed = np.abs(model.catch(*place, edges).sum(axis=1) - shares).max()
    # The mixture has only three quarters of the skew of a lognormal Linf.
    found = shares_of_other_stocks(model, *place, edges)[stock]
    assert np.abs(found - shares).max() < missed / closer


def test_the_bootstrap_is_no_narrower_than_the_jackknife(hauls):
    draws = fitting.bootstrap(hauls)
    for name in ("Linf", "K", "Z"):
        assert 0.85 < draws.values[name].std() / hauls.standard_errors[name] < 1.5


def test_the_searchs_loss_and_gradient_are_those_of_the_plain_definition(hauls):
    problem = hauls._estimation.problem
    point = hauls._estimation.point
    x = point.x + np.random.default_rng(0).normal(0, 0.1, point.x.shape)
    found = coarse_pass(problem, point._replace(x=x))
    coordinates, table = jax.tree.map(
        lambda leaf: leaf[0], (problem.coordinates, problem.tables[0])
    )
    plain = jax.jit(lambda x: problem.likelihood.loss(*coordinates(x), table))
    direction = np.random.default_rng(1).normal(0, 1e-6, x.size) * (point.lower < point.upper)[0]
    assert found.loss[0] == pytest.approx(plain(x[0]), abs=1e-3)
    rise = (plain(x[0] + direction) - plain(x[0] - direction)) / 2
    assert found.gradient[0] @ direction == pytest.approx(rise, rel=1e-4)


def test_one_short_lived_cohort():
    fit = lengths.fit(*AYU.sample(0), model="one-cohort", bin=4)
    assert "Z" not in fit.parameters
    for name, truth in {"Linf": 220, "K": 2.5, "birth": 0.05}.items():
        assert abs(fit.parameters[name] - truth) < 3 * fit.standard_errors[name], name


def test_a_single_date_says_what_it_cannot_tell():
    fit = lengths.fit(*dataclasses.replace(SHORT, dates=1, fish=2000).sample(0), bin=2)
    assert fit.status == "too-few-data"
    assert "only if the peaks are a year apart" in fit.warnings[0]


def test_bins_follow_the_rounding_and_set_a_typing_error_aside():
    length = np.append(np.arange(100, 700, 5.0).repeat(3), [333, 6500])
    found = histograms(np.full(len(length), 2020.5), length, np.ones(len(length)), None)
    assert found.edges[:2] == pytest.approx([97.5, 107.5])
    assert set(found.counts[0, :-1]) == {6, 7}
    assert found.counts[0, -1] == 1
    with pytest.raises(InputError, match="multiple of it"):
        histograms(np.full(len(length), 2020.5), length, np.ones(len(length)), 8.0)


@pytest.mark.parametrize(
    ("below", "plus", "width", "start"),
    [
        (np.arange(3.0, 34, 2), 35, None, 34),  # the middle of a bin
        (np.arange(3.0, 34, 2), 34, None, 34),  # its start, as in 34+
        (np.arange(3.0, 34, 2), 35, 6, 34),
        (np.arange(100, 340) / 10, 34, None, 33.95),  # a measuring board that ends there
        (np.arange(3.0, 20), 34, None, 33.5),  # a group with no fish so large
    ],
)
def test_a_plus_group_is_the_open_bin_and_holds_no_other_fish(below, plus, width, start):
    length = np.append(below, plus)
    tally = np.append(np.ones(len(below)), 50 * (below[-1] > 30))
    found = histograms(np.full(len(length), 2020.5), length, tally, width, plus)
    assert (found.edges[-1], found.counts[0, -1]) == (pytest.approx(start), tally[-1])
    assert found.edges[0] < below[0] < found.edges[1]
