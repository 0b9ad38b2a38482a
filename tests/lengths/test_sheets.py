"""Length frequencies as people keep them. The lf_ sheets have Linf 50, K 0.6 and Z 1.1."""

import re

import pandas as pd
import pytest

from ayujax import lengths
from ayujax.lengths._diagnosis import _dates
from ayujax.lengths._histograms import histograms
from tests import data

FIT = "--length length --model von-bertalanffy --json"
BASE = pd.read_csv(data.case("lf_base"), index_col="length").rename(columns=pd.Timestamp)
LONG = BASE.stack().rename_axis(["length", "date"]).reset_index(name="n")


class Seen(Exception):
    pass


@pytest.fixture
def given(ayujax, monkeypatch, tmp_path):
    """Return the rows and options that the command would fit, without fitting them."""

    def stop(date, length, tally, **options):
        raise Seen(pd.DataFrame({"length": length, "date": date, "n": tally}), options)

    def read(text, options=""):
        (tmp_path / "sheet.csv").write_text(text)
        with pytest.raises(Seen) as seen:
            ayujax("lengths", tmp_path / "sheet.csv", FIT, options)
        rows, chosen = seen.value.args
        return rows.sort_values(["length", "date"]).to_numpy().tolist(), chosen

    monkeypatch.setattr(lengths, "compare", stop)
    return read


@pytest.mark.parametrize("options", ["", "--date day --tally n", "--across date n"])
@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y_%m_%d", "X%Y.%m.%d", "X%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%b %d, %Y"]
)
def test_dates_across_the_top(given, form, options):
    sheet = BASE.rename(columns=lambda day: day.strftime(form)).assign(Total=1)
    assert given("Lake survey\n\n" + sheet.to_csv(), options)[0] == LONG.to_numpy().tolist()


@pytest.mark.parametrize("form", ["%Y-%m", "%b-%y", "%B %Y", "%m/%Y", "X%Y.%m", "%b.%y"])
def test_a_month_is_its_middle_across_the_top_or_down_a_column(given, form):
    expected = LONG.assign(date=[day.replace(day=15) for day in LONG.date]).to_numpy().tolist()
    assert given(BASE.rename(columns=lambda day: day.strftime(form)).to_csv())[0] == expected
    column = LONG.to_csv(date_format=form.removeprefix("X"))
    assert given(column, "--tally n")[0] == expected


@pytest.mark.parametrize("form", ["{}-{}", "{} – {} cm", "[{},{})", "{}.0-{}.0", "X{}.{}"])
def test_a_range_is_its_middle_down_a_column_or_across_the_top(given, form):
    sheet = BASE.rename(index=lambda middle: form.format(round(middle - 1), round(middle + 1)))
    assert given(sheet.T.to_csv(index_label="date"))[0] == LONG.to_numpy().tolist()
    if form[0] != "X":
        assert given(sheet.to_csv())[0] == LONG.to_numpy().tolist()


@pytest.mark.parametrize("label", ["34+", ">34", "≥ 34"])
def test_an_open_class_makes_a_plus_group_either_way_up(given, label):
    sheet = pd.read_csv(data.case("lf_plus_label"), index_col="length").rename({"34+": label})
    for text in (sheet.to_csv(), sheet.T.to_csv(index_label="date")):
        rows, options = given(text)
        assert options["plus_group"]
        assert sum(n for length, _, n in rows if length == 34) == sheet.loc[label].sum()


def test_months_that_are_numbers_are_converted_or_asked_about(given, ayujax, tmp_path):
    sheet = LONG.assign(t=LONG.date.dt.month, month=LONG.date.dt.month).to_csv()
    for options in ("--date t --unit t=months", "--date month"):
        rows, _ = given(sheet, f"--tally n {options}")
        assert [row[1] for row in rows] == pytest.approx(LONG.date.dt.month / 12)
    assert ayujax("lengths", tmp_path / "sheet.csv", FIT, "--date t").refused("--unit t=months")


def holds(fit, **truth):
    found, errors = fit["parameters"], fit["standard_errors"]
    return all(abs(found[k] - v) < 2 * errors[k] < 0.6 * v for k, v in truth.items())


def test_a_plus_group_is_noticed_and_then_fitted(ayujax):
    file = data.case("lf_plus_group")
    (fit,) = ayujax("lengths", file, FIT).json["fits"]
    assert [concern["code"] for concern in fit["concerns"]] == ["lengths-end-abruptly"]
    (flagged,) = ayujax("lengths", file, FIT, "--plus-group").json["fits"]
    (labelled,) = ayujax("lengths", data.case("lf_plus_label"), FIT).json["fits"]
    assert flagged["parameters"] == pytest.approx(labelled["parameters"], rel=1e-3)
    assert holds(flagged, Linf=50, K=0.6, Z=1.1)
    assert not flagged["warnings"]


def test_a_gill_nets_catch_is_unidentified(ayujax):
    (fit,) = ayujax("lengths", data.case("lf_gillnet"), FIT, "--tally n --fix Linf=105").json[
        "fits"
    ]
    assert fit["status"] == "unidentified"
    assert "gear-shapes-the-catch" in [concern["code"] for concern in fit["concerns"]]


def test_a_fish_of_a_mistyped_year_is_left_out_by_its_line(ayujax, tmp_path):
    fish = LONG.loc[LONG.index.repeat(LONG.n)].reset_index(drop=True)
    fish.loc[5, "date"] += pd.DateOffset(years=70)
    fish.to_csv(tmp_path / "fish.csv")
    run = ayujax("lengths", tmp_path / "fish.csv", FIT)
    assert re.search(r"date is years away.*2091.*\(line\s7\)", run.err, re.DOTALL)
    assert holds(run.json["fits"][0], Linf=50, K=0.6, Z=1.1)


def test_a_whole_sample_of_a_mistyped_year_is_named():
    time = 2021 + LONG.date.dt.month.replace(1, 841).to_numpy() / 12
    found = histograms(time, LONG.length.to_numpy(), LONG.n.to_numpy(float), None)
    (concern,) = _dates(found, False)
    assert (concern.code, concern.numbers["year"]) == ("isolated-date", 2091)
