"""Each warning of a fit is a code with its numbers."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

from ayujax import InputError, fitting, growth, migration

ROOT = Path(__file__).parents[2]
AGE = np.repeat(np.arange(1.0, 9), 8)
SLIP = 30


def von_bertalanffy(age, Linf, K, t0):
    return Linf * (1 - np.exp(-K * (age - t0)))


LENGTH = von_bertalanffy(AGE, 60, 0.4, 0.5) + np.tile(np.linspace(-1, 1, 8), 8)
LENGTH[SLIP] /= 10


@pytest.fixture(scope="module")
def fit():
    return growth.fit(AGE, LENGTH, kind="length")


def numbers(fit):
    return {each.code: each.numbers for each in fit.concerns}


def test_the_manual_lists_exactly_the_codes_that_exist():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "ayujax").rglob("*.py"))
    made = set(re.findall(r'\b[Cc]oncern\("([^"]+)", "([^"]+)"', source))
    table = (ROOT / "docs/fitting.md").read_text("utf-8").partition("## Concerns")[2]
    listed = re.findall(r"^\| `(.+?)` \| `(.+?)` \|", table, re.MULTILINE)
    assert sorted(listed) == sorted(made)
    assert len(dict(listed)) == len(listed)  # so each code implies one status
    assert all(re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code) for code, _ in listed)


def test_an_outlier_has_its_row_and_scipys_estimates_with_and_without_it(fit):
    assert tuple(each.message for each in fit.concerns) == fit.warnings
    found = numbers(fit)["outlying-rows"]
    assert (found["rows"], found["counted_by"]) == ([SLIP], "index")
    assert found["causes"] == [{"cause": "y-slip", "rows": [SLIP], "value": None}]
    for key, rows in {"with_rows": AGE > 0, "without_rows": np.arange(64) != SLIP}.items():
        (Linf, K, _), _ = curve_fit(von_bertalanffy, AGE[rows], LENGTH[rows], (60, 0.4, 0.5))
        assert found[key] == pytest.approx({"Linf": Linf, "K": K}, rel=1e-4)


def test_the_worst_concern_gives_the_status():
    young = AGE < 4
    fit = growth.fit(AGE[young], LENGTH[young], kind="length")
    assert fit.status == fit.concerns[0].status == "too-few-data"
    assert numbers(fit)["too-few-ages"] == {"ages": 3, "k": 3}
    assert numbers(fit)["positive-t0"] == pytest.approx({"t0": 0.5, "youngest_age": 1})


def test_a_refit_repeats_the_remarks_under_their_own_codes(fit):
    again = fitting.refit(fit, fixed={"t0": 0.5})
    expected = {**numbers(fit)["outlying-rows"], "earlier_fit": "before-refit"}
    assert numbers(again)["outlying-rows"] == expected
    assert f"Before the refit: {fit.warnings[0]}" in again.warnings


def test_a_run_has_the_concerns_of_its_counts():
    hours = np.arange("2020-06-01T00", "2020-06-06T00", dtype="datetime64[h]")
    hours = hours[hours.astype("datetime64[D]") != np.datetime64("2020-06-03")]
    run = migration.run(hours, np.arange(len(hours)) % 7, minutes=10, method="stratified", strata=1)
    (fit,) = run.fits
    assert fit.warnings == run.seasons[0].warnings
    assert numbers(fit)["empty-strata"] == {"empty": 1, "strata": 5}


def test_replaced_warnings_keep_the_concerns_that_remain(fit):
    changed = dataclasses.replace(fit, warnings=("Ages are from scales.", fit.warnings[0]))
    own = fitting.Concern("uncoded", "ok", {}, "Ages are from scales.")
    assert changed.concerns == (own, fit.concerns[0])
    assert dataclasses.replace(fit, warnings=()).concerns == ()


def test_concerns_survive_saving_even_with_infinite_numbers(fit, tmp_path):
    endless = growth.fit(AGE, AGE**1.2 + np.tile([0.1, -0.1], 32), kind="length")
    assert numbers(endless)["asymptote-unidentified"]["estimate"] is None
    fitting.save(tmp_path / "fit.json", [fit, endless])
    loaded = fitting.load(tmp_path / "fit.json")
    assert [each.concerns for each in loaded] == [fit.concerns, endless.concerns]
    entry = json.loads((tmp_path / "fit.json").read_text())["fits"][0]["concerns"][0]
    assert entry == {"code": "outlying-rows", "status": "ok", "numbers": fit.concerns[0].numbers}


@pytest.mark.parametrize(
    "damage",
    [
        lambda entries: None,
        lambda entries: entries[1:],
        lambda entries: ["outlying-rows", *entries[1:]],
        lambda entries: [{**entry, "code": 3} for entry in entries],
        lambda entries: [{**entry, "status": "fine"} for entry in entries],
        lambda entries: [{**entry, "numbers": []} for entry in entries],
    ],
)
def test_a_damaged_list_of_concerns_is_refused(fit, tmp_path, damage):
    fitting.save(path := tmp_path / "fit.json", fit)
    content = json.loads(path.read_text())
    content["fits"][0]["concerns"] = damage(content["fits"][0]["concerns"])
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"damaged.*concerns"):
        fitting.load(path)
