import datetime as dt
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ayujax import InputError
from ayujax.tables import Label, Number, Time, read
from ayujax.tables._cells._classes import AgeClasses
from ayujax.tables._formats import _reading
from tests import data

CLEAN = "date,mass,site\n2025-08-03,1234.5,Río\n2025-08-23,7.25,Río\n2025-09-01,12,Sea\n"
COLUMNS = {"date": Time("date"), "mass": Number("mass", above=0), "site": Label("site")}
DATES = np.array(["2025-08-03", "2025-08-23", "2025-09-01"], "datetime64[s]")


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "fish.csv").write_bytes(content.encode(encoding))
        return tmp_path / "fish.csv"

    return save


def assert_clean(table):
    np.testing.assert_array_equal(table["date"], DATES)
    assert table["mass"].tolist() == [1234.5, 7.25, 12]
    assert table["site"].tolist() == ["Río", "Río", "Sea"]


def with_dates(*dates):
    return (
        CLEAN.replace("2025-08-03", dates[0])
        .replace("2025-08-23", dates[1])
        .replace("2025-09-01", dates[2])
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(saved, encoding):
    assert_clean(read(saved(CLEAN, encoding), COLUMNS))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", "1\u00a0234.5"),
        "Survey, 2025\n\n" + CLEAN.replace("\n2025-09", "\n,,\n\n2025-09") + "\nWeighed wet.\n",
        CLEAN + "Total,1253.75,\n",
        CLEAN.replace("date,mass,site", " DATE , Mass,Site ").replace("7.25,Río", "7.25, RÍO "),
        with_dates("8/3/2025", "8/23/2025", "9/1/2025"),
        with_dates("3/8/25", "23/8/25", "1/9/25"),
        with_dates("03.08.2025", "23.08.2025", "01.09.2025"),
        with_dates("45872", "45892", "45901"),
        with_dates("3-Aug-25", '"August 23, 2025"', "20250901"),
        with_dates("２０２５年８月３日", "2025年8月23日(土)", "2025/9/1 0:00"),
    ],
)
def test_the_forms_people_save_read_as_the_clean_file(saved, content):
    assert_clean(read(saved(content), COLUMNS))


def test_shift_jis_with_full_width_digits(saved):
    path = saved("日付,体重,場所\n2025年8月23日,４８．２,斐伊川\n", "cp932")
    table = read(path, {"d": Time("日付"), "m": Number("体重"), "s": Label("場所")})
    assert (table["d"][0], table["m"][0], table["s"][0]) == (DATES[1], 48.2, "斐伊川")
    assert read(saved("site\n斐伊川\n", "cp932"), {"s": Label("site")})["s"][0] == "斐伊川"


def test_workbooks_dataframes_and_standard_input(tmp_path, monkeypatch):
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])
    assert_clean(read(frame, COLUMNS))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert_clean(read("-", COLUMNS))
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for title in ("2025", "copy"):
        page = book.create_sheet(title)
        for row in [list(frame), *frame.to_numpy().tolist()]:
            page.append(row)
        book.save(tmp_path / f"{title}.xlsx")
    assert_clean(read(tmp_path / "2025.xlsx", COLUMNS))
    assert_clean(read(tmp_path / "copy.xlsx", COLUMNS, sheet="copy"))
    with pytest.raises(InputError, match="--sheet"):
        read(tmp_path / "copy.xlsx", COLUMNS)


def test_times_of_day_in_one_column_or_two(saved):
    path = saved(
        "d,t,z\n8/23/2025,2:05 PM,2025-08-23T05:05Z\n8/23/2025,0.586805556,2025-08-23 14:05+09:00\n"
    )
    zone = dt.timezone(dt.timedelta(hours=9))
    table = read(path, {"two": Time("d", clock="t"), "one": Time("z", zone=zone)})
    assert {*table["two"].astype(str), *table["one"].astype(str)} == {"2025-08-23T14:05:00"}


@pytest.mark.parametrize(
    ("content", "option", "words", "expected"),
    [
        ("x\n3/8/2025\n1/9/2025\n", {"date_order": "dmy"}, "12 or less.*--date-order", DATES[0]),
        ("x\n25/8/3\n25/8/23\n25/9/1\n", {"date_order": "ymd"}, "year first or last", DATES[0]),
        ('x\n"1,234"\n12\n', {"decimal": "."}, "'1,234' on line 2.*--decimal", 1234),
        ("x;y\n1.234;1\n12;2\n", {"decimal": "."}, "--decimal", 1.234),
        ('x\n"1,234"\n1.5\n2.5\n', {"decimal": "."}, "--decimal", 1234),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    saved, content, option, words, expected
):
    column = {"x": Time("x") if "date_order" in option else Number("x")}
    with pytest.raises(InputError, match=words):
        read(saved(content), column)
    assert read(saved(content), column, **option)["x"][0] == expected


def test_every_row_is_accounted_for(saved):
    rows = [
        "1,5",
        "NA,5",
        "-,5",
        ",5",
        "10+,5",
        "-9999,5",
        "2,9999",
        "3,0",
        "4,5,6",
        "5,6",
        "inf,6",
    ]
    table = read(
        saved("\n".join(["age,mass", *rows])), {"a": Number("age"), "m": Number("mass", above=0)}
    )
    assert table["a"].tolist() == [1, 5]
    assert {item.reason: item.lines.tolist() for item in table.left_out} == {
        "more cells than the header has": [10],
        "age is missing": [3, 4, 5],
        "age is not a number": [6, 12],
        "age looks like a code for no value": [7],
        "mass looks like a code for no value": [8],
        "mass is 0 or less": [9],
    }
    assert table.rows == len(rows)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        (["site=sea"], [12]),
        (["site=Sea", "site=río"], [1234.5, 7.25, 12]),
        (["site!=Sea", "mass<100"], [7.25]),
        (["mass=12.0"], [12]),
        (["date>2025-08-03", "date<=2025-08-23"], [7.25]),
    ],
)
def test_filters(saved, where, kept):
    table = read(saved(CLEAN), COLUMNS, where=where)
    assert (table["mass"].tolist(), table.filtered) == (kept, 3 - len(kept))


