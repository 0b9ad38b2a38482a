"""Files as surveys export them: typed, stacked, packed, wide, and in other scripts."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import tracemalloc
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from ayujax import InputError, growth
from ayujax.tables import Label, Number, Time, read
from ayujax.tables._formats import _packed
from tests import data

FISH = {"age": Number("Age"), "length": Number("Length")}
TEXT = b"Age,Length\n1,10.5\n2,20\n"


def workbook(path, rows, formats=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell, form in formats:
        book.active[cell].number_format = form
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_a_cell_that_is_a_number_is_never_parsed_as_text(tmp_path):
    path = workbook(tmp_path, [["x"], [1.234], [2.5], ["1,75"], ["1.234"]])
    assert read(path, {"x": Number("x")}, decimal=",")["x"].tolist() == [1.234, 2.5, 1.75, 1234]
    frame = pd.DataFrame({"x": [1.234, 2.5], "y": ["3,4", "5,6"]})
    table = read(frame, {"x": Number("x"), "y": Number("y")}, where=["x<2"])
    assert (table["x"].tolist(), table["y"].tolist()) == ([1.234], [3.4])


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm", "General"])
@pytest.mark.parametrize(("epoch", "serial"), [(None, 45425), (CALENDAR_MAC_1904, 43963)])
def test_midnight_ends_the_day_under_either_epoch(tmp_path, form, epoch, serial):
    rows = [["date", "time"], [serial, 0.5], [dt.date(2024, 5, 13), 1]]
    path = workbook(tmp_path, rows, [("B2", form), ("B3", form)], epoch)
    found = read(path, {"t": Time("date", clock="time")}, where=["date=2024-05-13"])["t"]
    assert found.astype(str).tolist() == ["2024-05-13T12:00:00", "2024-05-14T00:00:00"]


@pytest.mark.parametrize("name", ["stacked_first", "stacked_late"])
def test_of_stacked_tables_the_one_with_the_columns_is_read(name):
    table = read(data.case(name), FISH)
    assert (len(table), table.left_out) == (18, ())
    fit = growth.fit(table["age"], table["length"], kind="length")
    assert fit.parameters["K"] == pytest.approx(0.30, abs=0.005)


def test_a_header_far_down_a_repeated_one_and_a_row_of_words(tmp_path):
    hauls = b"Haul,Depth,Gear\n" + b"1,50,7\n" * 50_000
    (tmp_path / "x.csv").write_bytes(hauls + TEXT + b"lost,eaten\n3,30\n" + hauls[:30] + TEXT)
    table = read(tmp_path / "x.csv", FISH)
    assert table["age"].tolist() == [1, 2, 3, 1, 2]
    assert [item.lines.tolist() for item in table.left_out] == [[50_005]]
    assert "Another begins on line 50007" in table.notes[0]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_packed_file_is_read_and_one_that_unpacks_too_far_is_refused(
    packer, tmp_path, monkeypatch
):
    path = tmp_path / "fish"
    path.write_bytes(packer.compress(TEXT))
    assert read(path, FISH)["length"].tolist() == [10.5, 20]
    path.write_bytes(packer.compress(TEXT)[:-9])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read(path, FISH)
    path.write_bytes(packer.compress(b"0" * 2**20) * 200)
    monkeypatch.setattr(_packed, "LARGEST_FILE", 2**27)
    monkeypatch.setattr(_packed, "_KEPT", 2**20)
    tracemalloc.start()
    with pytest.raises(InputError, match="once unpacked"):
        read(path, FISH)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def test_a_zip_with_a_notice_beside_the_data_and_parquet(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Disclaimer.txt", "Age and Length are as submitted, unchecked.")
        archive.writestr("Notice.pdf", b"%PDF\x00\x01")
        archive.writestr("data/fish.csv", TEXT)
    assert len(read(tmp_path / "x.zip", FISH)) == 2
    with zipfile.ZipFile(tmp_path / "x.zip", "a") as archive:
        archive.writestr("more.csv", TEXT + b"3,30")
    with pytest.raises(InputError, match="--sheet"):
        read(tmp_path / "x.zip", FISH)
    assert len(read(tmp_path / "x.zip", FISH, sheet="more.csv")) == 3
    frame = pd.DataFrame({"Age": [1, 2, None], "Length": [1.234, 2, 3], "d": dt.date(2024, 5, 3)})
    frame.to_parquet(tmp_path / "x.parquet")
    table = read(tmp_path / "x.parquet", FISH | {"d": Time("d")}, decimal=",")
    assert (table["length"].tolist(), str(table["d"][0])[:10]) == ([1.234, 2], "2024-05-03")


def test_narrow_floats_are_read_as_they_print(tmp_path):
    x = pd.Series([0.1, 0.2, -999.9, None, 0.3, 3], dtype="float32")
    frames = [pd.DataFrame({"x": x.astype(t)}) for t in ("float32", "Float32", "float[pyarrow]")]
    frames += [pd.DataFrame({"x": x.astype("category")})]
    frames = [frame.assign(row=1) for frame in frames]
    frames[0].to_parquet(tmp_path / "x.parquet")
    others = tmp_path / "x.parquet", pl.from_pandas(frames[0]), pa.table(frames[0])
    for source in (*frames, *others):
        table = read(source, {"x": Number("x")}, where=["x<=0.2"])
        assert table["x"].tolist() == [0.1, 0.2]
        assert {item.reason: item.lines.tolist() for item in table.left_out} == {
            "x looks like a code for no value": [4],
            "x is missing": [5],
        }
        assert read(source, {"x": Label("x")}, where=["x>0.25"])["x"].tolist() == ["0.3", "3"]


def test_a_polars_frame_is_read_with_its_dates_and_labels():
    days = [dt.date(2024, 5, 3), dt.date(2024, 5, 4), None, dt.date(2024, 5, 6)]
    clips = pl.Series(["None", "Left", "Left", None], dtype=pl.Categorical)
    frame = pl.DataFrame({"day": days, "clip": clips, "site": "A", "n": [1, 2, 3, 4]})
    table = read(frame, {"day": Time("day"), "clip": Label("clip")}, where=["site=A"])
    assert (table["day"].astype("M8[D]").tolist(), table["clip"].tolist()) == (
        days[:2],
        ["None", "Left"],
    )
    assert read(frame, {"n": Number("n")}, where=["clip=none"])["n"].tolist() == [1]
    with pytest.raises(InputError, match="collect"):
        read(frame.lazy(), {"n": Number("n")})


def peak_of_reading(path, columns):
    tracemalloc.start()
    table = read(path, columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return table, peak


def test_a_text_that_parquet_repeats_is_not_held_for_each_row(tmp_path):
    rows = 4096
    notes = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * 320_000])
    sites = ["A"] * (rows - 1) + ["Total"]
    fish = {
        "Site": sites,
        "Notes": notes,
        "Age": [None, *range(1, rows)],
        "Length": [None] + [2.5] * (rows - 1),
    }
    pq.write_table(pa.table(fish), tmp_path / "x.parquet", store_schema=False, compression="zstd")
    for columns in (FISH, FISH | {"notes": Label("Notes")}):
        table, peak = peak_of_reading(tmp_path / "x.parquet", columns)
        assert peak < 2**24
        assert (table.rows, table["age"].tolist()) == (rows, list(range(1, rows - 1)))


@pytest.mark.parametrize("packing", ["none", "gzip", "zip"])
def test_the_unused_columns_of_a_text_file_are_not_held(packing, tmp_path, monkeypatch):
    data = b"Age,Length,Notes\n" + (b"1,10.5," + b"x" * 10**5 + b"\n") * 400 + b"2,20,\xe9t\xe9s\n"
    if packing == "zip":
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            archive.writestr("x.csv", data)
        data = packed.getvalue()
    (tmp_path / "x").write_bytes(gzip.compress(data, 1) if packing == "gzip" else data)
    monkeypatch.setattr(_packed, "_KEPT", 2**20)
    table, peak = peak_of_reading(tmp_path / "x", FISH)
    assert table["length"].tolist() == [10.5] * 400 + [20]
    assert peak < 10**7


def test_a_cell_that_is_too_long_is_named_as_the_cause(tmp_path):
    (tmp_path / "x.csv").write_text("Age,Length,Notes\n1,10,\n2,20," + "x" * 140_000)
    with pytest.raises(InputError, match=r"line 3 is longer than the limit of 131,072 [^\"]*$"):
        read(tmp_path / "x.csv", FISH)


@pytest.mark.parametrize("codec", ["big5", "gbk", "cp949"])
@pytest.mark.parametrize("labels", ["雌 雄", "男 女", "公 母", "台北 高雄", "魚", "池 海"])
def test_a_few_chinese_characters_are_never_misread_in_silence(labels, codec, tmp_path):
    text = "Age,Group\n" + "".join(f"1,{label}\n" for label in labels.split())
    (tmp_path / "x.csv").write_bytes(text.encode(codec))
    table = read(tmp_path / "x.csv", {"group": Label("Group")})
    assert "set --encoding" in " ".join(table.notes)
    assert (
        read(tmp_path / "x.csv", {"g": Label("Group")}, encoding=codec)["g"].tolist()
        == labels.split()
    )


def test_no_message_prints_binary(tmp_path):
    (tmp_path / "x").write_bytes(np.random.default_rng(0).bytes(3000))
    with pytest.raises(InputError, match=r"^x is not a text table[ -~]*$"):
        read(tmp_path / "x", FISH)


def test_columns_of_one_name_must_agree(tmp_path):
    assert len(read(data.case("two_date_columns"), {"t": Time("Date", clock="Time")})) == 2
    (tmp_path / "x.csv").write_text("x,y,x\n1,2,1\n3,4,5")
    with pytest.raises(InputError, match=r"line 3.* x#1 or x#3"):
        read(tmp_path / "x.csv", {"x": Number("x")})
    assert read(tmp_path / "x.csv", {"x": Number("x#3")})["x"].tolist() == [1, 5]


@pytest.mark.parametrize(
    ("encoding", "column", "labels"),
    [
        ("cp1251", "пол", ["самка", "самец"]),
        ("gb18030", "性别", ["雌性", "雄性"]),
        ("big5", "性別", ["雌魚", "雄魚"]),
        ("cp949", "성별", ["암컷", "수컷"]),
    ],
)
def test_other_scripts_are_confirmed_by_a_name_or_flagged(tmp_path, encoding, column, labels):
    path = tmp_path / "x.csv"
    path.write_text(f"n,{column}\n1,{labels[0]}\n2,{labels[1]}", encoding)
    table = read(path, {"sex": Label(column)})
    assert (table["sex"].tolist(), table.notes) == (labels, ())
    path.write_text(f"n,sex\n1,{labels[0]}\n2,{labels[1]}", encoding)
    assert "--encoding" in read(path, {"sex": Label("sex")}).notes[0]


def test_composed_and_decomposed_accents_make_one_group():
    sites = [unicodedata.normalize(form, "Río") for form in ("NFC", "NFD")] * 3
    table = read(pd.DataFrame({"site": sites}), {"site": Label("site")})
    assert (set(table["site"]), table.notes) == ({"Río"}, ())
    (fit,) = growth.compare(range(6), range(1, 7), by=sites, models=["linear"])
    assert fit.n == 6


def test_a_column_for_each_bin_date_or_hour(tmp_path):
    path = tmp_path / "x.csv"
    columns = {"date": Time("date"), "length": Number("length"), "n": Number("n", whole=True)}
    for text in (
        "date,10-12,12-14,14-16,total\n2024-05-01,1,2,3,6\n2024-06-01,4,5,6,15\n2024-07-01,7,8,9,24",
        "length,2024-05-01,2024-06-01,2024-07-01\n11,1,4,7\n13,2,5,8\n15,3,6,9",
    ):
        path.write_text(text)
        table = read(path, columns)
        order = np.argsort(table["n"])
        assert table["length"][order].tolist() == [11, 13, 15] * 3
        assert table["date"][order].astype(str)[3].startswith("2024-06-01")
    path.write_text("date,06:00,07:00\n2024-05-01,3,4")
    table = read(path, {"t": Time("date", clock="h"), "n": Number("n")}, across=("h", "n"))
    assert (str(table["t"][1]), table["n"][1]) == ("2024-05-01T07:00:00", 4)


@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_numbered_headers_under_a_title(tmp_path, mark):
    path, columns = tmp_path / "x.csv", {"age": Number("age"), "length": Number("length")}
    path.write_text("Bass, 1990\n\nid,rad1,rad2,Len 1,Len 2\n7,1,2,90,150\n".replace(",", mark))
    table = read(path, columns, across=("age", "length"))
    assert (table["age"].tolist(), table["length"].tolist()) == ([1, 2], [90, 150])
    with pytest.raises(InputError, match="several sets of numbered columns"):
        read(path, {"size": Number("size")}, across=("age", "size"))


def test_no_column_of_a_wide_sheet_is_lost_in_silence(tmp_path):
    path, columns = tmp_path / "x.csv", {"date": Time("date"), "length": Number("length")}
    path.write_text("length,2024-05-01,June?,2024-07-01,X2024.07.01.1,Total\n11,1,2,3,4,10")
    (note,) = read(path, columns | {"n": Number("n")}, across=("date", "n")).notes
    assert [header in note for header in ("June?", "X2024.07.01.1", "Total")] == [1, 1, 0]
    with pytest.raises(InputError, match="no option uses that name"):
        read(path, columns, across=("date", "n"))
