"""A user's program never gets the answer of another, from memory, disk or a checkpoint."""

import json
import os
import shutil
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ayujax as ax
from ayujax._jax import _executables
from ayujax.montecarlo._checkpoint import Checkpoint
from tests._jax import twins

ROOT = Path(__file__).parents[2]
AGES = np.repeat(np.arange(1.0, 9.0), 4)
LENGTHS = 60 * -np.expm1(-0.3 * AGES) + np.random.default_rng(0).normal(0, 2, len(AGES))
STRETCH = 1.0


def python(*arguments, folder=ROOT, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(folder), **variables}
    run = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def check(answers, tolerance):
    for kind, (found, right) in answers.items():
        assert found == pytest.approx(right, rel=tolerance), kind


def test_nearly_identical_programs_get_their_own_answers_with_the_cache_on_and_off(monkeypatch):
    cached = [twins.answers(1, side) for side in (0, 1)]
    monkeypatch.setenv("AYUJAX_CACHE", "off")
    monkeypatch.setattr(_executables, "_HELD", OrderedDict())
    assert twins.answers(1, 1) == cached[1] != cached[0]
    for answers in cached:
        check(answers, 1e-7)


def test_a_new_process_does_not_get_the_answers_of_the_last_ones_programs(tmp_path):
    for side in "01":
        answers = python("-m", "tests._jax.twins", "2", side, AYUJAX_CACHE_DIR=str(tmp_path))
        check(json.loads(answers), 1e-5)
    assert any((tmp_path / "programs").iterdir())


def test_two_laws_through_callbacks_keep_their_own_means():
    for shape in (2, 9):
        quantile = stats.gamma(shape).ppf

        def one_path(key, quantile=quantile):
            u = jax.random.uniform(key)
            return jax.pure_callback(quantile, u, u, vmap_method="expand_dims")

        found = ax.montecarlo.estimate(one_path, key=0, paths=2000)
        assert abs(found.mean - shape) < 4 * found.standard_error


@pytest.fixture(scope="module")
def draws():
    return ax.fitting.bootstrap(ax.growth.fit(AGES, LENGTHS, kind="length"), draws=40)


@pytest.mark.parametrize("namespace", [jnp, ax.growth])
def test_a_function_is_not_taken_for_a_librarys_because_it_has_its_globals(draws, namespace):
    for name in ("Linf", "K"):
        function = eval(f"lambda m: 1 * m.{name}", dict(vars(namespace)))
        assert draws.interval_of(function) == pytest.approx(draws.intervals()[name])


UPGRADE = """
import pathlib, sys
import ayujax.growth
if sys.argv[1:]:
    file = pathlib.Path(ayujax.growth.__file__).parent / "_models" / "_somers.py"
    file.write_text(file.read_text().replace("return -self.Linf", "return -2 * self.Linf"))
print(round(float(ayujax.growth.Somers(50, 1, 0, 0, 0)(99))))
"""


def test_the_cache_notices_an_edit_to_a_model_during_a_process_or_between_two(tmp_path):
    shutil.copytree(ROOT / "ayujax", tmp_path / "ayujax")
    place = {"folder": tmp_path, "AYUJAX_CACHE_DIR": str(tmp_path / "cache")}
    assert python("-c", UPGRADE, "now", **place) == "50\n"
    assert python("-c", UPGRADE, **place) == "100\n"
    assert any((tmp_path / "cache" / "programs").iterdir())
    model = tmp_path / "ayujax" / "growth" / "_models" / "_somers.py"
    model.write_text(model.read_text().replace("-2 * self.Linf", "-3 * self.Linf"))
    assert python("-c", UPGRADE, **place) == "150\n"


class Curve(ax.growth.GrowthCurve):
    top: jax.Array
    rate_: jax.Array

    def __call__(self, age):
        return STRETCH * self.top * -jnp.expm1(-self.rate_ * age)


