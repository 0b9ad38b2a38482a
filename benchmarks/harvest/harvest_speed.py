"""The extended HJB solver on the paper's grid of 12,000 steps by 100 levels."""

import os
import subprocess
import sys
import tempfile

import equinox as eqx
import jax
import numpy as np

from ayujax import harvest, published
from benchmarks._tools import figure, once, table
from benchmarks.harvest import harvest_numba
from tests.harvest.literal import literal

COHORT = published.model("hii-2025")
FISHERY = harvest.Fishery(COHORT)
OURS = """
import jax, ayujax as ax
jax.config.update("jax_enable_x64", True)
ax.harvest.solve(ax.harvest.Fishery(ax.published.model("hii-2025")), eta=0.6, psi=1.5, times=1)
"""
NUMBA = "from benchmarks.harvest.harvest_numba import *; {}(0.6, 1.5, weights())"
NUMPY = "from tests.harvest.literal import literal; literal(0.6, 1.5)"


def value(fishery, eta=0.6, psi=1.5):
    return harvest.solve(fishery, eta=eta, psi=psi, times=1).opening.value


def waits(script):
    """Seconds for a whole new process: with nothing on disk, and again."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "AYUJAX_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}

        def run():
            return subprocess.run([sys.executable, "-c", script], env=environment, check=True).args

        return once(run), once(run)


def beside_a_solve(function, repeats):
    """The best seconds of a call and of a plain solve, taken in turn so that both meet one load."""
    pairs = [(once(function), once(lambda: value(FISHERY))) for _ in range(repeats)]
    return np.min(pairs, axis=0)


def against_baselines():
    weights = harvest_numba.weights()
    rows, solves = [], []
    for label, name in (
        ("Numba, vectorised by hand", "vectorised"),
        ("Numba, plain loop", "plain"),
    ):
        function = getattr(harvest_numba, name)
        np.testing.assert_allclose(function(0.6, 1.5, weights), value(FISHERY), rtol=1e-8)
        seconds, ours = beside_a_solve(lambda f=function: f(0.6, 1.5, weights), 100)
        solves.append(ours)
        rows.append(
            [label, *waits(NUMBA.format(name)), 1000 * seconds, f"{figure(seconds / ours)}x"]
        )
    ours = solves[0]
    rows.insert(0, ["ayujax", *waits(OURS), 1000 * ours, ""])
    seconds = once(lambda: literal(0.6, 1.5))
    label = "The paper's scheme in NumPy, 128 weight nodes"
    rows.append([label, *waits(NUMPY), 1000 * seconds, f"{figure(seconds / ours)}x"])
    header = ["", "first process (s)", "next process (s)", "a solve (ms)", "ayujax is faster by"]
    return table(header, rows)


def other_uses():
    def preferred(spectrum, eta, psi):
        return value(eqx.tree_at(lambda f: f.spectrum, FISHERY, spectrum), eta, psi)

    etas, psis = np.linspace(0, 1.2, 64), np.linspace(-0.5, 3, 64)
    gradient = jax.jit(jax.grad(preferred, (0, 1, 2)))
    everything = jax.jit(jax.grad(value, (0, 1, 2)))
    traced = jax.jit(value)

    def changed(**settings):
        return lambda: value(harvest.Fishery(COHORT, **settings))

    def followed(weights):
        def rule(day, stock):
            return jax.nn.sigmoid(weights[0] + weights[1] * day / 181 + weights[2] * stock / 4000)

        return harvest.evaluate(FISHERY, rule, eta=0.6, psi=1.5).value

    tuning = jax.jit(jax.grad(followed))
    closure = changed(max_effort=lambda day: 1.0 * ((day < 100) | (day >= 115)))
    cases = {
        "A sweep of 64 settings, per solve": (lambda: value(FISHERY, etas, psis), 64),
        "Gradient in preferences and growth": (lambda: gradient(COHORT, 0.6, 1.5), 1),
        "A solve with every setting traced": (lambda: traced(FISHERY, 0.6, 1.5), 1),
        "Gradient in every setting": (lambda: everything(FISHERY, 0.6, 1.5), 1),
        "A closed season": (closure, 1),
        "`evaluate` of a constant effort": (
            lambda: harvest.evaluate(FISHERY, harvest.ConstantEffort(0.5), eta=0.6, psi=1.5),
            1,
        ),
        "Gradient of `evaluate` in a rule's three weights": (lambda: tuning(np.ones(3)), 1),
        "Ten times the steps": (changed(dt=0.001), 1),
        "Ten times the stock": (changed(stock=40_000), 1),
        "κ = 0.5, on 1,600 levels": (changed(kappa=0.5), 1),
    }
    rows = []
    for name, (function, solves) in cases.items():
        first = once(function)
        seconds, ours = beside_a_solve(function, 4 if solves > 1 else 20)
        compiling = max(first - seconds, 0)
        rows.append([name, float(compiling), 1000 * seconds / solves, seconds / solves / ours])
    return table(["", "compile (s)", "ms", "plain solves"], rows)


def main():
    print(against_baselines() + "\n\n" + other_uses())


if __name__ == "__main__":
    main()
