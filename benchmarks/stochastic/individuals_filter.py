"""The filter's error in the log-likelihood of 200 fish, against a particle filter."""

import jax
import numpy as np

from ayujax.stochastic._describe._accuracy import by_particles
from ayujax.stochastic._likelihood._weighings import sample_of
from benchmarks._tools import table
from tests.stochastic.simulated import truth, weighings

REPEATS = 8


def main():
    rows = []
    rng = np.random.default_rng(0)
    for name in ("brownian", "gamma-process", "compound-poisson"):
        model = truth(name)[0]
        sample = sample_of(*weighings(model, 200, 0))
        filtered = jax.jit(sample.likelihood.log_density)(model, {}, sample.rows).sum()
        runs = np.array([by_particles(model, sample.rows, 3000, rng) for _ in range(REPEATS)])
        exact = np.sum(np.logaddexp.reduce(runs) - np.log(REPEATS))
        error = np.sqrt(runs.var(axis=0, ddof=1).sum() / REPEATS)
        rows.append([name, f"{filtered - exact:+.1f} ± {error:.1f}"])
    print(table(["environment", "filter less particles"], rows))


if __name__ == "__main__":
    main()
