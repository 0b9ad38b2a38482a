import dataclasses
import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

from ayujax import InputError, fitting, growth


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
    path = Path(__file__).parent / "format_1" / f"{kind}.json"
    stored, loaded = json.loads(path.read_text(encoding="utf-8")), fitting.load(path)
    for entry, fit in zip(stored["fits"], loaded, strict=True):
        assert fit.parameters == {k: float(v) for k, v in entry["exact"]["parameters"].items()}
        assert 0 < (fit.model if kind == "growth" else fit.model.mean)(0.75) < np.inf
    fitting.save(tmp_path / "again.json", loaded)
    assert json.loads((tmp_path / "again.json").read_text(encoding="utf-8")) == stored
