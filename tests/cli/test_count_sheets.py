"""The sheets that weirs keep. A right total is the file's sum, or its simulation's truth."""

import numpy as np
import pandas as pd
import pytest

from ayujax import InputError, migration
from tests import data

DAILY = "--time date --count fish"
HOURLY = "--time time --count fish --minutes 60"


@pytest.fixture
def run(ayujax):
    def call(sheet, *options):
        return ayujax(
            "migration run", data.case(sheet) if isinstance(sheet, str) else sheet, *options
        )

    return call


def saved(table, folder):
    table.to_csv(folder / "sheet.csv", index=False)
    return folder / "sheet.csv"


@pytest.mark.parametrize(
    ("sheet", "options", "total"),
    [
        ("direction_blank_on_zero", f"{HOURLY} --direction direction", 291),
        ("species_blank_on_zero", f"{HOURLY} --by species", 291),
        ("count_of_one", "--time date --count count", 192),
        ("count_of_one", "--date date --tz America/Toronto", 192),
        ("blank_is_zero", "--time date --count coho --blank zero", 932),
        ("blank_is_zero", "--time date --count coho --log events", 932),
        ("paired_rows", "--time date --count count --direction direction", 85),
        ("expanded", DAILY, 2701.25),
        ("three_fractions", DAILY, 2339.5),
        ("year_column", "--year Year --date Date --count fish", 2161),
        ("year_column", "--year Year --month Month --date Day --count fish", 2161),
        ("year_column", "--year Year --time doy --count fish", 2161),
        ("daily", "--date date --count fish", 2161),
        ("thousands", DAILY, 52_854),
        ("morning_check", "--date date --time time --count fish --minutes 1440", 2161),
        ("morning_check", "--date date --time time --count fish --log trap", 2161),
        ("adults_jacks", "--time date --count adults --count jacks", 4956),
        ("trap_weekdays", f"{DAILY} --log trap", 11_099),
        ("night_24plus", "--date date --time time --count fish --minutes 60", 1587),
        ("stat_week", "--year year --week week --count fish", 11_099),
    ],
)
def test_a_complete_record_gives_its_own_sum(run, sheet, options, total):
    found = run(sheet, options, "--json").json
    (season,) = found["seasons"]
    assert season["lower"] == season["total"] == season["upper"] == total
    assert (
        sum(item["count"] for item in found["input"]["left_out"]) + found["n"]
        == found["input"]["rows"]
    )
    if sheet == "year_column":
        assert (season["first"], season["last"]) == ("2024-06-01", "2024-07-20")


@pytest.mark.parametrize("options", ["--time both", "--date day --time clock"])
def test_a_year_is_joined_to_a_day_and_a_time_of_day(run, tmp_path, options):
    times = pd.date_range("2024-02-28 06:00", periods=50, freq="h")
    parts = {"day": "%d-%b", "clock": "%H:%M", "both": "%b %d %H:%M", "year": "%y"}
    sheet = pd.DataFrame({name: times.strftime(form) for name, form in parts.items()} | {"n": 2})
    found = run(saved(sheet, tmp_path), options, "--year year --count n --minutes 60 --json")
    assert [day["total"] for day in found.json["seasons"][0]["daily"]] == [36, 48, 16]


def test_a_sheet_that_names_only_the_species_seen_has_zeros_for_the_others(run, tmp_path):
    sheet = pd.read_csv(data.case("species_blank_on_zero"))
    sheet.loc[sheet["fish"] == 2, "species"] = "coho"
    seasons = run(saved(sheet, tmp_path), HOURLY, "--by species --json").json["seasons"]
    assert [(s["group"], s["lower"], s["upper"]) for s in seasons] == [
        ("chum", 235, 235),
        ("coho", 56, 56),
    ]


