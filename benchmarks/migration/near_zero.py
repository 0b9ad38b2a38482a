"""The law of iVi's paths near 0, beside the exact gamma law of a CIR process that starts there."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

from ayujax import migration
from benchmarks._tools import table

LEVELS = np.array([1e-6, 1e-4, 1e-2, 1.0])
A, R, SIGMA = 1.0, 1.0, 4.0


def main():
    process = migration.CIRProcess(a=A, r=R, sigma=SIGMA)
    exact = stats.gamma(2 * A / SIGMA**2, scale=SIGMA**2 * -np.expm1(-R) / (2 * R))

    def at_the_end(path):
        end = path.values[-1]
        return end < LEVELS, jnp.array([end, path.integral()])

    def row(name, shares, means):
        return [name, *(f"{share:.1%}" for share in shares), *(f"{mean:.2f}" for mean in means)]

    rows = [row("exact", exact.cdf(LEVELS), [exact.mean(), (A - exact.mean()) / R])]
    for steps, paths in ((100, 10**6), (1000, 4 * 10**5), (10_000, 10**5)):
        found = migration.estimate(process, at_the_end, key=0, paths=paths, steps=steps)
        rows.append(row(f"{steps:,} steps", *found.mean))
    print(table(["", *(f"X < {level:g}" for level in LEVELS), "mean of X", "mean of ∫X"], rows))


if __name__ == "__main__":
    main()
