import json

import numpy as np
import pandas as pd
import pytest

from ayujax import InputError, fitting, migration, published
from ayujax._jax import _memory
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
    fitted = ayujax("migration fit", path, CHINOOK, "--min-daily 20 --out", tmp_path)
    assert "bursts in a day's counts" in fitted.out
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
    simulated = (tmp_path / "simulate-report.html").read_text()
    assert "s path</td>" in simulated
    assert "s counts</td>" not in simulated


def test_the_bursts_of_a_preset_are_set_beside_another_step_and_the_papers(ayujax):
    options = "--preset nagara-2023 --paths 2000 --steps 100 --bursts"
    assert "The paper has 1.419 at 10,000 steps." in " ".join(
        ayujax("migration simulate", options).out.split()
    )
    found = ayujax("migration simulate", options, "--json").json
    coarse, fine = found["bursts"]["count"], found["bursts_at_other_steps"]
    assert fine["steps"] == 10_000
    assert abs(fine["mean"] - 1.419) < 4 * fine["standard_error"]
    assert coarse["mean"] - 1.419 > 4 * coarse["standard_error"]


def test_the_most_steps_and_stored_paths_follow_the_memory(ayujax, monkeypatch):
    monkeypatch.setattr(_memory, "memory_quota", lambda: 2e9)
    run = ayujax("migration simulate --preset nagara-2023 --steps 10000000 --paths 10")
    assert run.refused("at most 1,250,000 steps")
    bridge = published.model("nagara-2023")
    with pytest.raises(InputError, match="at most 3,125,000 steps"):
        migration.simulate(bridge, key=0, paths=10, steps=10**7)
    with pytest.raises(InputError, match="at most 62,500 paths"):
        migration.sample_paths(bridge, key=0, paths=10**5, steps=999)


def test_a_raw_export_of_single_fish_is_netted(ayujax):
    path = data.path("counts/credit_river_2025_raw.csv")
    log = pd.read_csv(path, encoding="latin-1")
    ways = log["Direction"][log["sortname"].str.strip() == "Chinook"].str.strip().value_counts()
    options = "--time DateTime --direction Direction --where sortname=Chinook --interval 60 --json"
    (season,) = ayujax("migration run", path, options).json["seasons"]
    assert (season["total"], season["downstream"]) == (ways["Up"] - ways["Down"], ways["Down"])
    assert season["lower"] == season["upper"] == season["total"]


@pytest.mark.parametrize(
    ("name", "options", "fish"),
    [
        ("sampled_counts", "--date date --time start --until end", 63_024),
        ("tower_10_of_60", "--time time --minutes 10", 63_150),
    ],
)
def test_sampled_counts_are_scaled_up(ayujax, name, options, fish):
    given = data.case(name), options, "--count fish --json"
    (season,) = ayujax("migration run", *given).json["seasons"]
    assert season["total"] == pytest.approx(fish, rel=0.005)
    assert season["estimates"]["systematic"]["total"] == pytest.approx(fish)
    assert season["timing"] == {"10": "2024-05-02", "50": "2024-05-08", "90": "2024-05-14"}


def test_counts_that_look_sampled_are_not_silently_taken_as_full(ayujax):
    watches = data.case("sampled_counts"), "--date date --time start --count fish"
    assert "--minutes or --until" in ayujax("migration run", *watches, "--method stratified").err
    tower = data.case("tower_10_of_60"), "--time time --count fish --method systematic"
    assert "--minutes 10" in ayujax("migration run", *tower).err
    assert "Warning" not in ayujax("migration run", *tower, "--minutes 60").err


@pytest.mark.parametrize("name", ["hour_as_integer", "hours_across"])
def test_hours_may_be_whole_numbers_or_columns(ayujax, name):
    options = "--date date --time hour --count fish --json"
    (season,) = ayujax("migration run", data.case(name), options).json["seasons"]
    assert season["total"] == 10_525


def test_every_method_saves_its_seasons_in_the_same_place(ayujax, tmp_path):
    tower = pd.read_csv(data.case("tower_10_of_60"))
    later = tower.assign(time=tower["time"].str.replace("2024", "2025"), fish=2 * tower["fish"])
    pd.concat([tower, later]).to_csv(tmp_path / "tower.csv")
    for method in ("model", "systematic"):
        options = f"--time time --count fish --minutes 10 --method {method} --out"
        run = ayujax("migration run", tmp_path / "tower.csv", options, tmp_path / "out")
        assert run.out.startswith("2024: About 63,")
        seasons = json.loads((tmp_path / "out" / "fit.json").read_text())["seasons"]
        assert [(s["group"], s["method"]) for s in seasons] == [("2024", method), ("2025", method)]
        assert seasons[1]["lower"] < 126_300 < seasons[1]["upper"]
    assert pd.read_csv(tmp_path / "out" / "years.csv")["cv"].to_numpy() == pytest.approx(2**0.5 / 3)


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
