"""A container's CPU quota limits the threads that feed the processor."""

import os

import pytest

from ayujax._jax import _threads
from ayujax._jax._quota import cpu_quota, memory_quota

OLD = "cpu,cpuacct/cpu.cfs_quota_us", "cpu,cpuacct/cpu.cfs_period_us"


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "400000 100000"}, 1),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1f", {OLD[0]: "200000", OLD[1]: "100000"}, 2),
        ("2:cpu,cpuacct:/", {OLD[0]: "-1", OLD[1]: "100000"}, 64),
        (None, {}, 64),
    ],
)
def test_cores_follow_the_quota(groups, files, cores, tmp_path, monkeypatch):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_threads, "cpu_quota", lambda: cpu_quota(tmp_path))
    monkeypatch.setattr(_threads, "on_cpu", lambda: True)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert _threads.cores() == cores


def test_the_memory_is_the_least_that_any_enclosing_group_allows(tmp_path):
    files = {"job/memory.max": "2000000000", "job/step/memory.max": "max"}
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_quota(tmp_path) == 2e9
