"""The processors and the memory that Linux's control groups allow, as in a container."""

import contextlib
import functools
import math
from collections.abc import Callable
from pathlib import Path, PurePosixPath


def _cpu_limit(folder: Path) -> float:
    """Read one group's quota, from the files of either version of control groups."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit, as does -1
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf


def _memory_limit(folder: Path) -> float:
    for name in ("memory.max", "memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            return int((folder / name).read_text())
    return math.inf


def _least(controller: str, limit: Callable[[Path], float], root: Path) -> float:
    """Return the tightest limit of any group that this process is in."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    limits = [math.inf]
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            # The groups above count too, and in a container the top one is the container's own.
            group = PurePosixPath(path.lstrip("/"))
            mount = root / "sys/fs/cgroup" / controllers
            limits += (limit(mount / each) for each in (group, *group.parents))
    return min(limits)


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many processors' time this process may use, or infinity if it has no limit."""
    return _least("cpu", _cpu_limit, root)


@functools.cache
def memory_quota(root: Path = Path("/")) -> float:
    """Return how many bytes this process may use, or infinity if it has no limit."""
    return _least("memory", _memory_limit, root)
