import os
import platform
import re
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import jax

import ayujax

jax.config.update("jax_enable_x64", True)
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def once(function):
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def timed(function, repeats=5):
    """The best time of several calls, and how much longer the first took: its compiling."""
    first = once(function)
    best = min(once(function) for _ in range(repeats))
    return best, max(first - best, 0)


def in_threads(function, items=None):
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, range(CORES) if items is None else items))


@contextmanager
def processes():
    """One process per core, for baselines that hold the interpreter lock. Time a second call."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(CORES, get_context("spawn")) as pool:
        yield pool
    del os.environ["OPENBLAS_NUM_THREADS"]


def figure(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header, rows):
    def line(cells):
        return (
            "| " + " | ".join(figure(c) if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def race(unit, ours, baselines):
    """A table of (name, time, compile seconds) rows."""
    rows = [[name, t, c, f"{figure(t / ours[1])}x"] for name, t, c in baselines]
    return table(["", unit, "compile (s)", "ayujax is faster by"], [[*ours, ""], *rows])


def peak_megabytes(code):
    """The peak resident memory of a fresh interpreter that runs `code`."""
    import subprocess
    import sys

    setup = "import jax, ayujax as ax; jax.config.update('jax_enable_x64', True)\n"
    report = "\nprint([l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l][0])"
    run = subprocess.run(
        [sys.executable, "-c", setup + code + report], capture_output=True, check=True
    )
    return int(run.stdout.split()[-1]) // 1024


def device():
    """Name the device that JAX runs on, and the processor that the other baselines run on."""
    listed = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listed.read_text()) if listed.exists() else None
    host = f"{CORES} cores of {named[1] if named else platform.processor() or platform.machine()}"
    if jax.default_backend() == "cpu":
        return f"On {host}."
    return f"On {jax.local_device_count()} × {jax.devices()[0].device_kind}, beside {host}."


if __name__ == "__main__":
    print(jax.default_backend(), device(), sep="\n")
    print(
        f"ayujax {ayujax.__version__}, JAX {jax.__version__}, Python {platform.python_version()}."
    )
