"""The mean and variance of a million fish at 50 ages, with a Brownian environment."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import special

from ayujax import distributions, stochastic
from benchmarks._tools import figure, in_threads, peak_megabytes, table, timed

FISH, BLOCK, AGES = 1_000_000, 10_000, np.arange(1, 51) / 5
KNOWN = -np.expm1(-0.5 * np.append(0, AGES))
LAWS = {"lognormal": distributions.LogNormal(1000, 0.25), "gamma": distributions.Gamma(16, 64)}


def powers(weight):
    return jnp.stack([weight, weight * weight])


def chebyshev_rows():
    """ln E[W∞ | ξ] for the gamma law, tabulated as ayujax does."""
    nodes, (z, w) = np.polynomial.chebyshev.chebpts1(25), np.polynomial.hermite_e.hermegauss(24)
    xi = 7 * nodes[:, None, None] * KNOWN[1:, None] ** 0.5 + (1 - KNOWN[1:, None]) ** 0.5 * z
    means = 64 * special.gammainccinv(16, special.ndtr(-xi).clip(max=1 - 1e-16)) @ w / w.sum()
    return np.polynomial.chebyshev.chebfit(nodes, np.log(means), 24).T


def with_numpy(law):
    rows = chebyshev_rows() if law == "gamma" else None

    def block(seed):
        rng, xi, depth, sums = np.random.default_rng(seed), 0, 0, []
        for i, (before, known) in enumerate(itertools.pairwise(KNOWN)):
            z = rng.standard_normal((2, BLOCK))
            xi = xi + np.sqrt(known - before) * z[0]
            depth = depth + (0.4 + 0.005) * 0.2 - 0.1 * np.sqrt(0.2) * z[1]
            if rows is None:
                log_mean = np.log(1000) + 0.25 * xi + 0.25**2 * (1 - known) / 2
            else:
                log_mean = np.polynomial.chebyshev.chebval(xi / (7 * np.sqrt(known)), rows[i])
            weight = np.exp(log_mean) * np.maximum(-np.expm1(-depth), 0) ** 2.9
            sums.append((weight.sum(), weight @ weight))
        return sums

    return np.sum(in_threads(block, range(FISH // BLOCK)), axis=0) / FISH


def main():
    for name, law in LAWS.items():
        noise = stochastic.Brownian(0.1, negative="zero")
        model = stochastic.IndividualGrowth(law, alpha=0.4, p=2.9, reveal=0.5, environment=noise)

        def ours(model=model):
            return stochastic.expectation(model, powers, AGES, key=0, paths=FISH)

        seconds = timed(ours)
        np.testing.assert_allclose(ours()[5:], with_numpy(name)[5:], rtol=0.01)
        rival = timed(lambda name=name: with_numpy(name), 2)[0]
        rows = [
            ["ayujax", *seconds, ""],
            ["NumPy and SciPy", rival, "", f"{figure(rival / seconds[0])}x"],
        ]
        header = ["", f"seconds, {name} asymptote", "compile (s)", "ayujax is faster by"]
        print(table(header, rows) + "\n")
    code = (
        "s = ax.stochastic; m = s.IndividualGrowth(ax.distributions.LogNormal(1, 0.2), alpha=0.4)\n"
    )
    code += "s.expectation(m, abs, [t / 5 for t in range(50)], key=0, paths={})"
    print(
        table(
            ["fish", "peak MB"],
            [[f"{n:,}", peak_megabytes(code.format(n))] for n in (10**5, 10**7)],
        )
    )


if __name__ == "__main__":
    main()