def test_a_time_at_which_one_bank_was_not_counted_is_predicted(run, tmp_path):
    sheet = pd.read_csv(data.case("two_banks_one_down"))
    blank = run("two_banks_one_down", DAILY, "--json")
    absent = run(saved(sheet.dropna(), tmp_path), DAILY, "--site bank --json")
    (in_python,) = migration.run(sheet["date"], sheet["fish"]).seasons
    assert in_python.lower < 5217 < in_python.upper < 1.5 * in_python.lower
    for found in (blank, absent):
        assert found.json["seasons"][0]["total"] == pytest.approx(in_python.total)
        assert "hold 359 of the 3,867 fish" in found.err
    assert "--blank zero: the counts then add up to 3,867" in blank.err


@pytest.mark.parametrize(
    ("sheet", "options", "words"),
    [
        (
            "blank_is_zero",
            "--time date --count coho",
            "--blank zero: the counts then add up to 932",
        ),
        ("blank_time", "--date date --time time --count fish", "hold 177 of the 1,253 fish"),
        ("species_blank_on_zero", f"{HOURLY} --where species=chum", "give --log events"),
        ("cumulative", DAILY, "added up, to 51,276. If they are running totals, 2,161 fish"),
        ("three_fractions", DAILY, "3 counts are not whole numbers"),
        ("count_of_one", "--time date --count count --log intervals", "which hold 149 fish"),
        ("trap_weekdays", DAILY, "give --log trap, and the total is 11,099. If fish passed"),
    ],
)
def test_a_doubtful_reading_draws_a_warning_that_counts_the_fish(run, sheet, options, words):
    assert words in run(sheet, options, "--json").err


def test_a_blank_in_one_of_two_columns_of_counts_is_settled_by_the_user(run, tmp_path):
    sheet = pd.read_csv(data.case("adults_jacks"))
    sheet.loc[10, "jacks"] = np.nan
    given = saved(sheet, tmp_path), "--time date --count adults --count jacks --json"
    doubted = run(*given).err
    assert "--blank zero: the counts then add up to 4,944" in doubted
    assert "hold 35 of the 4,944 fish" in doubted
    assert run(*given, "--blank zero").json["seasons"][0]["upper"] == 4944


def test_counts_of_several_days_are_shared_among_the_right_dates(run):
    def by_date(*given):
        (season,) = run(*given, "--json").json["seasons"]
        return {day["date"][5:]: day["total"] for day in season["daily"]}

    trap = by_date("trap_weekdays", DAILY, "--log trap")
    assert [trap[f"06-{day:02}"] for day in range(2, 7)] == pytest.approx([2, *[13 / 3] * 3, 7])
    reset = by_date("trap_weekdays", DAILY, "--log trap --outage 2023-06-10")
    assert [reset["06-11"], reset["06-12"]] == [27.5, 27.5]
    assert reset["06-10"] > 0
    weeks = by_date("stat_week", "--year year --week week --count fish")
    assert next(iter(weeks.items())) == ("05-28", pytest.approx(34 / 7))  # the 22nd Sunday of 2023


def test_weekends_that_were_simply_not_counted_are_not_taken_for_a_trap():
    sheet = pd.read_csv(data.case("daily"), parse_dates=["date"]).query("date.dt.day_of_week < 5")
    (season,) = migration.run(sheet["date"], sheet["fish"]).seasons
    assert "trap" not in repr(season)
    assert season.lower < 2161 < season.upper


def test_python_counts_the_fish_that_leave_a_total():
    sheet = pd.read_csv(data.case("daily"), parse_dates=["date"])
    found = migration.run(sheet["date"], sheet["fish"], end="2024-06-30")
    assert f"which hold {sheet['fish'][30:].sum():,} fish: outside the dates" in repr(found)
    ends = sheet["date"] + pd.to_timedelta(np.where(sheet.index == 24, 36, 24), "h")
    (season,) = migration.run(sheet["date"], sheet["fish"], until=ends).seasons
    assert season.total == 2161 - sheet["fish"][25] / 2
    assert f"leaves out {sheet['fish'][25] / 2:.0f} fish" in season.warnings[0]


