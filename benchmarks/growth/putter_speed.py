"""10,000 Pütter curves evaluated by the public call, beside release 0.2.0 and its own solver.

Each runs in a process of its own, in turns, and the errors are from SciPy's solver. The release is
read from this repository's history.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import exprel

from benchmarks._tools import figure, table, timed

RELEASE, CURVES, CHECKED, TURNS = "a9f7984", 10_000, 200, 2
ROOT = Path(__file__).parents[2]


def curves():
    """Exponents from all over the usual range, and growth by a factor of 7 to 3,000."""
    ranges = [0, 0, 2, 0.1], [1.5, 1.5, 8, 1]
    a, gap, climb, K = np.random.default_rng(0).uniform(*ranges, (CURVES, 4)).T
    damping = K * np.exp((1 - a - gap) * climb)
    rate0 = damping * climb * exprel(gap * climb)
    columns = {"a": a, "b": a + gap, "rate0": rate0, "damping": damping}
    return {name: column[:, None] for name, column in columns.items()}


def ages():
    one_each = np.random.default_rng(1).uniform(1, 20, (CURVES, 1))
    return {"At one age each": one_each, "At 20 ages": np.arange(1.0, 21)}


def exactly(age):
    """The sizes of the curves that are checked."""

    def one(a, b, rate0, damping, age):
        def slope(_, y):  # in a time that runs from 0 to 1, for each age
            return age * np.exp((a - 1) * y) * (rate0 - damping * y * exprel((b - a) * y))

        path = solve_ivp(slope, (0, 1), 0 * age, "DOP853", rtol=3e-14, atol=1e-15)
        return np.exp(path.y[:, -1])

    age = np.broadcast_to(age, (CURVES, age.shape[-1]))[:CHECKED]
    return np.array(list(map(one, *curves().values(), age)))


def measure():
    """Print the times and sizes of whichever ayujax is imported."""
    from ayujax.growth import Putter

    curve, found = Putter(m0=1.0, **curves()), {}
    for name, age in ages().items():
        seconds, compiling = timed(lambda age=age: curve(age), 3)
        found[name] = seconds, compiling, np.asarray(curve(age))[:CHECKED].tolist()
    print(json.dumps(found))


def run_in(folder):
    code = "from benchmarks.growth.putter_speed import measure; measure()"
    env = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "AYUJAX_CACHE": "off"}
    return json.loads(subprocess.check_output([sys.executable, "-P", "-c", code], env=env))


def main():
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "ayujax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        turns = [(run_in(ROOT), run_in(release)) for _ in range(TURNS)]
    rows = []
    for name, age in ages().items():
        exact, times = exactly(age), []
        for label, runs in zip(("ayujax", "0.2.0"), zip(*turns, strict=True), strict=True):
            seconds, compiling = np.min([run[name][:2] for run in runs], axis=0)
            error = np.abs(runs[0][name][2] / exact - 1).max()
            times.append(seconds)
            ratio = f"{figure(seconds / times[0])}x" if label != "ayujax" else ""
            rows.append([f"{name}, {label}", 1e3 * seconds, compiling, f"{error:.1e}", ratio])
    print(table(["", "ms", "compile (s)", "largest error", "ayujax is faster by"], rows))


if __name__ == "__main__":
    main()
