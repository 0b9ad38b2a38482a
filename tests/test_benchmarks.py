"""The runner of the benchmarks names its device, goes on after a failure, and leaves one file."""

import subprocess

import pytest

from benchmarks import __main__ as runner


def test_the_runner_reports_what_ran_what_was_skipped_and_what_failed(tmp_path, monkeypatch):
    ends = {
        "_tools": (0, "gpu\nOn a card.\nVersions.\n", ""),
        "ivi_speed": (0, "| a |\n|---|\n| 1 |\n\n| b |\n|---|\n| 2 |\n", ""),
        "growth_speed": (1, "", "Traceback\nModuleNotFoundError: No module named 'numba'\n"),
        "tricks": (1, "", "Traceback\nZeroDivisionError: division by zero\n"),
    }

    def python(_, module):
        return subprocess.CompletedProcess(module, *ends[module.rpartition(".")[2]])

    page = tmp_path / "performance.md"
    page.write_text(text := "<!-- ivi_speed -->\nA CPU's table.\n<!-- end -->")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "DOCS", tmp_path)
    monkeypatch.setattr(runner, "python", python)
    with pytest.raises(SystemExit, match="1"):
        runner.main(["growth_speed", "tricks", "ivi_speed"])
    report = runner.REPORT.read_text()
    assert report.count("|\n\n*On a card.*") == 2
    assert "Skipped: No module named 'numba'" in report
    assert "ZeroDivisionError" in report
    assert page.read_text() == text
