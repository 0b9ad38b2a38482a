"""Totals from ten minutes of each hour, against the whole record."""

import numpy as np

from ayujax import migration
from benchmarks import _runs
from benchmarks._tools import table

SEASONS = 100
METHODS = "model", "systematic", "stratified"


def trial(source, schedule, seed):
    rng = np.random.default_rng([seed, 1])
    fish = source(rng)
    (season,) = migration.run(*_runs.thinned(fish, schedule, rng), minutes=10).seasons
    totals = [season.estimates[method] for method in METHODS]
    return [(t.total / fish.sum() - 1, t.lower <= fish.sum() <= t.upper) for t in totals]


def main():
    credit = _runs.credit()
    sources = {
        "Credit": lambda rng: credit,
        "the model": _runs.from_the_model,
        "not the model": _runs.against_the_model,
    }
    rows = []
    for name, source in sources.items():
        for schedule in _runs.SCHEDULES:
            error, covered = np.transpose([trial(source, schedule, i) for i in range(SEASONS)])
            pairs = zip(np.sqrt(np.mean(error**2, axis=1)), covered.mean(axis=1), strict=True)
            rows.append([name, schedule, *(f"{rms:.1%}, {share:.0%}" for rms, share in pairs)])
    print(table(["season", "ten minutes an hour", *METHODS], rows))


if __name__ == "__main__":
    main()
