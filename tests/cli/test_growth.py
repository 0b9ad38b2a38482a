import csv
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ayujax import fitting, growth, report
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


def test_sablefish_by_sex_twice_into_one_folder(ayujax, tmp_path):
    options = "--age age --mass weight --by Sex --json --out"
    command = "growth", data.path("size_at_age/sablefish.csv"), options, tmp_path
    run = ayujax(*command)
    written = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert ayujax(*command).json == run.json
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == written
    fits = {(fit["group"], fit["model"]): fit for fit in run.json["fits"]}
    assert run.json["n"] == 9223 + 8015
    expected = {"Female": (81.5516, 19.5894, 10.9919), "Male": (92.6320, 9.5077, 5.2861)}
    for sex, values in expected.items():
        found = [fits[sex, name]["lfss"] for name in ("linear", "von-bertalanffy", "putter")]
        np.testing.assert_allclose(found, values, atol=1e-4)
        assert fits[sex, "putter"]["weight"] > 0.5
    assert "None of the 6 alternatives that were tried helps" in run.err
    page = written["report.html"].decode()
    assert "no inflection within the ages sampled" in page
    assert "size at fastest growth" not in page
    assert "exponent in dm/dt = m^a·(p − q·ln m)" in page
    assert "in 84, Sex is missing" in run.err
    assert not any("missing" in warning for warning in run.json["warnings"])


def test_length_to_mass_and_where(ayujax):
    path = data.path("size_at_age/TroutBR.csv")
    options = f"--age age --length tl --length-to-mass {0.0101 * 2.54**3.063} 3.063 --model parks"
    (fit,) = ayujax("growth", path, options, "--where species=rainbow --json").json["fits"]
    assert (fit["n"], round(fit["lfss"], 4)) == (627, 0.9441)


def test_out_writes_a_report_in_which_labels_stay_text(ayujax, sheet, tmp_path):
    out = tmp_path / "results"
    run = ayujax("growth", sheet, "--age age --length len --by site --out", out)
    assert "the data favour von-bertalanffy" in " ".join(run.out.split())
    assert "fewer than 2 ages, as in 'lone' (line 82)" in run.err
    names = {"comparison.csv", "fit.json", "growth.png", "residuals.svg", "catch-curve.png"}
    assert {path.name for path in out.iterdir()} > names
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "--age age --length len" in page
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
        ("--age age --length len --unit size=cm", "no column with a unit named 'size'"),
        ("--age age --length len --unsexed I", "with --by"),
        ("--age age --length len --bound K=1", "NAME=X:Y"),
    ],
)
def test_bad_input_exits_2_with_one_message(ayujax, sheet, options, words):
    assert ayujax("growth", sheet, options).refused(words)


def test_the_finding_comes_first_in_the_users_units_and_json_holds_its_warnings(ayujax):
    options = "--age age --length length --model von-bertalanffy --unit length=cm"
    run = ayujax("growth", data.case("age_99"), options)
    assert run.out.startswith("The 123 fish level off at a length of 56.7 cm (95% interval 54.7 to")
    assert "LFSS" not in run.out
    detailed = ayujax("growth", data.case("age_99"), options, "--detail")
    assert "LFSS" in detailed.out
    shown = [line.removeprefix("Warning: ") for line in detailed.err.splitlines()]
    assert ayujax("growth", data.case("age_99"), options, "--json").json["warnings"] == shown


def test_python_writes_the_same_report_and_gives_frames(ayujax, tmp_path):
    fish = pd.read_csv(data.case("birth"))
    fit = growth.fit(fish["age"], fish["length"], kind="length")
    path = report.write(fit, tmp_path / "py", units={"length": "cm"}, intervals="profile")
    options = "--age age --length length --model von-bertalanffy --unit length=cm --intervals --out"
    ayujax("growth", data.case("birth"), options, tmp_path / "sh")
    for name in ("growth.svg", "intervals.csv"):
        assert (tmp_path / "py" / name).read_bytes() == (tmp_path / "sh" / name).read_bytes()
    finding = re.search("<p>The 18 fish.*</p>", (tmp_path / "sh/report.html").read_text("utf-8"))
    assert finding[0] in path.read_text("utf-8")
    assert "The 18 fish level off" in fit._repr_html_()
    saved = report.write(fitting.load(tmp_path / "py/fit.json"), tmp_path / "again")
    assert "gives Linf" in saved.read_text("utf-8")
    frame = fit.to_frame().join(fitting.intervals(fit).to_frame())
    assert frame.loc["K", "lower"] < frame.loc["K", "estimate"] == fit.parameters["K"]
    draws = fitting.bootstrap(fit, draws=50)
    assert draws.to_frame()["K"].tolist() == draws.values["K"].tolist()


def test_length_weight_by_sex_is_the_regression_of_logarithms(ayujax):
    path = data.path("size_at_age/sablefish.csv")
    found = ayujax("length-weight", path, "--length length --mass weight --by Sex --json").json
    fish = pd.read_csv(path).dropna(subset=["length", "weight", "Sex"])
    female = (fish["Sex"] == "Female").to_numpy()
    x, y = np.log(fish[["length", "weight"]].to_numpy()[female].T)
    line = stats.linregress(x, y)
    misses = y - line.intercept - line.slope * x
    fit = found["fits"][0]
    assert fit["parameters"] == pytest.approx({"a": np.exp(line.intercept), "b": line.slope})
    assert fit["standard_errors"]["b"] == pytest.approx(line.stderr, rel=1e-4)
    assert fit["bias_correction"] == pytest.approx(np.exp(misses.var(ddof=2) / 2))
    relative = np.array(found["condition"]["relative"])[female]
    np.testing.assert_allclose(relative, np.exp(misses), rtol=1e-6)
    assert found["group_comparison"][-1]["p_value"] < 1e-20


def test_a_self_test_measures_what_theory_gives_for_a_linear_model(ayujax, tmp_path):
    """ln mass is linear in ln length, so b has no bias and Student's interval is exact."""
    rng = np.random.default_rng(0)
    length = rng.uniform(10, 50, 12)
    mass = 0.01 * length**3 * rng.lognormal(0, 0.1, 12)
    np.savetxt(
        file := tmp_path / "fish.csv",
        np.c_[length, mass],
        delimiter=",",
        header="cm,g",
        comments="",
    )
    options = "--length cm --mass g --self-test --draws 4000 --json --out"
    (fit,) = ayujax("length-weight", file, options, tmp_path / "out").json["fits"]
    found = fit["self_test"]["quantities"]["b"]
    assert fit["self_test"]["failed"] == 0
    assert abs(found["bias"]) < 4 * found["bias_error"]
    assert abs(found["coverage"] - 0.95) < 4 * found["coverage_error"]
    assert abs(found["spread"] / fit["standard_errors"]["b"] - 1) < 4 / np.sqrt(2 * 4000)
    assert "This tests the method" in (tmp_path / "out" / "report.html").read_text()
    assert (tmp_path / "out" / "self-test.png").exists()
