"""What --out and report.write may replace in a folder, and what they leave there."""

import io
import itertools
import json
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ayujax import InputError, fitting, growth, migration, report
from ayujax.report._document._blocks import CsvTable, Outcome
from ayujax.report._output._folder import Folder
from tests import data
from tests.samples import counts

TOWER = "--date date --time hour --count fish --minutes 10 --method systematic"
SAVED = Path(__file__).parents[1] / "fitting" / "format_1" / "cohort.json"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def shown(folder):
    return {path.name for path in folder.iterdir()} - {".ayujax.json"}


def write(folder, tables, value=1, name="", inputs=()):
    """Write a result that has these tables, and a fit unless it has a name."""
    sheets = [CsvTable(table, ["x"], [[value]]) for table in tables.split()]
    fits = () if name else fitting.load(SAVED)[:1]
    return Folder(folder, name, inputs).write(Outcome(f"Run {value}", sheets, {"x": value}, fits))


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def tower(tmp_path):
    pd.DataFrame(counts.sheets()["tower"]).to_csv(tmp_path / "tower.csv", index=False)
    return tmp_path / "tower.csv"


@pytest.fixture(params=["0.1.0", "0.2.0"])
def released(request, tmp_path):
    """A cohort and its harvest as each release wrote them, except that the figures are tiny."""
    shutil.unpack_archive(Path(__file__).with_name("released_folders.zip"), tmp_path)
    return tmp_path / request.param


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("growth absent.csv --age a --length b", "estimates.csv"),
        ("growth absent.csv --age a --length b", "fit.json"),
        ("length-weight absent.csv --length a --mass b", "comparison.csv"),
        (f"migration run absent.csv {TOWER}", "daily.csv"),
        ("migration simulate absent.json", "moments.csv"),
        ("harvest absent.json", "policy.csv"),
        ("demo", "report.html"),
    ],
)
@pytest.mark.parametrize("mode", [0o644, 0o444])
def test_a_users_file_is_refused_before_the_input_is_even_read(ayujax, out, command, name, mode):
    (out / name).write_text("mine")
    (out / name).chmod(mode)
    assert ayujax(command, "--out", out).refused(f"would replace {out / name}.")
    assert contents(out) == {name: b"mine"}


def test_a_clash_that_shows_only_at_the_end_still_changes_nothing(out):
    write(out, "a b")
    (out / "c.csv").write_text("mine")
    before = contents(out)
    with pytest.raises(InputError, match=r"c\.csv\. Either"):
        write(out, "a c", 2)
    assert contents(out) == before


def test_otoliths_are_an_input_too(ayujax, out):
    write(out, "estimates")
    before = contents(out)
    options = "tags absent.csv --released a --recaptured b --liberty c --age d --length e"
    run = ayujax(options, "--otoliths", out / "estimates.csv", "--out", out)
    assert run.refused(f"replace the input {out / 'estimates.csv'}")
    assert contents(out) == before


@pytest.mark.parametrize("way", ["path", "pipe", "symbolic link", "hard link"])
def test_our_own_table_is_not_replaced_while_it_is_the_input(ayujax, out, way, monkeypatch):
    write(out, "daily")
    before, daily, given = contents(out), out / "daily.csv", out.parent / "link.csv"
    if way == "pipe":
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(daily.read_bytes())))
    elif way != "path":
        (os.link if way == "hard link" else os.symlink)(daily, given)
    given = {"path": daily, "pipe": "-"}.get(way, given)
    assert ayujax("migration run", given, TOWER, "--out", out).refused(f"the input {daily}")
    assert contents(out) == before


def test_a_command_replaces_another_commands_files_and_no_others(ayujax, out, tower, monkeypatch):
    write(out, "estimates edited")
    write(out, "policy", name="harvest")
    (out / "edited.csv").write_text("now mine")
    (out / "notes.txt").write_text("mine")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(tower.read_bytes())))
    run = ayujax("migration run -", TOWER, "--json --out", out)
    assert run.json["seasons"][0]["total"] == pytest.approx(6 * pd.read_csv(tower)["fish"].sum())
    ours = {"fit.json", "report.html", "daily.csv", "seasons.csv", "run.png", "run.svg"}
    assert shown(out) == ours | {"edited.csv", "notes.txt"}
    assert (out / "edited.csv").read_text() == "now mine"


def test_an_input_of_ours_is_not_removed_as_stale_then_or_later(out):
    write(out, "condition other")
    write(out, "a", inputs=[out / "condition.csv"])
    write(out, "b")
    assert shown(out) == {"fit.json", "report.html", "condition.csv", "b.csv"}


@pytest.mark.parametrize("name", ["a.csv", "fit.json", "report.html"])
@pytest.mark.parametrize("change", ["edit", "protect", "link"])
def test_a_file_of_ours_that_the_user_has_changed_is_the_users(out, name, change):
    write(out, "a")
    if change == "edit":
        (out / name).write_bytes((out / name).read_bytes().replace(b"1", b"2"))
    elif change == "protect":
        (out / name).chmod(0o444)
    else:
        (out / name).symlink_to((out / name).rename(out.parent / name))
    before = contents(out)
    with pytest.raises(InputError, match=name):
        write(out, "a", 3)
    assert contents(out) == before


