import json

import pandas as pd
import pytest

from tests import data
from tests.harvest.by_day import by_day
from tests.harvest.exact import exact, power


def test_the_papers_example(ayujax):
    found = ayujax("harvest --preset hii-2025 --eta 0.6 --psi 1.5 --brief --json").json
    assert found["value"] == pytest.approx(207_929, rel=2e-4)
    assert found["terminal_biomass"] == pytest.approx(16_851, rel=0.01)
    assert found["initial_effort"] == pytest.approx(0.160, abs=0.002)
    assert found["simulation"]["extinction"] == pytest.approx(0.40, abs=0.02)
    assert found["simulation"]["eggs"]["mean"] == pytest.approx(
        400 * found["simulation"]["biomass"]["mean"]
    )
    assert {"catch": 40, "d": 1e-4, "eggs_per_gram": 800}.items() <= found["assumptions"].items()


def test_coho_from_csv_to_policy_in_two_commands(ayujax, tmp_path):
    options = "--date date --mass Weight --where age_cluster=age-0"
    options += " --curve logistic --spectrum gamma --unit Weight=$^$ --out"
    assert ayujax("cohort", data.path("cohort/coho_2021.csv"), options, tmp_path).code == 0
    found = ayujax(
        "harvest",
        tmp_path / "fit.json",
        "--start 08-01 --stock 3990 --epsilon 0.1 --json --out",
        tmp_path,
    ).json
    assert "biomass left ($^$)" in (tmp_path / "harvest-report.html").read_text("utf-8")
    policy = pd.read_csv(tmp_path / "policy.csv")
    assert list(policy["date"].unique()) == list(
        pd.date_range("2021-08-01", "2021-10-28").astype(str)
    )
    assert list(policy["stock"].unique()) == pytest.approx([0, *range(30, 3991, 40)])
    first = policy.query("date == '2021-08-01' and stock == 3990").iloc[0]
    assert [first["value"], first["effort"]] == pytest.approx(
        [found["value"], found["initial_effort"]]
    )
    assert found["simulation"]["eggs"]["mean"] is None
    assert found["rule"]["date"] >= "2021-08-01"
    assert found["rule"]["value"] == pytest.approx(found["value"] * (1 - found["rule"]["loss"]))
    assert {"policy.png", "sensitivity.png", "trade-off.png", "harvest-report.html"} <= {
        p.name for p in tmp_path.iterdir()
    }
    assert ayujax("migration simulate", tmp_path / "fit.json").refused("holds no CIRBridge")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--psi -1", "psi must be above -1"),
        ("--run missing.json", "Give --survival"),
        ("--run missing.json --survival 0.5", "Cannot read missing.json"),
        ("--survival 0.9 --survival-error 0.4", "must be below 0.3"),
        ("--catch-share 2", "at most 1"),
        ("--start 2025-09-01 --end 2025-08-01", "must come after its start"),
        ("--end 2202-10-29", "year of '2202-10-29' is out of range"),
        ("--start 2024-07-01", "before the cohort's day 0"),
        ("--closed 110 100", "reopening must come after"),
        ("--closed 2026-08-01 2026-08-10", "outside the season"),
        ("--closed 0 200", "closed all season"),
        ("--eta -1", "eta must be at least 0"),
        ("--utility exponential", "psi must not be 0"),
    ],
)
def test_impossible_settings_are_refused_by_name(ayujax, options, words):
    assert ayujax("harvest --preset hii-2025", options).refused(words)


def test_a_missed_target_is_a_warning(ayujax):
    options = "--psi -0.75 --dt 0.05 --target-biomass 50000 --paths 0 --brief --json"
    run = ayujax("harvest --preset hii-2025", options)
    assert "No eta was found that leaves a biomass of 50000" in run.err
    assert run.json["terminal_biomass"] > 50_000
    assert f"to {run.json['terminal_biomass']:.0f}" in run.json["warnings"][0]


def test_a_saved_run_gives_the_stock_its_error_and_its_warnings(ayujax, tmp_path):
    seasons = [{"group": str(y), "total": 8000, "standard_error": 800} for y in (2024, 2025)]
    (tmp_path / "run.json").write_text(json.dumps({"seasons": seasons, "warnings": ["A flood."]}))
    command = "harvest --preset hii-2025 --dt 0.1 --paths 0 --brief --json --survival 0.5 --run"
    assert ayujax(command, tmp_path / "run.json").refused("2024 and 2025")
    found = ayujax(command, tmp_path / "run.json", "--run-group 2025").json
    assert (found["stock"], found["warnings"]) == (4000, ["The run: A flood."])
    assert "stock" not in found["assumptions"]
    for name in ("value", "catch", "terminal_biomass", "initial_effort"):
        assert found["intervals"][name][0] < found[name] < found["intervals"][name][1]


def test_a_partial_catastrophe_comes_with_its_grid_error(ayujax):
    settings = {"kappa": 0.5, "stock": 1010, "end": 121}
    options = "--kappa 0.5 --stock 1010 --end 121 --psi -0.5 --dt 0.1 --paths 0 --brief --json"
    found = ayujax("harvest --preset hii-2025", options).json
    right = exact(settings, 0.6, power(-0.5), steps=600, depth=4).terminal_biomass[0]
    assert found["grid_error"] < 2e-3
    assert found["terminal_biomass"] == pytest.approx(right, rel=2 * found["grid_error"])


@pytest.mark.parametrize(("psi", "right"), [(-0.75, [268, -42]), (1.5, [4432, -1622])])
def test_a_printed_response_is_what_solving_again_gives(ayujax, psi, right):
    """The changes in the biomass are those of a separate NumPy solver."""
    rows = ayujax(f"harvest --preset hii-2025 --eta 0.6 --psi {psi} --paths 0").out.splitlines()
    words = [row.replace(",", "").split() for row in rows]
    found = {row[0]: float(row[3]) for row in words if row[1:2] == ["+10%"]}
    assert [found["stock"], found["catch"]] == pytest.approx(right, rel=0.01, abs=1)


def test_closed_periods_are_solved_and_reported(ayujax):
    options = "--end 101 --stock 800 --dt 0.1 --paths 0 --brief --closed 07-10 07-20 --closed 90 95"
    found = ayujax("harvest --preset hii-2025 --json", options).json
    right = by_day(0.6, 0, max_effort=lambda day: not (70 <= day < 80 or 90 <= day < 95))
    assert [found["value"], found["terminal_biomass"]] == pytest.approx(right[:2], rel=1e-4)
    assert found["closed"] == [[70, 80], [90, 95]]
    words = " ".join(ayujax("harvest --preset hii-2025", options).out.split())
    assert "closes on 10 July and reopens on 20 July" in words


def test_a_season_that_ends_in_the_wrong_year_shows_its_years(ayujax):
    run = ayujax("harvest --preset hii-2025 --brief --paths 0 --dt 0.1 --end 2026-10-29")
    words = " ".join((run.out + run.err).split())
    assert "from 1 July 2025 to 29 October 2026" in words
    assert "Check the year" in words
