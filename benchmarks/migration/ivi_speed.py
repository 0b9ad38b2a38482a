"""The iVi kernel against jax.random, NumPy and hand-vectorised C; then bursts and gradients."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from ayujax import migration, published
from ayujax.migration._process._ivi import discretise
from benchmarks._tools import CORES, figure, in_threads, peak_megabytes, table, timed

PATHS, STEPS, BLOCK = 262_144, 1000, 8192
BRIDGE = published.model("nagara-2023")
PLAN = np.array(discretise(BRIDGE, STEPS)[1:]).T


@jax.jit
def plain_scan(key):
    def step(x, inputs):
        key, (span, inflow, eta, gain, offset) = inputs
        first, second = jax.random.split(key)
        alpha = x * span + inflow
        w = jax.random.normal(first, x.shape) ** 2 * eta**2 / (2 * alpha)
        q = 1 + w + jnp.sqrt(w * (w + 2))
        small = jax.random.uniform(second, x.shape) * (q + 1) <= q
        x = gain * alpha * jnp.where(small, 1 / q, q) + offset
        return x, (x.mean(), x.std())

    return jax.lax.scan(step, jnp.zeros(4 * BLOCK), (jax.random.split(key, STEPS), PLAN))[1]


def with_numpy(seed):
    rng, x, moments = np.random.default_rng(seed), np.zeros(2 * BLOCK), []
    for span, inflow, eta, gain, offset in PLAN:
        alpha = x * span + inflow
        x = gain * rng.wald(alpha, (alpha / eta) ** 2) + offset
        moments.append((x.mean(), x.std()))
    return moments


def with_c():
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "ivi")
        flags = ["-Ofast", "-march=native", "-mprefer-vector-width=512", "-fopenmp"]
        source = Path(__file__).with_name("ivi.c")
        subprocess.run(["gcc", *flags, source, "-o", program, "-lm"], check=True)
        return min(float(subprocess.check_output([program]).split()[0]) for _ in range(5))


def nanoseconds(function, paths, repeats=5):
    seconds, compiling = timed(function, repeats)
    return seconds / paths / STEPS * 1e9, compiling


def main():
    def simulate(**options):
        return lambda: migration.simulate(BRIDGE, key=0, paths=PATHS, steps=STEPS, **options).mean

    def scans():
        return in_threads(lambda i: jax.block_until_ready(plain_scan(jax.random.key(i))))

    ours = nanoseconds(simulate(), PATHS)
    rivals = [
        ("`jax.random` scan", *nanoseconds(scans, 4 * BLOCK * CORES, 2)),
        ("NumPy `wald`", nanoseconds(lambda: in_threads(with_numpy), 2 * BLOCK * CORES, 2)[0], ""),
    ]
    if shutil.which("gcc"):
        rivals.append(("Hand-vectorised C", with_c(), ""))
    rows = [["ayujax", *ours, ""], *([*row, f"{figure(row[1] / ours[0])}x"] for row in rivals)]
    print(table(["", "ns per path-step", "compile (s)", "ayujax is faster by"], rows))

    options = {"key": 0, "paths": 131_072, "steps": STEPS}

    def streamed(bridge):
        return migration.expectation(bridge, jnp.square, **options)[500]

    def whole(bridge):
        return migration.estimate(bridge, lambda day: day.maximum(), **options).mean

    def stored(bridge):
        return jnp.square(migration.sample_paths(bridge, **options)[:, 500]).mean()

    with_bursts = nanoseconds(simulate(bursts=True), PATHS)[0]
    rows = [["`simulate`, then with bursts", ours[0], with_bursts, with_bursts / ours[0]]]
    for name, function, wrap in (
        ("`expectation`, then its `grad`", streamed, lambda f: f),
        ("the same under your own `jit`", streamed, jax.jit),
        ("`estimate` of the maximum, then its `grad`", whole, lambda f: f),
        ("`sample_paths`, then its `grad`, under `jit`", stored, jax.jit),
    ):
        plain, reverse = (
            nanoseconds(lambda f=wrap(f): f(BRIDGE), options["paths"], 2)[0]  # noqa: B008
            for f in (function, jax.grad(function))
        )
        rows.append([name, plain, reverse, reverse / plain])
    print("\n" + table(["ns per path-step", "plain", "with", "ratio"], rows))

    start = (
        "m = ax.migration; b = ax.published.model('nagara-2023'); size = dict(key=0, steps=1000)\n"
    )
    runs = {
        "`simulate`, 1,000,000 x 1,000": "m.simulate(b, paths=10**6, **size)",
        "`grad` of `expectation`, 100,000 x 1,000": (
            "jax.grad(lambda b: m.expectation(b, abs, paths=10**5, **size)[500])(b)"
        ),
        "`grad` of `sample_paths`, 100,000 x 1,000": (
            "float(jax.grad(lambda b: m.sample_paths(b, paths=10**5, **size)[:, 500].mean())(b).a)"
        ),
    }
    rows = [[name, peak_megabytes(start + code)] for name, code in runs.items()]
    print("\n" + table(["Whole process", "peak MB"], rows))


if __name__ == "__main__":
    main()
