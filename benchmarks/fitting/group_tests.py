"""How often `compare_groups` rejects sharing at the 5% level, when the groups do share."""

import numpy as np
from scipy import special

from ayujax import fitting, growth, spectrum
from benchmarks._tools import table

PAIRS = 500
AGES, DAYS = np.arange(1.0, 13), np.arange(10.0, 181, 12)


def lengths(fish, spreads, rng):
    age = np.concatenate([np.repeat(AGES, n // len(AGES)) for n in fish])
    size = 60 * -np.expm1(-0.3 * (age + 0.5)) + rng.normal(0, np.repeat(spreads, fish))
    by = np.repeat(np.arange(len(fish)), fish)
    return growth.compare(age, size, by=by, kind="length", models=["von-bertalanffy"])


def cohorts(fish, spreads, rng):
    day = np.concatenate([np.repeat(DAYS, n // len(DAYS)) for n in fish])
    shape = np.repeat(spreads, fish) ** -2.0
    mass = rng.gamma(shape, 56 / shape) * special.expit(0.05 * day - 3)
    by = np.repeat(np.arange(len(fish)), fish)
    return spectrum.compare(day, mass, by=by, curves=["logistic"], spectra=["gamma"])


CURVE, SEASON = ("Linf", "K", "t0"), ("asymptote", "f0", "r")
STUDIES = {
    "Lengths: 240 fish with sd 2, and 48 with sd 4": (lengths, [240, 48], [2, 4], CURVE),
    "240 with sd 4, and 48 with sd 2": (lengths, [240, 48], [4, 2], CURVE),
    "120 with sd 1, 48 with sd 2, and 24 with sd 4": (lengths, [120, 48, 24], [1, 2, 4], CURVE),
    "Cohorts: 450 fish with CV 0.2, and 90 with 0.4": (cohorts, [450, 90], [0.2, 0.4], SEASON),
}


def main():
    rows = []
    for name, (simulate, fish, spreads, names) in STUDIES.items():
        rng, p_values = np.random.default_rng(0), []
        for _ in range(PAIRS):
            tests = fitting.compare_groups(simulate(fish, spreads, rng), [names[:1], names])
            p_values.append([test.p_value for test in tests[1:]])
        assert np.isfinite(p_values).all()
        rows.append([name, *(f"{share:.1%}" for share in np.mean(np.less(p_values, 0.05), axis=0))])
    sets = f"{PAIRS} sets each (sampling error {np.sqrt(0.0475 / PAIRS):.1%})"
    print(table([sets, "one asymptote", "one curve"], rows))


if __name__ == "__main__":
    main()
