"""Totals from ten minutes of each hour, against the whole record."""

import numpy as np

from ayujax import migration
from benchmarks._tools import table
from benchmarks.migration import _runs

SEASONS = 60
METHODS = "model", "systematic", "stratified"
SIMULATED = {"the model": _runs.from_the_model, "not the model": _runs.against_the_model}


def trial(source, schedule, seed):
    rng = np.random.default_rng([seed, 1])
    fish = source(rng)
    (season,) = migration.run(*_runs.thinned(fish, schedule, rng), minutes=10).seasons
    totals = [season.estimates[method] for method in METHODS]
    return [(t.total / fish.sum() - 1, t.lower <= fish.sum() <= t.upper) for t in totals]


def rows(name):
    credit = _runs.credit()
    source = {**SIMULATED, "Credit": lambda rng: credit}[name]
    for schedule in _runs.SCHEDULES:
        error, covered = np.transpose([trial(source, schedule, i) for i in range(SEASONS)])
        pairs = zip(np.sqrt(np.mean(error**2, axis=1)), covered.mean(axis=1), strict=True)
        yield [name, schedule, *(f"{rms:.1%}, {share:.0%}" for rms, share in pairs)]


def main():
    found = [row for name in ("Credit", *SIMULATED) for row in rows(name)]
    print(table(["season", "ten minutes an hour", *METHODS], found))


if __name__ == "__main__":
    main()
