import copy
import dataclasses
import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

from ayujax import InputError, fitting, growth, harvest

FORMAT_1 = Path(__file__).parent / "format_1"


def assert_identical(one, other):
    assert eqx.tree_equal(one.model, other.model)
    for field in dataclasses.fields(one):
        if field.name != "model" and not field.name.startswith("_"):
            np.testing.assert_equal(getattr(one, field.name), getattr(other, field.name))


@pytest.fixture(scope="module")
def fits():
    age = np.repeat(np.arange(1.0, 9), 2)
    return growth.compare(age, 3 + age**1.2 + np.tile([0.1, -0.1], 8), kind="length")


def test_fits_reload_exactly_infinities_included(fits, tmp_path):
    assert fits[1].parameters["Linf"] == np.inf
    fitting.save(tmp_path / "fit.json", fits)
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    for saved, loaded in zip(fits, fitting.load(tmp_path / "fit.json"), strict=True):
        assert_identical(saved, loaded)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[1, 2]", "damaged"),
        (lambda text: text.replace('"rate0"', '"x"'), "no 'rate0'"),
        (lambda text: text.replace("growth.Putter", "os.system"), "damaged"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade ayujax"),
    ],
)
def test_damaged_and_newer_files_get_a_clear_message(fits, tmp_path, damage, words):
    path = tmp_path / "fit.json"
    fitting.save(path, fits)
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=words):
        fitting.load(path)


@pytest.mark.parametrize("kind", ["growth", "cohort", "individuals", "migration"])
def test_format_1_opens_whole(kind, tmp_path):
    """These files are never regenerated: they stand for what users have saved."""
    path = FORMAT_1 / f"{kind}.json"
    stored, loaded = json.loads(path.read_text(encoding="utf-8")), fitting.load(path)
    for entry, fit in zip(stored["fits"], loaded, strict=True):
        assert fit.parameters == {k: float(v) for k, v in entry["exact"]["parameters"].items()}
        assert 0 < (fit.model if kind == "growth" else fit.model.mean)(0.75) < np.inf
    fitting.save(tmp_path / "again.json", loaded)
    again = json.loads((tmp_path / "again.json").read_text(encoding="utf-8"))
    for entry in again["fits"]:
        assert [each["code"] for each in entry.pop("concerns")] == ["uncoded"] * len(
            entry["warnings"]
        )
    assert again == stored


def each_record():
    for path in sorted(FORMAT_1.glob("*.json")):
        for i, record in enumerate(json.loads(path.read_text(encoding="utf-8"))["fits"]):
            yield pytest.param(record, id=f"{path.stem}-{i}")


def saved(record, tmp_path):
    (tmp_path / "fit.json").write_text(json.dumps({"format": 1, "fits": [record]}))
    return tmp_path / "fit.json"


def changed(record, paths, change):
    """A copy with `change` applied at each path, such as "exact/parameters/K". None removes it."""
    record = copy.deepcopy(record)
    for *parents, key in (path.split("/") for path in paths.split()):
        holder = record
        for parent in parents:
            holder = holder[parent]
        value = holder.pop(key)
        if change:
            holder[key] = change(value)
    return record


@pytest.mark.parametrize("record", list(each_record()))
def test_a_fit_that_disagrees_with_itself_is_refused(record, tmp_path):
    edits = {"log_likelihood": "two copies"} if record.get("log_likelihood") else {}
    for name, value in record["parameters"].items():
        if value is not None:
            edits[f"parameters/{name}"] = f"two copies of {name}"
            edits[f"exact/parameters/{name}"] = f"two copies of {name}"
            edits[f"parameters/{name} exact/parameters/{name}"] = f"{name} is .* not in its model"
        if record["standard_errors"][name]:
            edits[f"standard_errors/{name} exact/standard_errors/{name}"] = "do not follow"
    if record["exact"]["model"]["type"] == "growth.Putter" and "K" in record["parameters"]:
        edits = {paths: words for paths, words in edits.items() if "model" not in words}
    assert edits
    for paths, words in edits.items():
        with pytest.raises(InputError, match=f"disagrees with itself: .*{words}"):
            fitting.load(saved(changed(record, paths, lambda x: 2 * x + 0.1), tmp_path))