def _by_a_likelihood():
    def log_likelihood(model, age):
        return -((LENGTHS - model(age)) ** 2) / 8

    return ax.fitting.fit(Curve(50.0, 0.2), log_likelihood, (AGES,))


def _by_a_curve():
    return ax.growth.fit(AGES, LENGTHS, kind="length", model=Curve(50.0, 0.2))


@pytest.mark.parametrize("make", [_by_a_likelihood, _by_a_curve])
def test_a_fit_keeps_the_values_that_it_was_fitted_to(make, monkeypatch):
    def tools(fit):
        profile = ax.fitting.intervals(fit)["top"]
        return *profile, *ax.fitting.bootstrap(fit, draws=40).intervals()["top"]

    expected = tools(make())
    monkeypatch.setitem(globals(), "LENGTHS", LENGTHS.copy())
    fit = make()
    LENGTHS[:] = 1
    monkeypatch.setitem(globals(), "STRETCH", 3.0)
    assert tools(fit) == expected
    assert expected[0] < fit.parameters["top"] < expected[1]


def test_a_fit_refuses_other_rows_once_its_function_reads_other_values(monkeypatch):
    def log_likelihood(model, age, length):
        return stats.norm.logpdf(0) - (length - model(age)) ** 2 / 2

    fit = ax.fitting.fit(Curve(50.0, 0.2), log_likelihood, (AGES, LENGTHS))
    monkeypatch.setitem(globals(), "STRETCH", 3.0)
    with pytest.raises(ax.InputError, match="has changed since the fit"):
        ax.fitting.refit(fit, covariates={"top": {"sex": np.resize(["F", "M"], len(AGES))}})


def test_a_sweep_over_simulators_holds_only_so_many_programs(monkeypatch):
    maps = Path("/proc/self/maps")
    monkeypatch.setattr(_executables, "_HELD", OrderedDict())
    monkeypatch.setattr(_executables, "_MOST", 4)
    counts = []
    for step in range(12):
        ax.montecarlo.estimate(lambda key, k=step: k + jax.random.normal(key), key=0, paths=10)
        counts.append(maps.read_text().count("\n") if maps.exists() else 0)
    assert len(_executables._HELD) == 4
    assert counts[-1] - counts[5] <= max(counts[3] - counts[0], 30)


def _interrupted(monkeypatch, one_path, file):
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "finish", lambda _: None)
        return ax.montecarlo.estimate(one_path, key=0, paths=10, checkpoint=file)


def test_a_checkpoint_belongs_to_one_program(monkeypatch, tmp_path):
    def simulator(name, factor):
        return lambda key: {name: factor * jax.random.uniform(key)}

    file = tmp_path / "sums"
    first = _interrupted(monkeypatch, simulator("fish", 2), file)
    for other in (simulator("eggs", 2), simulator("fish", 3)):
        with pytest.raises(ax.InputError, match="another model"):
            ax.montecarlo.estimate(other, key=0, paths=10, checkpoint=file)
    again = ax.montecarlo.estimate(simulator("fish", 2), key=0, paths=10, checkpoint=file)
    assert again.mean == first.mean


def test_a_checkpoint_is_refused_for_a_callback_but_not_for_a_run_time_check(tmp_path):
    def calls_back(key):
        u = jax.random.uniform(key)
        return jax.pure_callback(np.sqrt, u, u, vmap_method="expand_dims")

    def checked(key):
        u = jax.random.uniform(key)
        return eqx.error_if(u, u < 0, "impossible")

    with pytest.raises(ax.InputError, match="calls back into Python"):
        ax.montecarlo.estimate(calls_back, key=0, paths=10, checkpoint=tmp_path / "sums")
    assert (
        0 < ax.montecarlo.estimate(checked, key=0, paths=10, checkpoint=tmp_path / "sums").mean < 1
    )


def test_a_cache_that_cannot_be_written_costs_no_result(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("AYUJAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    found = ax.montecarlo.estimate(lambda key: 7.25 + 0 * jax.random.normal(key), key=0, paths=10)
    assert found.mean == 7.25
