"""Estimates from simulated seasons of the 2023 Nagara bridge, by both methods."""

import numpy as np

from ayujax import migration, published
from benchmarks._tools import in_threads, table

SEASONS, DAYS = 60, 120
DAYLIGHT = 868  # minutes: the day on which this bridge's mean adds up to the day's total
BRIDGE = published.model("nagara-2023")


def estimates(job):
    fish, seed = job
    totals = np.full(DAYS, fish)
    days = migration.simulate_counts(
        BRIDGE, totals, key=1000 * fish + seed, daylight=DAYLIGHT, steps=4000
    )
    return [migration.fit(days, method=method, key=seed) for method in ("simulated", "moments")]


def main():
    rows = []
    for fish in (20, 1000):
        seasons = in_threads(estimates, [(fish, seed) for seed in range(SEASONS)])
        for fits in zip(*seasons, strict=True):
            low, sigma, high = np.quantile([f.parameters["sigma"] for f in fits], [0.05, 0.5, 0.95])
            failed = sum(fit.status == "not-converged" for fit in fits)
            spread, error = f"{low:.2f} to {high:.2f}", f"{sigma / BRIDGE.sigma - 1:+.1%}"
            rows.append([fish, fits[0].settings["method"], float(sigma), error, spread, failed])
    print(table(["fish a day", "method", "median σ", "error", "5% to 95%", "not converged"], rows))


if __name__ == "__main__":
    main()
