import csv

import numpy as np
import pytest

from ayujax import fitting
from tests import data

NASTY = "=<script>$\\frac$/../x"


@pytest.fixture
def sheet(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "fish.csv"
    age = np.tile(np.arange(1, 11), 8)
    length = 50 * -np.expm1(-0.3 * (age + 0.5)) + rng.normal(0, 1, 80)
    rows = [
        f"{t},{x:.2f},{NASTY if i < 40 else '斐伊川'}"
        for i, (t, x) in enumerate(zip(age, length, strict=True))
    ]
    path.write_text("\n".join(["age,len,site", *rows, "3,30,lone", "4,33,"]), encoding="utf-8")
    return path


def test_sablefish_by_sex(ayujax):
    run = ayujax(
        "growth", data.path("size_at_age/sablefish.csv"), "--age age --mass weight --by Sex --json"
    )
    fits = {(fit["group"], fit["model"]): fit for fit in run.json["fits"]}
    assert run.json["n"] == 9223 + 8015
    expected = {"Female": (81.5516, 19.5894, 10.9919), "Male": (92.6320, 9.5077, 5.2861)}
    for sex, values in expected.items():
        found = [fits[sex, name]["lfss"] for name in ("linear", "von-bertalanffy", "putter")]
        np.testing.assert_allclose(found, values, atol=1e-4)
        assert fits[sex, "putter"]["weight"] > 0.5
    assert "84 rows: Sex is missing" in run.err


def test_length_to_mass_and_where(ayujax):
    path = data.path("size_at_age/TroutBR.csv")
    options = f"--age age --length tl --length-to-mass {0.0101 * 2.54**3.063} 3.063 --model parks"
    (fit,) = ayujax("growth", path, options, "--where species=rainbow --json").json["fits"]
    assert (fit["n"], round(fit["lfss"], 4)) == (627, 0.9441)


def test_out_writes_a_report_in_which_labels_stay_text(ayujax, sheet, tmp_path):
    out = tmp_path / "results"
    run = ayujax("growth", sheet, "--age age --length len --by site --out", out)
    assert "AICc prefers von-bertalanffy" in run.out
    assert "fewer than 2 ages, as in 'lone' (line 82)" in run.err
    names = {
        "comparison.csv",
        "estimates.csv",
        "fit.json",
        "growth.png",
        "growth.svg",
        "report.html",
    }
    assert {path.name for path in out.iterdir()} == names
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in report
    assert "&lt;script&gt;" in report
    assert "--age age --length len" in report
    with open(out / "estimates.csv", encoding="utf-8-sig") as file:
        assert {row["group"] for row in csv.DictReader(file)} == {"'" + NASTY, "斐伊川"}
    assert {fit.group for fit in fitting.load(out / "fit.json")} == {NASTY, "斐伊川"}


def test_an_input_is_never_replaced(ayujax, sheet, tmp_path):
    sheet = sheet.rename(tmp_path / "estimates.csv")
    before = sheet.read_bytes()
    assert ayujax("growth", sheet, "--age age --length len --out", tmp_path).refused(
        "replace the input"
    )
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--age agee --length len", "Did you mean 'age'"),
        ("--age age", "exactly one of"),
        ("--age age --mass site", "site is not a number"),
        ("--age age --length len --model gompers", "Did you mean 'gompertz'"),
        ("--age age --length len --fix t0", "NAME=NUMBER"),
        ("--age age --length len --length-to-mass 0 3", "a must be above 0"),
        ("--age age --length len --where age=3", "all of one age"),
    ],
)
def test_bad_input_exits_2_with_one_message(ayujax, sheet, options, words):
    assert ayujax("growth", sheet, options).refused(words)