@pytest.mark.parametrize(
    ("content", "where", "words"),
    [
        ("", [], "holds no table"),
        ("date,mass,site\n", [], "none under the header"),
        (CLEAN.replace("mass", "mas"), [], "Did you mean 'mas'"),
        (CLEAN.replace("site", "site,site"), [], "rename one"),
        (CLEAN.replace("7.25,", '7.25,"'), [], "line 3 is not closed"),
        (CLEAN, ["site=See"], "Did you mean 'Sea'"),
        (CLEAN, ["mass>9999"], "do not match the filters"),
        (CLEAN, ["mass"], "Write COL=VALUE"),
    ],
)
def test_what_cannot_be_read_says_why(saved, content, where, words):
    with pytest.raises(InputError, match=words):
        read(saved(content), COLUMNS, where=where)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(_reading.LARGEST_FILE + 1)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        read(tmp_path / "huge.csv", COLUMNS)


def test_an_exact_name_wins_and_the_raw_coho_sheet_reads():
    columns = {"iso": Time("date"), "us": Time("Date"), "id": Number("Fish_ID_comp")}
    clean = read(data.path("cohort/coho_2021.csv"), columns)
    assert len(clean) == 2074
    np.testing.assert_array_equal(clean["iso"], clean["us"])
    with pytest.raises(InputError, match="exact name"):
        read(data.path("cohort/coho_2021.csv"), {"d": Time("DATE")})
    raw = read(data.path("cohort/coho_2021_raw.csv"), columns)
    frame = pd.read_csv(data.path("cohort/coho_2021_raw.csv")).dropna(
        subset=["Date", "Fish_ID_comp"]
    )
    np.testing.assert_array_equal(raw["us"], pd.to_datetime(frame["Date"], format="%m/%d/%Y"))


def test_the_counters_own_export():
    path = data.path("counts/credit_river_2025_raw.csv")
    table = read(path, {"t": Time("DateTime")}, where=["Direction=Up"])
    frame = pd.read_csv(path, encoding="latin-1").query("Direction.str.strip() == 'Up'")
    np.testing.assert_array_equal(table["t"], pd.to_datetime(frame["DateTime"], format="ISO8601"))


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M:%S", "%b %d %Y %I:%M %p"])
@pytest.mark.parametrize("order", [["time", "site", "n"], ["site", "n", "time"]])
def test_odd_rows_are_found_among_many_plain_ones(saved, form, order):
    times = pd.date_range("2024-12-20", periods=3000, freq="37min", unit="s")
    log = pd.DataFrame({"time": times, "site": "A", "n": np.arange(3000)})[order]
    rows = log.to_csv(index=False, date_format=form).splitlines()
    rows[400] = rows[400].replace(times[399].strftime(form), f"{times[399]:%Y年%m月%d日%H時%M分}")
    odd = ["Total,1,2", "# 1,2,3", ",,", rows[0], rows[1] + ",5", "9:61,9:61,9:61"]
    for i, row in enumerate(odd):
        rows.insert(700 + 400 * i, row)
    table = read(saved("\n".join(rows)), {"t": Time("time"), "n": Number("n")})
    np.testing.assert_array_equal(table["t"], times)
    assert {item.reason: item.lines.tolist() for item in table.left_out} == {
        "a summary row": [701],
        "a comment": [1101],
        "more cells than the header has": [2301],
        "time is not a date": [2701],
    }


@pytest.mark.parametrize(
    "texts", ["Jun-21 Jun-22 Jul-01", "2009-10 2010-11 2011-12", "2021.05 2021.1 2021.25"]
)
def test_days_seasons_and_decimal_years_are_not_taken_for_months(saved, texts):
    with pytest.raises(InputError, match="is not a date"):
        read(saved("x\n" + texts.replace(" ", "\n")), {"x": Time("x")})


def test_one_age_with_a_plus_sign_is_not_read_as_that_age(saved):
    ages = {"age": AgeClasses("age")}
    assert read(saved("age\n8\n9\n10+"), ages)["age"].tolist() == [8, 9]
    assert read(saved("age\n0+\n1\n10+"), ages)["age"].tolist() == [0, 1, 10]
