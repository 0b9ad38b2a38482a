"""Fits with random effects beside TMB's, in CPU seconds, and how their time grows with size."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks._tools import figure, peak_megabytes, table
from tests.fitting.random_effects import fit_theta_logistic, fit_trees, orange

HERE = Path(__file__).parent
SETUP = "import time; from tests.fitting.random_effects import *; ax.fitting.fit\n"
FIRST = "began = time.process_time(); fit_trees(orange()); print(time.process_time() - began)"


def cpu(function):
    """The least CPU time of two calls, after one that compiles."""
    times = []
    for _ in range(3):
        began = time.process_time()
        jax.block_until_ready(function())
        times.append(time.process_time() - began)
    return min(times[1:])


def first_fit():
    with tempfile.TemporaryDirectory() as empty:
        caches = {"AYUJAX_CACHE_DIR": empty, "JAX_ENABLE_COMPILATION_CACHE": "false"}
        command = [sys.executable, "-c", SETUP + FIRST]
        return float(subprocess.check_output(command, env=os.environ | caches))


def tmb():
    """Its first fit, its fit of 5,000 groups and its version, or None if R does not have it."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE / "_orange.cpp", Path(folder, "orange.cpp"))
        run = subprocess.run(["Rscript", HERE / "_orange.R"], cwd=folder, capture_output=True)
    return None if run.returncode else run.stdout.decode().split()[-3:]


def series(length):
    rng, states = np.random.default_rng(0), [3.0]
    for step in rng.normal(0, 0.093, length - 1):
        states.append(states[-1] + 0.074 * (1 - (np.exp(states[-1]) / 833) ** 2.14) + step)
    return states + rng.normal(0, 0.2, length)


def main():
    peer = tmb()
    data = tree, age, girth = orange(1000)
    other = fit_trees((tree, age, 1.1 * girth))
    solve = jax.jit(lambda girth: other.solve(data=(tree, age, girth)))
    assert abs(solve(girth).parameters["A"] - 192.05315) < 1e-3
    groups = cpu(lambda: fit_trees(data))
    ours = {
        "The first fit of 5 groups, compiling included": (first_fit(), 0),
        "5,000 groups, by `fitting.fit` once compiled": (groups, 1),
        "5,000 groups, by `jax.jit(fit.solve)`": (cpu(lambda: solve(girth)), 1),
    }
    rows = [
        [name, own, *([float(peer[i]), f"{figure(float(peer[i]) / own)}x"] if peer else "--")]
        for name, (own, i) in ours.items()
    ]
    print(table(["", "ayujax", f"TMB {peer[2] if peer else ''}", "ayujax is faster by"], rows))
    many, short, long = orange(10_000), series(1000), series(10_000)
    pairs = {
        "5,000 and 50,000 groups": (groups, cpu(lambda: fit_trees(many))),
        "1,000 and 10,000 states": [cpu(lambda y=y: fit_theta_logistic(y)) for y in (short, long)],
    }
    rows = [[name, one, ten, ten / one] for name, (one, ten) in pairs.items()]
    print("\n" + table(["`fitting.fit`, once compiled", "smaller", "larger", "ratio"], rows))
    memory = peak_megabytes(SETUP + "fit_trees(orange(1000))")
    print(f"\nA process that fits 5,000 groups holds at most {memory:,} MB.")


if __name__ == "__main__":
    main()