def test_a_result_beside_a_fit_replaces_only_its_own_kind(out):
    write(out, "estimates")
    fit = contents(out)
    write(out, "moments", name="simulate")
    write(out, "policy sensitivity", name="harvest")
    assert write(out, "policy estimates", 2, "harvest") == out / "harvest-report.html"
    assert all(contents(out)[name] == fit[name] for name in fit.keys() - {".ayujax.json"})
    assert shown(out) - fit.keys() == {
        *("harvest-fit.json", "harvest-report.html", "harvest-estimates.csv", "policy.csv"),
        *("simulate-fit.json", "simulate-report.html", "moments.csv"),
    }


def test_a_brief_harvest_removes_the_last_ones_tables_and_keeps_the_fit(ayujax, released):
    fit = {name: contents(released)[name] for name in ("fit.json", "cohort.png", "estimates.csv")}
    options = "--brief --stock 100 --paths 0 --out"
    assert ayujax("harvest", released / "fit.json", options, released).code == 0
    assert fit.items() <= contents(released).items()
    assert json.loads((released / "harvest-fit.json").read_text())["stock"] == 100
    assert pd.read_csv(released / "policy.csv")["stock"].max() == 100
    assert not any(name.startswith("sensitivity") for name in shown(released))


def test_the_folder_of_an_earlier_release_is_replaced_whole(released):
    (released / "daily.csv").write_bytes(b"date,total\r\n2025-05-01,123456\r\n")
    shutil.copy(released / "cohort.png", released / "my-figure.png")
    write(released, "estimates")
    assert shown(released) == {
        *("fit.json", "report.html", "estimates.csv"),
        *("daily.csv", "my-figure.png"),
    }


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("estimates.csv", lambda text: text.replace(b"0.", b"1.", 1)),
        ("estimates.csv", lambda text: text.replace(b"\r\n", b"\n")),
        ("policy.csv", lambda text: text + b"a note\r\n"),
        ("cohort.svg", lambda text: text.replace(b"#ffffff", b"#eeeeee")),
        ("cohort.png", lambda text: text.replace(b"Matplotlib", b"A painting")),
        ("harvest-report.html", lambda text: text + b"<p>A note.</p>"),
        ("harvest-fit.json", lambda text: json.dumps(json.loads(text)).encode()),
        ("policy.csv", None),
    ],
)
def test_an_edit_is_seen_in_an_earlier_releases_folder_too(released, name, edit):
    if edit:
        (released / name).write_bytes(edit((released / name).read_bytes()))
    else:  # Only its date shows that it has been saved again.
        os.utime(released / name, (time.time() + 60,) * 2)
    before = (released / name).read_bytes()
    write(released, "other")
    assert (released / name).read_bytes() == before


@pytest.mark.parametrize("step", ["fsync", "replace", "unlink"])
@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_an_interruption_at_any_point_leaves_the_files_of_one_run(
    tmp_path, step, stop, monkeypatch
):
    write(tmp_path / "old", "a b")
    write(tmp_path / "new", "a c", 2)
    old, new, original = contents(tmp_path / "old"), contents(tmp_path / "new"), getattr(os, step)
    for calls in itertools.count():
        out, count = shutil.copytree(tmp_path / "old", tmp_path / str(calls)), itertools.count()

        def stopping(*args, count=count, calls=calls, **kwargs):
            if next(count) == calls:
                raise stop
            return original(*args, **kwargs)

        with monkeypatch.context() as patch:
            patch.setattr(os, step, stopping)
            try:
                write(out, "a c", 2)
                break
            except (KeyboardInterrupt, InputError):
                left = {name: contents(out)[name] for name in shown(out)}.items()
        assert left <= old.items() or left <= new.items()
        assert stop is OSError or len(left) == 4  # Ctrl-C leaves a whole result.
        write(out, "a c", 2)
        assert contents(out) == new
    assert calls > 3


def test_writers_at_the_same_time_take_turns(out):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: write(out, f"a only{i}", i), range(8)))
    last = json.loads((out / "fit.json").read_text())["x"]
    assert shown(out) == {"fit.json", "report.html", "a.csv", f"only{last}.csv"}


def test_a_manifest_cannot_name_a_file_outside_its_folder(out):
    write(out, "a")
    mine = (out / "a.csv").rename(out.parent / "a.csv")
    manifest = out / ".ayujax.json"
    manifest.write_text(manifest.read_text().replace("a.csv", "../a.csv"))
    write(out, "b")
    assert mine.exists()


def test_python_follows_the_same_rules(out):
    hours = np.arange("2024-05-01", "2024-05-09", dtype="datetime64[h]")
    run = migration.run(hours, np.arange(len(hours)) % 5, minutes=10, method="systematic")
    fish = pd.read_csv(data.case("birth"))
    fit = growth.fit(fish["age"], fish["length"], kind="length")
    (out / "daily.csv").write_text("mine")
    with pytest.raises(InputError, match=r"daily\.csv"):
        report.write(run, out)
    assert contents(out) == {"daily.csv": b"mine"}
    write(out, "stale")
    report.write(fit, out)
    before = contents(out)
    assert before["daily.csv"] == b"mine"
    assert "stale.csv" not in before
    with pytest.raises(InputError, match=r"replace the input .*fit\.json"):
        report.write(fitting.load(out / "fit.json"), out)
    assert contents(out) == before
