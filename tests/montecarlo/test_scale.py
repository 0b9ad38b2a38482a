"""The same result on several devices, in several processes, and after an interruption."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from ayujax import InputError, migration, published
from ayujax.cli import _distributed
from ayujax.montecarlo import _checkpoint, estimate

BRIDGE = published.model("nagara-2023")
OPTIONS = {"key": 1, "paths": 21001, "steps": 50}


def launch(script, *arguments, **environment):
    command = [sys.executable, Path(__file__).with_name(script), *arguments]
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", **environment}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def output(process):
    try:
        text, _ = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0
    return text


def test_work_runs_where_the_user_put_it():
    assert output(launch("on_four_devices.py", JAX_NUM_CPU_DEVICES="4")) == "passed\n"


def test_two_processes_on_loopback_agree_with_one_and_must_agree_on_the_model(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = f"--seed 1 --paths 21001 --steps 50 --checkpoint {tmp_path / 'run'}".split()
    cluster = {"JAX_COORDINATOR_ADDRESS": address, "AYUJAX_PROCESSES": "2"}
    first, second = (
        launch("in_a_cluster.py", *options, AYUJAX_PROCESS_ID=str(i), **cluster) for i in range(2)
    )
    try:
        found = json.loads(output(first))
        assert output(second) == ""
    finally:
        second.kill()
    expected = migration.simulate(BRIDGE, bursts=True, **OPTIONS)
    np.testing.assert_allclose(found["mean"], expected.mean, rtol=1e-11)
    np.testing.assert_allclose(found["std"], expected.std, rtol=1e-11)
    duration = expected.bursts.duration
    assert found["bursts"]["duration"] == pytest.approx(
        {**duration.statistics(), "standard_error": duration.standard_error}, rel=1e-11
    )


SLURM_STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "localhost"}
MPI = {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}


@pytest.fixture
def join(monkeypatch):
    """What JAX is asked, given only these variables. It is never really called."""

    def run(variables, raising=None):
        asked = []

        def initialize(**options):
            asked.append(options)
            if raising:
                raise raising

        with monkeypatch.context() as patch:
            patch.setattr(jax.distributed, "initialize", initialize)
            patch.setattr(_distributed.importlib.util, "find_spec", lambda _: None)
            patch.setattr(os, "environ", variables)
            _distributed.connect()
        return asked[0]

    return run


def test_clusters_are_detected_in_jaxs_order(join):
    assert join(SLURM_STEP) == {}
    mpirun_in_sbatch = {**SLURM_STEP, **MPI, "OMPI_MCA_orte_hnp_uri": "1.0;tcp://127.0.0.1:1"}
    assert join(mpirun_in_sbatch) == {"cluster_detection_method": "ompi"}
    assert join({**SLURM_STEP, **MPI, "JAX_COORDINATOR_ADDRESS": "127.0.0.1:1"}) == {
        "coordinator_address": "127.0.0.1:1",
        "num_processes": 8,
        "process_id": 5,
        "local_device_ids": 1,
        "cluster_detection_method": "deactivate",
    }
    with pytest.raises(InputError, match="Open MPI 5"):
        join(MPI, raising=KeyError("OMPI_MCA_orte_hnp_uri"))
    for outside in ({}, {"SLURM_JOB_ID": "7"}, {"AYUJAX_PROCESSES": "2"}):
        with pytest.raises(InputError, match="no cluster job"):
            join(outside, raising=AssertionError())


def interrupt(run, monkeypatch):
    """Stop `run` as soon as it has saved some paths."""
    keep = _checkpoint.Checkpoint.keep

    def keep_then_stop(self, done, sums):
        keep(self, done, sums)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint, "_EVERY_SECONDS", 0)
        patch.setattr(_checkpoint.Checkpoint, "keep", keep_then_stop)
        with pytest.raises(KeyboardInterrupt):
            run()


def test_an_interrupted_run_resumes_to_the_result_of_an_unbroken_one(tmp_path, monkeypatch, capsys):
    path = tmp_path / "run"

    def run(**changes):
        return migration.simulate(BRIDGE, bursts=True, checkpoint=path, **{**OPTIONS, **changes})

    whole = run()
    interrupt(run, monkeypatch)
    assert f"will resume from the checkpoint {path}" in capsys.readouterr().err
    saved = dict(np.load(path))
    assert 0 < saved["done"] < OPTIONS["paths"]
    for changes in ({"key": 2}, {"paths": 21002}, {"target_error": 1e-9}):
        with pytest.raises(InputError, match="other settings"):
            run(**changes)
    resumed = run()
    assert f"Resuming after {saved['done']:,} of 21,001 paths" in capsys.readouterr().err
    assert not path.exists()
    assert (resumed.std == whole.std).all()
    assert resumed.bursts.duration.standard_error == whole.bursts.duration.standard_error

    with path.open("wb") as file:  # what is saved is used, and not simulated again
        np.savez(file, **{**saved, "done": OPTIONS["paths"]})
    assert run().paths == saved["done"]


def test_a_checkpoint_belongs_to_one_program_and_its_constants(tmp_path, monkeypatch):
    def bridge(k):
        source = migration.CIRBridge(a=lambda t: k * (1 + t), sigma=0.5, clock=BRIDGE.clock)
        return migration.simulate(source, key=0, paths=5000, steps=2, checkpoint=tmp_path / "a")

    def own(scale):
        def one_path(key):
            return jax.random.uniform(key) * scale.sum()

        return estimate(one_path, key=0, paths=5000, checkpoint=tmp_path / "b")

    for run, first, second in ((bridge, 0.06, 0.6), (own, jax.numpy.ones(2), jax.numpy.zeros(2))):
        interrupt(lambda: run(first), monkeypatch)  # noqa: B023
        with pytest.raises(InputError, match="another model"):
            run(second)
        run(first)
    assert not list(tmp_path.iterdir())


def test_an_older_or_foreign_file_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.npz"
    np.savez(path, np.zeros(50), np.zeros((50, 2)), done=3, run="0" * 64)
    with pytest.raises(InputError, match="another version of ayujax"):
        migration.simulate(BRIDGE, checkpoint=path, **OPTIONS)
    path.write_text("notes")
    with pytest.raises(InputError, match="not a checkpoint"):
        migration.simulate(BRIDGE, checkpoint=path, **OPTIONS)
    assert path.read_text() == "notes"
