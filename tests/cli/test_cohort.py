import numpy as np
import pandas as pd
import pytest

from tests import data

COHO = "--date date --mass Weight --where age_cluster=age-0 --origin 2021-05-01 --curve logistic"


def test_the_coho_reference_fits(ayujax):
    path = data.path("cohort/coho_2021.csv")
    found = ayujax("cohort", path, COHO, "--json").json
    gamma, inverse, _ = found["fits"]
    assert found["n"] == 1634
    assert (round(gamma["log_likelihood"], 3), round(inverse["log_likelihood"], 3)) == (
        -1354.512,
        -1319.577,
    )
    expected = {"alpha": 5.9885, "beta": 2.8467 / 5.9885, "f0": 0.014269, "r": 0.041647}
    assert gamma["parameters"] == pytest.approx(expected, rel=5e-5)
    assert [inverse["parameters"]["alpha"], inverse["derived"]["asymptote"]] == pytest.approx(
        [6.2363, 2.7985], 5e-5
    )
    (paper,) = ayujax("cohort", path, COHO, "--spectrum gamma --method moments --json").json["fits"]
    assert paper["parameters"] == pytest.approx(
        {"alpha": 4.2861, "beta": 0.65693, "f0": 3.918e-4, "r": 0.079551}, 5e-5
    )
    assert (round(paper["err"], 5), paper["settings"]["survey_day"], paper["status"]) == (
        0.12809,
        136,
        "ok",
    )


def test_the_coho_allow_for_the_day_in_weight_and_in_length(ayujax):
    path = data.path("cohort/coho_2021.csv")
    run = ayujax("cohort", path, COHO, "--spectrum gamma --unit Weight=g")
    assert run.out.startswith("The mean weight went from")
    assert "on 28 October" in run.out.replace("\n", " ")
    assert "standard errors and intervals allow" in run.err
    options = COHO.replace("--mass Weight", "--length FL --spectrum gamma --json")
    (fit,) = ayujax("cohort", path, options, "--day-effect").json["fits"]
    assert fit["parameters"]["day_effect"] > 3 * fit["standard_errors"]["day_effect"]
    lines = fit["settings"]["outlying_lines"]
    assert pd.read_csv(path)["FL"][np.array(lines) - 2].min() < 10  # a 5 mm coho, in September
    assert str(lines[0]) in fit["warnings"][0]


def test_lengths_become_weights_by_a_given_relation(ayujax, seasons, tmp_path):
    sheet = pd.read_csv(seasons)[2:]
    sheet.assign(cm=(sheet["g"] / 0.0054) ** (1 / 3.19)).to_csv(tmp_path / "both.csv")
    options = "--date date --curve logistic --spectrum gamma --json"
    weighed, measured = (
        ayujax("cohort", tmp_path / "both.csv", options, size).json["fits"][0]["parameters"]
        for size in ("--mass g", "--length cm --length-weight 0.0054 3.19")
    )
    assert measured == pytest.approx(weighed)


def test_the_raw_field_sheet_fits(ayujax):
    options = "--date Date --mass Weight --where Species=Coho --where FL<60 --spectrum gamma --json"
    assert ayujax("cohort", data.path("cohort/coho_2021_raw.csv"), options).json["n"] > 1000


@pytest.fixture
def seasons(tmp_path):
    rng, day = np.random.default_rng(0), np.tile(np.repeat(np.arange(10, 170, 15), 12), 2)
    start = np.repeat(np.array(["2023-05-01", "2024-05-01"], "datetime64[D]"), len(day) // 2)
    mass = rng.gamma(8, 7, len(day)) / (1 + 19 * np.exp(-0.05 * day))
    mass[:2] = 0, -3
    pd.DataFrame({"date": start + day, "g": mass}).to_csv(tmp_path / "ayu.csv", index=False)
    return tmp_path / "ayu.csv"


def test_years_are_split_bad_weights_reported_and_figures_drawn(ayujax, seasons, tmp_path):
    options = (
        "--date date --mass g --origin 2023-05-01 --curve logistic --spectrum gamma --size-limit 50"
    )
    run = ayujax("cohort", seasons, options, "--json --out", tmp_path / "out")
    origins = {fit["group"]: fit["settings"]["origin"] for fit in run.json["fits"]}
    assert origins == {"2023": "2023-05-01", "2024": "2024-05-01"}
    assert "2 rows: g is 0 or less" in run.err
    assert "--one-cohort" in run.err
    bounds = run.json["analysis"][0]
    assert bounds["lower"] < bounds["mean"] < bounds["upper"]
    assert {"cohort-2.png", "spectrum-2.png"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--where date=2023-05-26", "on one date"),
        ("--origin 2023-07-01", "after the first weighing"),
        ("--origin May", "Write a date"),
        ("--method moments --survey 06-01", "survey date"),
        ("--length g", "either --mass or --length"),
        ("--method moments --day-effect", "Drop the moments method"),
        ("--spectrum gama", "Did you mean 'gamma'"),
    ],
)
def test_bad_input_is_refused(ayujax, seasons, options, words):
    assert ayujax("cohort", seasons, "--date date --mass g", options).refused(words)


def pond(ayujax, name, options, *more):
    return ayujax("cohort", data.case(name), options, "--curve logistic --spectrum gamma", *more)


def codes(fit):
    return [concern["code"] for concern in fit["concerns"]]


def test_means_that_are_given_as_totals_are_noticed(ayujax, tmp_path):
    options = "--date date --mass mean_weight --count n --json"
    assert "--means" in pond(ayujax, "pond_means", options).err
    (fit,) = pond(ayujax, "pond_means", options, "--means").json["fits"]
    assert not codes(fit)
    assert abs(fit["derived"]["asymptote"] - 600) < 2 * fit["standard_errors"]["asymptote"]
    # Real totals do not follow their counts either, if fish are added up to a set weight.
    sheet = pd.read_csv(data.case("pond_means"))
    fish = (6000 / sheet["mean_weight"]).round()
    sheet.assign(n=fish, mean_weight=fish * sheet["mean_weight"]).to_csv(tmp_path / "kg.csv")
    run = ayujax("cohort", tmp_path / "kg.csv", options, "--curve logistic --spectrum gamma")
    assert not codes(run.json["fits"][0])


@pytest.mark.parametrize(
    ("name", "code", "words"),
    [
        ("pond_two_dates", "too-few-dates", "to 188 on 13 June. There are too few dates"),
        ("pond_starved", "shrinking-cohort", "11.4 on 15 March to 8.2 on 3 May. The fish lost"),
    ],
)
def test_samples_that_no_curve_can_follow_are_quoted_as_they_are(ayujax, name, code, words):
    assert words in pond(ayujax, name, "--date date --mass weight").out.replace("\n", " ")
    (fit,) = pond(ayujax, name, "--date date --mass weight --json").json["fits"]
    assert codes(fit)[0] == code
    assert "no-growth" not in codes(fit)


def test_day_numbers_are_read_as_days(ayujax):
    options = "--date day --mass weight --json"
    (fit,) = pond(ayujax, "pond_days", options).json["fits"]
    assert round(fit["derived"]["asymptote"]) == 607
    (early,) = pond(ayujax, "pond_days", options, "--origin -10").json["fits"]
    assert early["settings"]["first_day"] == 10
    assert early["log_likelihood"] == pytest.approx(fit["log_likelihood"])
    assert pond(ayujax, "pond_days", options, "--origin 05-01").refused("give --origin a number")
