"""`ayujax cohort --water`, on loggers' files as they are exported."""

import numpy as np
import pandas as pd
import pytest

from ayujax import fitting
from tests import data
from tests.samples import cohorts

MODEL = "--curve von-bertalanffy --spectrum lognormal --json"
MAY = pd.Timestamp("2025-05-01")


@pytest.mark.parametrize("date", ["date", "doy"])
def test_the_coho_give_scipys_values_and_cannot_tell_warmth_from_age(ayujax, date):
    fish, water = (data.path(f"temperature/coho_{name}.csv") for name in ("weights", "temperature"))
    options = f"--date {date} --mass mass_g --site series --reference 12 --water"
    found = ayujax("cohort", fish, MODEL, options, water).json
    assert len(found["fits"]) == 5
    fit = found["fits"][0]
    alpha, beta, f0, r, q10, _ = fit["parameters"].values()
    expected = [0.01774764, 1.331051, 0.726328, 2.552248, 0.408075]
    assert [r / 3, q10, f0 * beta, beta, alpha] == pytest.approx(expected, rel=2e-5)
    of_logs = fit["log_likelihood"] + np.log(pd.read_csv(fish)["mass_g"]).sum()
    assert of_logs == pytest.approx(-381.000025, abs=1e-5)
    assert found["water"][0]["follows"] == "unknown"
    assert "cannot tell warmth from age" in fit["warnings"][0]


def export(path, times, celsius, header='"Temp, °F (LGR S/N: 2071, SEN S/N: 2071)"'):
    """Write readings as a HOBO logger's software does."""
    stamps = (MAY + pd.to_timedelta(times, "D").round("min")).strftime("%m/%d/%y %I:%M:%S %p")
    rows = (
        f"{i},{t},{T * 1.8 + 32:.3f}," for i, (t, T) in enumerate(zip(stamps, celsius, strict=True))
    )
    top = f'"Plot Title: temperature by date"\n"#","Date Time, GMT-08:00",{header},"Stopped"\n'
    path.write_text(top + "\n".join(rows) + f"\n0,{stamps[-1]},,Logged\n", encoding="utf-8-sig")
    return path


@pytest.fixture
def river(tmp_path):
    """The options for fish that were weighed in a river on 22 dates."""
    day = np.arange(0, 106, 5).repeat(10)
    mass = cohorts.warm_median(cohorts.thermal_days(day, *cohorts.logger("river")))
    mass *= np.random.default_rng(0).lognormal(0, 0.2, len(day))
    pd.DataFrame({"date": MAY + pd.to_timedelta(day, "D"), "g": mass}).to_csv(tmp_path / "fish.csv")
    return "cohort", tmp_path / "fish.csv", f"--date date --mass g --reference 15 {MODEL} --water"


def test_a_raw_export_gives_the_series_that_the_fish_lived_in(ayujax, river, tmp_path):
    times, celsius = cohorts.logger("river")
    in_air = (times > 40.4) & (times < 43.6)
    logged = np.where(in_air, 24 + 9 * np.sin(2 * np.pi * (times - 0.35)), celsius)
    kept = (times > 0.4) & ~((times > 70) & (times < 76))
    path = export(tmp_path / "hobo.csv", times[kept], logged[kept])
    run = ayujax(*river, path, "--warmer 2 --out", tmp_path / "out")
    for words in ("says Fahrenheit", "out of the water on 2025-06-10", "from 10 July to 16 July"):
        assert words in run.err
    assert (tmp_path / "out" / "water.png").exists()
    (fit,) = fitting.load(tmp_path / "out" / "fit.json")
    used = cohorts.thermal_days(105, fit.model.curve.times, fit.model.curve.celsius)
    assert used == pytest.approx(cohorts.thermal_days(105, times, celsius), rel=0.015)
    _, beta, f0, r, q10, _ = fit.parameters.values()
    thermal = cohorts.thermal_days(105, fit.model.curve.times, fit.model.curve.celsius, q10)
    medians = cohorts.warm_median(thermal * np.array([q10**0.2, 1]), beta, f0, r)
    (warmer,) = run.json["water"][0]["warmer"]
    assert warmer["last_ratio"] == pytest.approx(medians[0] / medians[1], rel=1e-7)


@pytest.mark.parametrize(
    ("kept", "header", "options", "words"),
    [
        (np.s_[:], "Temp", "", "looks like Fahrenheit. Name it with --fahrenheit"),
        (np.s_[:90], "Temp (F)", "", "to 30 July 2025, and do not cover the season"),
        (np.s_[9:], "Temp (F)", "", "run from 10 May 2025"),
        (np.r_[:20, 60:111], "Temp", "--fahrenheit temp", "gaps of 40 days"),
        (np.r_[:111, 1:111], "Temp (F)", "", "different temperatures for the same time"),
        (np.s_[:], "Light", "", "Cannot tell which columns"),
        (np.s_[:], "Temp (F)", "--response cardinal", "--thermal-limits"),
        (np.s_[:], "Temp (F)", "--method moments", "cannot follow the water"),
    ],
)
def test_a_series_that_will_not_do_is_refused(
    ayujax, river, tmp_path, kept, header, options, words
):
    times = np.arange(111.0)[kept]
    path = export(tmp_path / "hobo.csv", times, 12 + np.arange(len(times)) / 50, header)
    run = ayujax(*river, path, options)
    assert run.refused(words), run.err
