"""How often 95% intervals from standard errors hold the truth, in fits with random effects."""

import numpy as np

from ayujax import fitting, growth
from ayujax.fitting._inference._self_test import self_test
from benchmarks._tools import table

RNG = np.random.default_rng(0)
TRUTH = {"Linf": 60, "K": 0.3, "t0": -0.5}


def lengths(age, sd, Linf=60, K=0.3):
    return Linf * -np.expm1(-K * (age + 0.5)) + RNG.normal(0, sd, len(age))


def row(name, shares, sets, failed):
    listed = ", ".join(f"{key} {share:.1%}" for key, share in shares.items())
    return [name, sets, failed, f"{np.sqrt(0.0475 / sets):.1%}", listed]


def mixed(name, group, age, sd, spreads, sets=1000):
    """Refit data that a pilot fit simulates, each time with new groups."""
    count = group.max() + 1
    own = {key: TRUTH[key] * RNG.lognormal(0, s, count)[group] for key, s in spreads.items()}
    plain = growth.fit(age, lengths(age, sd, **own), kind="length")
    found = self_test(fitting.mixed(plain, by=group, vary=list(spreads)), 0.95, sets, key=0)
    shares = {key: each.coverage for key, each in found.quantities.items() if key != "L0"}
    return row(name, shares, sets, found.failed)


def misread(sets=300):
    """The true ages are uniform, so the fit's gamma law of them is wrong."""
    truth, held = TRUTH | {"sigma": 2, "ageing_cv": 0.1}, []
    for _ in range(sets):
        age = RNG.uniform(0.5, 12, 90)
        reads = age[:, None] * RNG.normal(1, 0.1, (90, 2))
        fit = growth.fit(None, lengths(age, 2), reads=reads, kind="length")
        if fit.status != "not-converged":
            ends = fitting.intervals(fit, "wald")
            held.append(
                [ends[key].lower <= value <= ends[key].upper for key, value in truth.items()]
            )
    shares = dict(zip(truth, np.mean(held, axis=0), strict=True))
    return row("90 fish of uniform ages, read twice", shares, sets, sets - len(held))


def main():
    fish, ages = np.repeat(np.arange(40), 8), np.tile(np.arange(1.0, 9), 40)
    lakes, caught = np.repeat(np.arange(15), 20), np.tile(np.arange(1.0, 11), 30)
    rows = [
        mixed("40 fish, each at 8 ages", fish, ages, 1, {"Linf": 0.1, "K": 0.2}),
        mixed("15 lakes, each with 20 fish", lakes, caught, 3, {"Linf": 0.1}),
        misread(),
    ]
    print(table(["", "data sets", "failed", "sampling error", "coverage"], rows))


if __name__ == "__main__":
    main()
