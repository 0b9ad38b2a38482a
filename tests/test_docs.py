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
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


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


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_is_stored_small_with_its_figures_and_ends_with_a_finding(path):
    cells = nbformat.read(path, 4).cells
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")
    outputs = [out for cell in cells for out in cell.get("outputs", [])]
    assert any("image/png" in out.get("data", {}) for out in outputs)
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]
    assert cells[-1].source.startswith("## Finding")
    assert path.stat().st_size < 200_000


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_a_page_shows_its_first_examples_results_and_has_no_empty_table(page):
    text = page.read_text(encoding="utf-8")
    assert "-->\n<!-- end -->" not in text
    if blocks(page, "python"):
        (figure,) = re.findall(r"\]\((.*\.png)\)\n<!-- end -->", text)
        assert (page.parent / figure).exists()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("AYUJAX_NOTEBOOK_PATHS", "10000")
    book = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=300)
    shown = [out.get("data", {}) for cell in book.cells for out in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)


def test_the_notebooks_install_line_upgrades_jaxs_gpu_plugin_with_it():
    assert any("cuda12-plugin" in need and '"cuda12"' in need for need in requires("jax"))
    lines = [re.search("%pip install[^`]*", file.read_text("utf-8"))[0] for file in NOTEBOOKS]
    assert lines
    assert all("jax[cuda12]" in line for line in lines)
