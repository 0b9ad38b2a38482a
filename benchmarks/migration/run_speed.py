"""The processor time of `migration.run` on a season, by its number of counts."""

import time

import numpy as np
import pandas as pd

from ayujax import migration
from benchmarks._tools import table
from benchmarks.migration import _runs, run_gaps


def seconds(records, **options):
    """The processor time of each call, after a first that compiles."""
    found = []
    for times, fish in [records[0], *records]:
        started = time.process_time()
        migration.run(times, fish, **options)
        found.append(time.process_time() - started)
    return found[1:]


def rows():
    real = [s for year in (1970, 1971) for s in run_gaps.real_seasons("smolts", year)]
    masked = [run_gaps.with_gap(s, run_gaps.passed(s, 0.5), 5).dropna() for s in real]
    each = seconds([(season.index, season) for season in masked[:15]])
    yield "A season of daily counts, with five days missing", len(masked[0]), np.median(each)
    together = pd.concat(masked)
    name = "Fifty such seasons in one call, which share their timing"
    yield name, len(together), *seconds([(together.index, together)])
    fish = _runs.from_the_model(np.random.default_rng(0))
    for minutes, every in ((10, 60), (10, 10)):
        counts = fish.reshape(-1, every)[:, :minutes].sum(axis=1)
        times = _runs.FIRST + np.arange(len(counts)) * np.timedelta64(every, "m")
        each = seconds([(times, counts)] * 3, minutes=minutes)
        yield f"70 days, counted for {minutes} minutes in {every}", len(counts), np.median(each)


def main():
    found = [[name, f"{counts:,}", f"{taken:.2g}"] for name, counts, taken in rows()]
    print(table(["record", "counts", "CPU seconds"], found))


if __name__ == "__main__":
    main()
