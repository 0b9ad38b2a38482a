"""Tables 5 to 9, A2 and A3 of the CIR bridge paper, at its sizes. Its values are in brackets."""

import resource

import numpy as np

from ayujax import migration, published
from benchmarks._tools import table

STEPS, PATHS = (100, 1000, 10_000), (10_000, 100_000, 1_000_000)
ERRORS = {  # by steps, then by paths, times 1e-4
    "5: largest error of the mean": (9.347, 5.816, 5.894, 5.997, 2.776, 0.810, 9.043, 1.880, 0.662),
    "6: largest error of the std": (72.06, 45.87, 48.11, 27.31, 28.08, 19.35, 48.24, 22.68, 11.55),
    "7: mean at sunset": (5.698, 5.816, 5.894, 0.412, 0.716, 0.810, 0.0798, 0.0838, 0.0927),
    "A2: average error of the mean": (
        3.646,
        1.329,
        0.419,
        1.618,
        0.845,
        0.151,
        2.273,
        0.475,
        0.205,
    ),
    "A3: average error of the std": (16.76, 6.126, 8.204, 6.380, 2.601, 0.853, 13.27, 1.761, 1.041),
}
BURSTS = {  # mean, std (for counts the variance), skewness, excess kurtosis, minimum, maximum
    ("2023", 0.01, 0.02): (
        (1.419, 1.564, 0.937, 0.911, 0, 9),
        (0.0923, 0.1114, 2.974, 10.81, 0.0201, 0.9715),
    ),
    ("2024", 0.01, 0.02): (
        (1.377, 1.487, 0.926, 0.867, 0, 9),
        (0.0867, 0.1021, 3.056, 11.80, 0.0201, 0.9771),
    ),
    ("2024", 0.01, 0.04): (
        (0.799, 0.770, 1.061, 1.037, 0, 6),
        (0.1290, 0.1169, 2.466, 7.403, 0.04, 0.9771),
    ),
    ("2024", 0.02, 0.02): (
        (1.011, 1.341, 1.320, 1.975, 0, 9),
        (0.0862, 0.0997, 3.026, 11.67, 0.0201, 0.9756),
    ),
}


def main():
    bridge, rows = published.model("nagara-2023"), []
    for i, (steps, paths) in enumerate((s, p) for s in STEPS for p in PATHS):
        run = migration.simulate(bridge, key=0, paths=paths, steps=steps, progress=False)
        mean, std = abs(run.mean - bridge.mean(run.times)), abs(run.std - bridge.std(run.times))
        ours = mean.max(), std.max(), run.mean[-1], np.mean(mean), np.mean(std)
        cells = (
            f"{1e4 * x:.3g} ({paper[i]:.3g})"
            for x, paper in zip(ours, ERRORS.values(), strict=True)
        )
        rows.append([f"{steps:,}", f"{paths:,}", *cells])
    print("Errors times 10,000:\n\n" + table(["steps", "paths", *ERRORS], rows))

    counts, durations = [], []
    for (year, height, duration), paper in BURSTS.items():
        rule, bridge = migration.Bursts(height, duration), published.model(f"nagara-{year}")
        run = migration.simulate(
            bridge, key=0, paths=100_000, steps=10_000, bursts=rule, progress=False
        )
        for rows, tally, values in zip((counts, durations), run.bursts, paper, strict=True):
            ours = {**tally.statistics(), "std": tally.std ** (2 if rows is counts else 1)}
            cells = (f"{x:.4g} ({y:g})" for x, y in zip(ours.values(), values, strict=True))
            rows.append([f"{year}, {height}, {duration}", *cells])
    for title, spread, rows in (
        ("8: bursts a day", "variance", counts),
        ("9: duration", "std", durations),
    ):
        header = [
            "year, height, duration",
            "mean",
            spread,
            "skewness",
            "excess kurtosis",
            "min",
            "max",
        ]
        print(f"\nTable {title}\n\n{table(header, rows)}")
    print(
        "\nPeak memory of the whole run: "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB."
    )


if __name__ == "__main__":
    main()
