"""The bridge's σ by the filter's likelihood, and its rank against the diffusion with no pin."""

import numpy as np

from ayujax import migration, published
from benchmarks._tools import table

SEASONS, DAYS, DAYLIGHT = 8, 120, 868
CLOCK = published.model("nagara-2023").clock


def main():
    rows = []
    for sigma, fish in ((0.5775, 20), (0.5775, 1000), (0.2, 200)):
        bridge = migration.CIRBridge(a=0.0599, sigma=sigma, clock=CLOCK)
        found = []
        for seed in range(SEASONS):
            totals = np.full(DAYS, fish)
            days = migration.simulate_counts(
                bridge, totals, key=seed, daylight=DAYLIGHT, steps=20_000
            )
            fit = migration.compare(days, method="likelihood")[1]
            ahead = fit.statistics["unpinned_aicc"] - fit.statistics["aicc"]
            found.append((fit.parameters["sigma"], ahead > 0))
        estimates, wins = np.transpose(found)
        error = f"{np.median(estimates) / sigma - 1:+.0%}"
        rows.append([str(sigma), fish, error, f"{wins.sum():.0f} of {SEASONS}"])
    print(table(["true σ", "fish a day", "median error of σ", "bridge ranked above no pin"], rows))


if __name__ == "__main__":
    main()
