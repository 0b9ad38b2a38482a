"""The same result on several devices, in several processes, and after being killed."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from ayujax import InputError, migration, published
from ayujax.montecarlo import _checkpoint, _stream

BRIDGE = published.model("nagara-2023")
COMMAND = [sys.executable, "-m", "ayujax", "migration", "simulate", "--preset", "nagara-2023"]


def launch(options, **environment):
    command = [*COMMAND, "--json", "--bursts", *options.split()]
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", **environment}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def output(process):
    try:
        text, _ = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0
    return text


def assert_same(text, paths, steps, rtol):
    found = json.loads(text)
    expected = migration.simulate(BRIDGE, key=0, paths=paths, steps=steps, bursts=True)
    np.testing.assert_allclose(found["mean"], expected.mean, rtol=rtol)
    np.testing.assert_allclose(found["std"], expected.std, rtol=rtol)
    assert found["bursts"]["duration"] == expected.bursts.duration.statistics()


def test_three_devices_agree_with_one():
    run = launch("--paths 21001 --steps 50", JAX_NUM_CPU_DEVICES="3")
    assert_same(output(run), 21001, 50, 1e-11)


def test_two_processes_on_loopback_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = f"--paths 21001 --steps 50 --distributed --checkpoint {tmp_path / 'run'}"
    cluster = {"JAX_COORDINATOR_ADDRESS": address, "AYUJAX_PROCESSES": "2"}
    first, second = (launch(options, AYUJAX_PROCESS_ID=str(i), **cluster) for i in range(2))
    try:
        assert_same(output(first), 21001, 50, 1e-11)
        assert output(second) == ""
    finally:
        second.kill()


def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(tmp_path):
    path = tmp_path / "run"
    options = f"--paths 3000000 --steps 1000 --checkpoint {path}"
    run = launch(options)
    while run.poll() is None and not (path.exists() and np.load(path)["done"]):
        time.sleep(0.05)
    run.kill()
    run.communicate()
    assert 0 < np.load(path)["done"] * _stream.block_size(3_000_000) < 3_000_000
    assert_same(output(launch(options)), 3_000_000, 1000, 0)
    assert not path.exists()


def test_a_checkpoint_is_used_and_a_foreign_one_is_left_alone(tmp_path, monkeypatch):
    path, options = tmp_path / "run", {"paths": 21001, "steps": 50}
    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint, "_EVERY_SECONDS", 0)
        patch.setattr(_checkpoint.Checkpoint, "finish", lambda _: None)
        whole = migration.simulate(BRIDGE, key=1, checkpoint=path, **options)
    with pytest.raises(InputError, match="other settings"):
        migration.simulate(BRIDGE, key=2, checkpoint=path, **options)
    monkeypatch.setattr(_stream, "on_cores", lambda _, items, __: map(pytest.fail, items))
    assert (migration.simulate(BRIDGE, key=1, checkpoint=path, **options).std == whole.std).all()
    path.write_text("notes")
    with pytest.raises(InputError, match="not a checkpoint"):
        migration.simulate(BRIDGE, key=1, checkpoint=path, **options)
    assert path.read_text() == "notes"
