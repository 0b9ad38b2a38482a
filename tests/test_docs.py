"""The code in the README, the manual and the notebooks runs."""

import importlib
import re
import shlex
from importlib.metadata import requires
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import ayujax as ax
from tests.samples import write_samples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_a_pages_code_runs(page, ayujax, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks(page, "python")), {"__name__": __name__})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed
    write_samples()
    for line in "".join(blocks(page, "sh")).splitlines():
        run = ayujax(*shlex.split(line)[1:])
        assert run.code == 0, run.err


def test_every_file_and_folder_that_the_architecture_names_exists():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("Field data is")[0]
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", text)) - {"results/"}
    assert len(named) > 30
    roots = [ROOT, *(ROOT / "ayujax").glob("**/")]
    assert not [name for name in named if not any((root / name).exists() for root in roots)]


def test_the_api_page_lists_exactly_the_public_names():
    listed, package = {}, None
    for row in re.findall(r"(?m)^\|(.*)\|.*\| (`.*) \|$", (ROOT / "docs/api.md").read_text()):
        package = row[0].strip(" `") or package
        listed.setdefault(package, set()).update(row[1].replace("`", "").split(", "))
    packages = [name for name in ax.__all__ if name.islower() and name[0] != "_"]
    assert listed == {p: set(importlib.import_module(f"ayujax.{p}").__all__) for p in packages}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("AYUJAX_NOTEBOOK_PATHS", "10000")
    book = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=300)
    shown = [out.get("data", {}) for cell in book.cells for out in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)


def test_the_notebooks_install_line_upgrades_jaxs_gpu_plugin_with_it():
    assert any("cuda12-plugin" in need and '"cuda12"' in need for need in requires("jax"))
    notebooks = (ROOT / "notebooks").glob("*.ipynb")
    lines = [re.search("%pip install[^`]*", file.read_text("utf-8"))[0] for file in notebooks]
    assert lines
    assert all("jax[cuda12]" in line for line in lines)