def test_the_flow_of_days_with_no_count_helps_to_predict_them(run, tmp_path):
    rng, day = np.random.default_rng(0), np.arange(70)
    flood = (day >= 30) & (day < 35)
    flow = rng.normal(size=70) + 1.5 * flood
    fish = rng.poisson(300 * np.exp(0.5 * flow - ((day - 35) / 9) ** 2 / 2))
    dates = pd.date_range("2024-06-01", periods=70)
    sheet = pd.DataFrame({"date": dates, "fish": np.where(flood, np.nan, fish), "flow": flow})
    (season,) = run(saved(sheet, tmp_path), DAILY, "--covariate flow --json").json["seasons"]
    assert season["lower"] < fish.sum() < season["upper"] < 1.2 * season["lower"]


def test_a_bad_time_is_blamed_on_its_own_column(run):
    found = run("blank_time", "--date date --time time --count fish --json").json
    assert [item["reason"] for item in found["input"]["left_out"]] == ["time is missing"]
    sonar = "sonar_no_fish", "--date date --time time --minutes 30"
    assert run(*sonar).refused("time is not a time of day, as in 'no fish'")
    (season,) = run(*sonar, "--direction direction --json").json["seasons"]
    assert (season["counted"], season["estimates"]["systematic"]["total"]) == (27, 54)
    assert season["lower"] < 54 < season["upper"]


@pytest.mark.parametrize(
    ("sheet", "options", "words"),
    [
        ("year_column", "--time Date --count fish", "--year"),
        ("year_column", "--date doy --count fish", "--year"),
        ("stat_week", "--time week --count fish", "--week"),
        ("stat_week", "--year year --time week --count fish", "Give --week week"),
        ("stat_week", "--week week --count fish", "--year"),
        ("daily", f"{DAILY} --count Fish", "names a column twice"),
        ("daily", f"{DAILY} --log trap --minutes 60", "Leave out --minutes"),
        ("daily", "--count fish", "--time, or that of dates with --date"),
        ("daily", f"{DAILY} --to 2034-07-20", "3,652 days from the nearest count"),
        ("daily", f"{DAILY} --from 2023-06-01", "Check the year"),
    ],
)
def test_a_refusal_gives_the_remedy(run, sheet, options, words):
    assert run(sheet, options).refused(words)


def test_daily_totals_are_not_used_to_plan_counts_of_minutes(run):
    assert "minutes an hour" not in run("daily", DAILY).out
    sheet = pd.read_csv(data.case("daily"))
    with pytest.raises(InputError, match="over an hour"):
        migration.run(sheet["date"], sheet["fish"]).seasons[0].plan()


def test_counts_on_every_other_day_get_both_totals(run, tmp_path):
    whole = pd.read_csv(data.case("daily"))
    sheet, counted = saved(whole[::2], tmp_path), whole["fish"][::2].sum()
    warning = " ".join(run(sheet, DAILY).err.split())
    assert f"add up to {counted:,}" in warning
    assert f"with --minutes 1440, about {2 * counted:,} passed" in warning
    (season,) = run(sheet, DAILY, "--minutes 1440 --json").json["seasons"]
    assert season["lower"] < whole["fish"].sum() < season["upper"]
    assert "add up to" not in run(sheet, DAILY, "--log trap").err


def test_many_years_are_a_table_with_each_note_once(run, tmp_path):
    one = pd.read_csv(data.case("daily"))
    years = np.arange(2018, 2024)
    sheet = pd.concat(one.assign(date=one["date"].str.replace("2024", str(y))) for y in years)
    found = run(saved(sheet, tmp_path), DAILY, "--to 2023-07-20")
    words = " ".join(found.out.split())
    assert words.count("2,161 all counted") == len(years)
    assert words.count("Read as counts per") == words.count("missed or misnamed") == 1
    assert len(found.out.splitlines()) < 40