@pytest.mark.parametrize("record", list(each_record()))
def test_a_missing_key_a_wrong_type_or_a_short_covariance_is_damage(record, tmp_path):
    name, field = next(iter(record["parameters"])), next(iter(record["exact"]["model"]["fields"]))
    needed = f"""status n warnings settings parameters standard_errors exact parameters/{name}
        exact/parameters/{name} exact/standard_errors/{name} exact/covariance exact/model/type
        exact/model/fields exact/model/fields/{field}"""
    damage = [(path, change) for path in needed.split() for change in (None, lambda _: "x")]
    damage += [(f"exact/model/fields/{field}", lambda _, x=x: x) for x in (None, [], {"text": "x"})]
    for cut in (lambda x: x[1:], lambda x: [x[0][1:], *x[1:]], lambda x: [r[1:] for r in x[1:]]):
        damage += [("exact/covariance", cut)] * bool(record["exact"]["covariance"])
    for path, change in damage:
        with pytest.raises(InputError, match=r"fit\.json is damaged"):
            fitting.load(saved(changed(record, path, change), tmp_path))


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        ("parameters/beta", lambda x: 2 * x, "two copies of beta"),
        ("exact/model/fields/asymptote/fields/beta", lambda x: 2 * x, "but not in its model"),
        ("exact/model/fields/curve", lambda _: 1.0, "curve of its SizeSpectrum"),
        ("exact/covariance", lambda _: [], "covariance is not"),
        ("exact/covariance", lambda x: [[x[0][0], 9e9, *x[0][2:]], *x[1:]], "not symmetric"),
        ("settings/last_day", None, "last_day"),
        ("settings", lambda x: x | {"origin": "May"}, "origin is not a date"),
    ],
)
def test_a_harvest_says_what_is_wrong_with_its_fit(ayujax, tmp_path, path, change, words):
    records = json.loads((FORMAT_1 / "cohort.json").read_text(encoding="utf-8"))["fits"]
    record = next(record for record in records if record["model"].endswith("/gamma"))
    assert ayujax("harvest", saved(changed(record, path, change), tmp_path)).refused(words)


@pytest.mark.parametrize("record", list(each_record()))
def test_sorting_the_keys_keeps_each_covariance_with_its_parameters(record, tmp_path):
    (fit,) = fitting.load(saved(record, tmp_path))
    (again,) = fitting.load(saved(json.loads(json.dumps(record, sort_keys=True)), tmp_path))
    rows = [list(again.parameters).index(name) for name in fit.parameters]
    known = np.flatnonzero(np.diag(fit.covariance) > 0)
    assert again.parameters == fit.parameters
    assert [rows[i] for i in known] == list(known)


def test_an_ensemble_needs_as_many_draws_of_each_parameter(fits, tmp_path):
    draws = growth.VonBertalanffy(Linf=np.full(3, 9.0), K=np.ones(3), t0=np.zeros(3))
    fitting.save(tmp_path / "fit.json", dataclasses.replace(fits[0], ensemble=draws))
    (record,) = json.loads((tmp_path / "fit.json").read_text())["fits"]
    with pytest.raises(InputError, match="same number of draws"):
        fitting.load(saved(changed(record, "exact/ensemble/fields/K", lambda x: x[1:]), tmp_path))


def test_a_fit_that_was_changed_in_python_still_reloads(fits, tmp_path):
    fitting.save(tmp_path / "fit.json", fits)
    assert "altered" not in (tmp_path / "fit.json").read_text()
    fit = dataclasses.replace(fits[0], parameters={**fits[0].parameters, "m0": 99.0})
    fitting.save(tmp_path / "fit.json", fit)
    assert_identical(fit, *fitting.load(tmp_path / "fit.json"))


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        ("total", lambda x: 2 * x, "two copies of total disagree"),
        ("standard_error", lambda _: "x", "not a number"),
        ("standard_error", None, "no 'standard_error'"),
        ("warnings", lambda _: "x", "not a list"),
    ],
)
def test_a_damaged_run_gives_no_stock(tmp_path, path, change, words):
    total = {"total": 900.0, "standard_error": 30.0}
    season = {"group": None, "method": "model", "warnings": [], "estimates": {"model": total}}
    content = {"seasons": [changed(season | total, path, change)]}
    (tmp_path / "fit.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=f"damaged.*{words}"):
        harvest.Stock.from_run(tmp_path / "fit.json", survival=0.5)
