"""The processor time of `migration.run` on a season, by its number of counts."""

import time

import numpy as np

from ayujax import migration
from benchmarks._tools import table
from benchmarks.migration import _runs


def seconds(times, fish, minutes):
    started = time.process_time()
    migration.run(times, fish, minutes=minutes)
    return time.process_time() - started


def main():
    fish = _runs.from_the_model(np.random.default_rng(0))
    rows = []
    for minutes, every in ((10, 60), (10, 10), (2, 2)):
        counts = fish.reshape(-1, every)[:, :minutes].sum(axis=1)
        times = _runs.FIRST + np.arange(len(counts)) * np.timedelta64(every, "m")
        first, *rest = (seconds(times, counts, minutes) for _ in range(3))
        each = 1e6 * min(rest) / len(counts)
        rows.append(
            [f"{minutes} of every {every}", f"{len(counts):,}", min(rest), each, first - min(rest)]
        )
    print(
        table(
            ["minutes counted", "counts", "CPU seconds", "µs a count", "first call's extra (s)"],
            rows,
        )
    )


if __name__ == "__main__":
    main()
