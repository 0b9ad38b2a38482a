"""How often 95% intervals hold the truth, in data that a pilot fit simulates.

Intervals from standard errors are judged by the self-test. The default intervals need a whole fit
of each data set, and so are judged on fewer.
"""

import dataclasses

import jax
import numpy as np
from scipy import special

from ayujax import fitting, growth, migration, published, spectrum, stochastic, tags
from ayujax.fitting._inference._self_test import self_test
from benchmarks._tools import in_threads, table
from tests.stochastic.simulated import truth, weighings
from tests.tags.simulated import returns

RNG = np.random.default_rng(0)
AGE, DAY = np.repeat(np.arange(1.0, 13), 10), np.repeat(np.arange(10.0, 181, 12), 20)
LENGTH = 60 * -np.expm1(-0.3 * (AGE + 0.5))
TAGS = dict(zip(("released", "recaptured", "liberty"), returns(150, 0, 2), strict=True))
FISH = dict(zip(("fish", "age", "mass"), weighings(truth("brownian")[0], 96, 0), strict=True))
BRIDGE = published.model("nagara-2023")
DAYS = migration.simulate_counts(BRIDGE, np.full(120, 200), key=0, daylight=868)

# The fit, its pilot data, and the numbers of trials for each kind of interval.
STUDIES = {
    "Growth, 120 lengths": (
        growth.fit,
        {"age": AGE, "size": LENGTH + RNG.normal(0, 3, len(AGE)), "kind": "length"},
        10_000,
        500,
    ),
    "Growth, 120 masses": (
        growth.fit,
        {"age": AGE, "size": 0.01 * LENGTH**3 * RNG.lognormal(0, 0.2, len(AGE))},
        10_000,
        500,
    ),
    "Tags, 150 fish, Fabens": (tags.fit, {**TAGS, "model": "fabens"}, 10_000, 500),
    "Cohort, 300 fish": (
        spectrum.fit,
        {"time": DAY, "mass": RNG.gamma(8, 7, len(DAY)) * special.expit(0.05 * DAY - 3)},
        10_000,
        500,
    ),
    "Individuals, 96 fish, Brownian": (stochastic.fit, {**FISH, "model": "brownian"}, 200, 60),
}


def fit_bridge(counts):
    return migration.fit(dataclasses.replace(DAYS, counts=counts))


STUDIES["Bridge, 120 days (bootstrap)"] = fit_bridge, {"counts": DAYS.counts}, 200, 60


def row(name):
    fit_of, given, trials, sets = STUDIES[name]
    pilot = fit_of(**given)
    found = self_test(pilot, 0.95, trials, key=0).quantities

    def held(seed):
        fit = fit_of(**given | jax.device_get(pilot.simulate(seed)))
        ends = {} if fit.status == "not-converged" else fitting.intervals(fit)
        return [
            key in ends and ends[key].lower <= found[key].truth <= ends[key].upper for key in found
        ]

    def cell(shares, count):
        listed = ", ".join(f"{key} {share:.1%}" for key, share in zip(found, shares, strict=True))
        return f"{listed} (± {np.sqrt(0.0475 / count):.1%})"

    by_default = np.mean(in_threads(held, range(sets)), axis=0)
    return [name, cell([each.coverage for each in found.values()], trials), cell(by_default, sets)]


def main():
    print(table(["", "from standard errors", "by default (the profile)"], map(row, STUDIES)))


if __name__ == "__main__":
    main()
