"""How often a fit of clean simulated data gets any warning, and how often each kind is given."""

import sys
from collections import Counter

import numpy as np

from ayujax import fitting, growth, spectrum, stochastic, tags
from ayujax.fitting._result._rivals import by_group
from benchmarks._tools import table
from tests.growth import sampling
from tests.tags.simulated import returns


def best_of(fits):
    return [fitting.preferred(rivals) for rivals in by_group(fits).values()]


def lengths_at_age(rng, sets, n, models=("von-bertalanffy",)):
    fish = sampling.stacked(sampling.at_random, sets, rng, n=n)
    return best_of(growth.compare(**fish, kind="length", models=models))


def masses_at_age(rng, sets, n):
    fish = sampling.stacked(sampling.at_random, sets, rng, n=n)
    fish["size"] = sampling.curve(fish["age"]) ** 3 * rng.lognormal(0, 0.2, sets * n)
    return growth.compare(**fish, models=["von-bertalanffy"])


def lengths_and_weights(rng, sets, n):
    length = rng.lognormal(3.4, 0.3, (sets, n))
    mass = 0.01 * length**3 * rng.lognormal(0, 0.1, length.shape)
    return list(map(growth.fit_length_weight, length, mass))


def tag_returns(rng, sets, n):
    seeds = rng.integers(2**32, size=sets)
    return [fitting.preferred(tags.compare(*returns(n, seed))) for seed in seeds]


def cohorts(rng, sets, n):
    day = np.tile(np.repeat(np.linspace(0, 180, 10), n // 10), sets)
    mass = rng.gamma(8, 10, len(day)) / (1 + 9 * np.exp(-0.04 * day))
    return best_of(spectrum.compare(day, mass, by=np.repeat(np.arange(sets), n)))


def individuals(rng, sets, n):
    """Each fish's asymptote is revealed at the rate 0.3, as the model has it."""
    age = np.arange(1.0, 9)
    variance = 0.2**2 * -np.expm1(-0.3 * age)
    steps = np.sqrt(np.diff(variance, prepend=0)) * rng.normal(size=(sets, n, len(age)))
    logs = steps.cumsum(axis=2) - variance / 2 + rng.normal(0, 0.02, steps.shape)
    mass = 900 * (1 - np.exp(-0.4 * (age + 0.3))) ** 3 * np.exp(logs)
    columns = np.repeat(np.arange(n), len(age)), np.tile(age, n)
    return [stochastic.fit(*columns, each.ravel()) for each in mass]


STUDIES = {
    "Length at age, 30 fish": (lengths_at_age, 1000, 30),
    "Length at age, 300 fish": (lengths_at_age, 1000, 300),
    "The same, the best of five curves": (lambda *a: lengths_at_age(*a, None), 400, 300),
    "Mass at age, 100 fish": (masses_at_age, 1000, 100),
    "Length and weight, 20 fish": (lengths_and_weights, 400, 20),
    "150 tag returns, the best of six models": (tag_returns, 100, 150),
    "A cohort of 300 fish, the best of nine models": (cohorts, 400, 300),
    "96 individuals, weighed 8 times": (individuals, 100, 96),
}


def main(chosen):
    rows = []
    for name, (study, sets, n) in STUDIES.items():
        if chosen and not any(word in name for word in chosen):
            continue
        fits = study(np.random.default_rng(0), sets, n)
        codes = Counter(code for fit in fits for code in {each.code for each in fit.concerns})
        warned = np.mean([bool(fit.warnings) for fit in fits])
        kinds = ", ".join(f"{code} {count / sets:.1%}" for code, count in codes.most_common(3))
        rows.append([name, f"{sets:,}", f"{warned:.1%}", kinds])
    print(table(["Clean data", "data sets", "any warning", "the commonest"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
