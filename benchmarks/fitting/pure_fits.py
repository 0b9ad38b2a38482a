"""Pure von Bertalanffy fits of 200 fish: a batch, a gradient, and a simulation study.

The plain JAX loop has no bounds and no standard errors, and uses every row.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

from benchmarks._tools import CORES, figure, peak_megabytes, processes, table, timed

SURVEYS, FISH, TRIALS, SCIPY_TRIALS = 10_240, 200, 100_000, 1024
START = (50.0, 0.2, 0.0)
AGE = np.random.default_rng(0).integers(1, 13, FISH).astype(float)
MILLION = """
from benchmarks.fitting.pure_fits import *
study(fitted(), 1_000_000)
"""


def curve(age, Linf, K, t0, xp=jnp):
    return Linf * -xp.expm1(-K * (age - t0))


def surveys(count, seed=1):
    return curve(AGE, 60, 0.3, -0.5, np) + np.random.default_rng(seed).normal(0, 2, (count, FISH))


def solve_small(matrix, right):
    """Gauss-Jordan elimination, which fuses across a batch where LAPACK takes each in turn."""
    rows = [jnp.append(row, value) for row, value in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        pivot = rows[i] / rows[i][i]
        rows = [pivot if j == i else row - row[i] * pivot for j, row in enumerate(rows)]
    return jnp.stack([row[-1] for row in rows])


def plain_fit(age, length):
    def residuals(x):
        return curve(age, jnp.exp(x[0]), jnp.exp(x[1]), x[2]) - length

    def expand(x):
        misses, slopes = jax.vmap(lambda d: jax.jvp(residuals, (x,), (d,)), out_axes=(None, 0))(
            jnp.eye(3)
        )
        return (
            jnp.sum(misses**2) / 2,
            jnp.sum(slopes * misses, -1),
            jnp.sum(slopes[:, None] * slopes, -1),
        )

    def iterate(state):
        x, here, damping, count, _ = state
        loss, gradient, curvature = here
        step = solve_small(curvature + damping * jnp.diag(jnp.diag(curvature)), -gradient)
        there = expand(x + step)
        better = there[0] < loss
        x, here = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (x + step, there), (x, here)
        )
        arrived = -step @ gradient < 2e-11 * (1 + loss)
        return x, here, jnp.where(better, damping / 10, damping * 10), count + 1, arrived

    x = jnp.array([np.log(START[0]), np.log(START[1]), START[2]])
    x, *_ = jax.lax.while_loop(
        lambda s: ~s[4] & (s[3] < 100), iterate, (x, expand(x), 1e-4, 0, False)
    )
    return jnp.array([jnp.exp(x[0]), jnp.exp(x[1]), x[2]])


@jax.jit
def plain_fits(age, lengths):
    return jax.lax.map(lambda length: plain_fit(age, length), lengths, batch_size=64)


def with_scipy(seed):
    lengths = surveys(SCIPY_TRIALS // CORES, seed)
    return [curve_fit(lambda *a: curve(*a, np), AGE, y, (60, 0.3, -0.5))[0] for y in lengths]


def fitted():
    from ayujax import growth

    return growth.fit(AGE, surveys(1)[0], kind="length")


def study(fit, trials):
    from ayujax import montecarlo

    def trial(key):
        found = fit.solve(**fit.simulate(key))
        return found.parameters, found.standard_errors

    return montecarlo.estimate(trial, key=0, paths=trials, progress=False)


def main():
    fit, lengths = fitted(), jnp.asarray(surveys(SURVEYS))
    batch = jax.jit(jax.vmap(lambda size: fit.solve(size=size)))
    ours, plain = timed(lambda: batch(lengths), 9), timed(lambda: plain_fits(AGE, lengths), 9)
    np.testing.assert_allclose(batch(lengths).parameters["K"], plain_fits(AGE, lengths)[:, 1], 1e-6)
    rows = [[f"{SURVEYS:,} fits, with standard errors", *ours, "A plain JAX loop", plain[0]]]

    def rate(size, weights):
        return fit.solve(size=size, row_weights=weights).parameters["K"]

    weights = jnp.ones_like(lengths)
    value, gradient = (jax.jit(jax.vmap(f)) for f in (rate, jax.value_and_grad(rate, (0, 1))))
    ours, alone = (timed(lambda f=f: f(lengths, weights), 9) for f in (gradient, value))
    rows.append(["Their K, with its gradient in every size and weight", *ours, "K alone", alone[0]])

    ours = timed(lambda: study(fit, TRIALS).mean, 2)
    with processes() as pool:
        loop, _ = timed(lambda: list(pool.map(with_scipy, range(CORES))), 2)
    scaled = f"SciPy on every core (from {SCIPY_TRIALS:,})", loop * TRIALS / SCIPY_TRIALS
    rows.append([f"{TRIALS:,} surveys, simulated and refitted", *ours, *scaled])
    rows = [[*row, f"{figure(row[4] / row[1])}x"] for row in rows]
    print(table(["", "seconds", "compile (s)", "rival", "seconds", "rival's time over ours"], rows))
    print(f"\nA study of a million surveys peaks at {peak_megabytes(MILLION):,} MB.")


if __name__ == "__main__":
    main()
