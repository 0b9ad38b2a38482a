import numpy as np
import pandas as pd
import pytest

from ayujax import fitting, migration, published
from tests import data

SITE = "--lat 43.58 --lon -79.70 --tz America/Toronto"
CHINOOK = f"--time datetime --count count --where species=Chinook --where direction=Up {SITE}"


def test_the_papers_method_on_the_credit_river(ayujax):
    path = data.path("counts/credit_river_2025.csv")
    run = ayujax("migration fit", path, CHINOOK, "--min-daily 20 --method moments --json")
    one, two = (fit["parameters"] for fit in run.json["fits"])
    assert run.json["days"] == 44
    assert one == pytest.approx({"a": 0.039, "c": 0.49, "sigma": 0.22}, rel=0.02)
    assert two == pytest.approx({"a": 0.083, "eps": 0.062, "sigma": 0.18}, rel=0.02)
    assert "13% of the fish moved outside daylight" in run.err
    left_out = sum(item["count"] for item in run.json["input"]["left_out"])
    assert run.json["n"] + left_out + run.json["input"]["filtered"] == 18128


def test_a_saved_default_fit_feeds_simulate(ayujax, tmp_path):
    path = data.path("counts/credit_river_2025.csv")
    assert ayujax("migration fit", path, CHINOOK, "--min-daily 20 --out", tmp_path).code == 0
    saved = (tmp_path / "fit.json").read_bytes()
    fit = fitting.load(tmp_path / "fit.json")[1]
    bridge = fit.model
    options = "--model two-sided --paths 20000 --steps 100 --bursts --json --out"
    run = ayujax("migration simulate", tmp_path / "fit.json", options, tmp_path)
    found = run.json
    assert fit.warnings[0] in run.err
    assert found["warnings"] == list(fit.warnings)
    assert abs(found["mean"][50] - bridge.mean(0.5)) < 4 * bridge.std(0.5) / np.sqrt(20_000)
    assert found["bursts"]["count"]["mean"] > 0
    assert (tmp_path / "fit.json").read_bytes() == saved
    assert (tmp_path / "simulate-report.html").exists()


def test_the_raw_export_fits(ayujax):
    path = data.path("counts/credit_river_2025_raw.csv")
    options = f"--time DateTime --where Direction=Up {SITE} --min-daily 20 --method moments --json"
    found = ayujax("migration fit", path, options).json
    assert found["days"] > 20
    assert all(0.1 < fit["parameters"]["sigma"] < 0.5 for fit in found["fits"])


def test_separate_dates_given_daylight_a_covariate_and_groups(ayujax, tmp_path):
    days = migration.simulate_counts(published.model("nagara-2023"), np.full(20, 300), key=0)
    day, interval = np.indices(days.counts.shape).reshape(2, -1)
    time = pd.Timestamp("2024-05-01 06:00") + pd.to_timedelta(1440 * day + 10 * interval, "min")
    log = {"day": time.strftime("%d/%m/%Y"), "at": time.strftime("%H:%M"), "n": days.counts.ravel()}
    log |= {
        "up": "6:00",
        "down": "18:00",
        "temp": 10 + day / 3,
        "weir": np.where(day, "main", "side"),
    }
    pd.DataFrame(log).to_csv(tmp_path / "log.csv", index=False)
    options = "--date day --time at --count n --sunrise up --sunset down --tz Asia/Tokyo --by weir"
    options += " --covariate temp --outage 2024-05-20 --method moments --json --out"
    run = ayujax("migration fit", tmp_path / "log.csv", options, tmp_path / "out")
    assert run.json["days"] == 18
    assert "weir = side was not fitted" in run.err
    assert ">temp<" in (tmp_path / "out" / "totals-1.svg").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "either a saved FIT.json or --preset"),
        ("--preset nagara", "Did you mean"),
        ("--preset nagara-2023 --paths 0", "paths must be at least 2"),
        ("--preset nagara-2023 --burst-height -1", "burst height"),
        ("--preset nagara-2023 --distributed", "no cluster job"),
        ("nowhere.json", "Cannot read nowhere.json"),
    ],
)
def test_bad_simulations_are_refused(ayujax, options, words):
    assert ayujax("migration simulate", options).refused(words)
