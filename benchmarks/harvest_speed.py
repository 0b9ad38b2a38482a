"""The extended HJB solver on the paper's grid of 12,000 steps by 100 levels."""

import equinox as eqx
import jax
import numba
import numpy as np

from ayujax import harvest, published
from benchmarks._tools import once, race, table, timed
from tests.harvest.literal import literal, mean_weight

COHORT = published.model("hii-2025")
FISHERY = harvest.Fishery(COHORT)


@numba.njit(fastmath=True)
def with_numba(eta, psi, weights):
    """The same reduction, with the same shortcuts for γ = 2, κ = 1 and a catch of one level."""
    p, dt, final = psi + 1, 0.01, weights[-1] * 4000
    V, g = np.zeros(101), (np.arange(101) / 100) ** p
    for i in range(11_999, -1, -1):
        for j in range(100, 0, -1):
            slope = eta * final / p * g[j] ** (1 / p - 1)
            gain, down = V[j - 1] - V[j] + 40 * weights[i], g[j - 1] - g[j]
            theta = min(max((gain + slope * down) / (4e-3 * (V[j] + slope * g[j])), 0.0), 1.0)
            risk = 1e-4 + 2e-3 * theta * theta
            V[j] += dt * (theta * gain - risk * V[j])
            g[j] += dt * (theta * down - risk * g[j])
    return V[100] + eta * final * g[100] ** (1 / p)


def value(fishery, eta=0.6, psi=1.5):
    return harvest.solve(fishery, eta=eta, psi=psi, times=1).opening.value


def milliseconds(function, repeats=15):
    seconds, compiling = timed(function, repeats)
    return 1000 * seconds, compiling


def main():
    weights = mean_weight(np.linspace(61, 181, 12_001))
    ours = milliseconds(lambda: value(FISHERY))
    baselines = [
        ("Literal NumPy, 128 weight nodes", 1000 * once(lambda: literal(0.6, 1.5)), "", "150x"),
        ("Numba, same reduction", *milliseconds(lambda: with_numba(0.6, 1.5, weights)), "3x"),
    ]
    np.testing.assert_allclose(with_numba(0.6, 1.5, weights), value(FISHERY), rtol=1e-8)
    print(race("ms", ("ayujax", *ours), baselines))

    def preferred(spectrum, eta, psi):
        return value(eqx.tree_at(lambda f: f.spectrum, FISHERY, spectrum), eta, psi)

    etas, psis = np.linspace(0, 1.2, 64), np.linspace(-0.5, 3, 64)
    gradient, everything = (
        jax.jit(jax.grad(preferred, (0, 1, 2))),
        jax.jit(jax.grad(value, (0, 1, 2))),
    )
    general = jax.jit(value)
    longer, wider = harvest.Fishery(COHORT, dt=0.001), harvest.Fishery(COHORT, stock=40_000)
    cases = {
        "A sweep of 64 settings, per solve": (
            lambda: value(FISHERY, etas, psis),
            64,
            "at most 0.5",
        ),
        "Gradient in preferences and growth": (lambda: gradient(COHORT, 0.6, 1.5), 1, "at most 8"),
        "A solve with every setting traced": (lambda: general(FISHERY, 0.6, 1.5), 1, ""),
        "Gradient in every setting": (
            lambda: everything(FISHERY, 0.6, 1.5),
            1,
            "at most 8 of the row above",
        ),
        "Ten times the steps": (lambda: value(longer), 1, "about 10"),
        "Ten times the levels": (lambda: value(wider), 1, "about 10 at most"),
    }
    rows = [
        [name, (ms := milliseconds(function, 5)[0] / solves), ms / ours[0], target]
        for name, (function, solves, target) in cases.items()
    ]
    print("\n" + table(["", "ms", "single solves", "target"], rows))


if __name__ == "__main__":
    main()
