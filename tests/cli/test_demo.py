import pytest


def test_the_demo_runs_every_family_and_says_that_its_fish_are_simulated(ayujax, tmp_path):
    found = ayujax("demo --json --out", tmp_path).json
    assert {"growth", "cohort", "harvest", "individuals", "migration"} <= found.keys()
    assert found["harvest"]["value"] == pytest.approx(207_929, rel=3e-4)
    assert "All fish here are simulated" in (tmp_path / "report.html").read_text(encoding="utf-8")
