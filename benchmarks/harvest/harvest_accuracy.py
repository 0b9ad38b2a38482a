"""The error that the default grid leaves when κ < 1, on fisheries of the paper's size.

Where 1 − κ is a half or a quarter and the catch is whole, the reachable stocks are few enough to
list. For any κ, the comparison is with eight times the levels.
"""

import numpy as np

from ayujax import harvest, published
from benchmarks._tools import table
from tests.harvest.exact import exact, power

COHORT, CASES, STEPS = published.model("hii-2025"), 12, 1200


def opening(settings, eta, psi, levels=None):
    fishery = harvest.Fishery(COHORT, **settings, dt=120 / STEPS, levels=levels)
    return np.array(harvest.solve(fishery, eta=eta, psi=psi, times=1).opening)


def errors(rng, psi, listed):
    """In the value and in G, as shares; and in the effort."""
    catch = int(rng.integers(20, 60))
    settings = {"catch": catch, "stock": int(catch * rng.uniform(93, 100))}
    settings["kappa"] = rng.choice([0.5, 0.75]) if listed else rng.uniform(0.05, 0.99)
    eta = rng.uniform(0.2, 0.9)
    if listed:
        right = exact(settings, eta, power(psi), steps=STEPS, depth=4).opening
    else:
        right = opening(settings, eta, psi, levels=12_800)
    return np.abs(opening(settings, eta, psi) - right)[:3] / [*right[:2], 1]


def main():
    rng, rows = np.random.default_rng(0), []
    for psi in (-0.75, -0.25, 0, 1.5):
        value, biomass, effort = np.array([errors(rng, psi, i < 4) for i in range(CASES)]).T
        shares = value.max(), np.median(biomass), biomass.max()
        rows.append([f"{psi:g}", *(f"{100 * x:.2g}%" for x in shares), f"{effort.max():.1g}"])
    print(table(["ψ", "Φ, worst", "G, median", "G, worst", "effort, worst"], rows))


if __name__ == "__main__":
    main()
