"""How often the default 95% intervals hold the truth, over simulated data sets."""

import numpy as np
from scipy import special

from ayujax import fitting, growth, migration, published, spectrum, stochastic
from benchmarks._tools import in_threads, table
from tests.stochastic.simulated import truth, weighings

AGE, DAY = np.repeat(np.arange(1.0, 13), 10), np.repeat(np.arange(10.0, 181, 12), 20)
LENGTH = 60 * -np.expm1(-0.3 * (AGE + 0.5))


def lengths(sets, rng):
    size = LENGTH + rng.normal(0, 3, (sets, len(AGE)))
    fits = growth.compare(
        np.tile(AGE, sets),
        size.ravel(),
        by=np.arange(sets).repeat(len(AGE)),
        kind="length",
        models=["von-bertalanffy"],
    )
    return fits, {"Linf": 60, "K": 0.3, "t0": -0.5}


def masses(sets, rng):
    size = 0.01 * LENGTH**3 * rng.lognormal(0, 0.2, (sets, len(AGE)))
    fits = growth.compare(
        np.tile(AGE, sets),
        size.ravel(),
        by=np.arange(sets).repeat(len(AGE)),
        models=["von-bertalanffy"],
    )
    return fits, {
        "q": 0.9,
        "m0": 0.01 * LENGTH[0] ** 3,
        "asymptote": 2160,
        "inflection_age": np.log(3) / 0.3 - 0.5,
    }


def cohorts(sets, rng):
    mass = rng.gamma(8, 7, (sets, len(DAY))) * special.expit(0.05 * DAY - 3)
    fits = spectrum.compare(
        np.tile(DAY, sets),
        mass.ravel(),
        by=np.arange(sets).repeat(len(DAY)),
        curves=["logistic"],
        spectra=["gamma"],
    )
    return fits, {"alpha": 8, "beta": 7, "f0": special.expit(-3), "r": 0.05, "asymptote": 56}


def individuals(sets, _):
    model, parameters = truth("brownian")
    return in_threads(
        lambda seed: stochastic.fit(*weighings(model, 96, seed), model="brownian"), range(sets)
    ), parameters


def bridges(sets, _):
    def season(seed):
        bridge = published.model("nagara-2023")
        return migration.fit(
            migration.simulate_counts(bridge, np.full(120, 200), key=seed, daylight=868), key=seed
        )

    return in_threads(season, range(sets)), {"a": 0.0599, "eps": 0.3837, "sigma": 0.5775}


STUDIES = {
    "Growth, 120 lengths (profile)": (lengths, 500),
    "Growth, 120 masses (profile)": (masses, 500),
    "Cohort, 300 fish (profile)": (cohorts, 500),
    "Individuals, 96 fish, Brownian (profile)": (individuals, 60),
    "Bridge, 120 days (bootstrap)": (bridges, 60),
}


def main():
    rows = []
    for name, (simulate, sets) in STUDIES.items():
        fits, truths = simulate(sets, np.random.default_rng(0))
        fitting.intervals(fits[0])
        found = in_threads(
            lambda fit: fitting.intervals(fit) if fit.status != "not-converged" else None, fits
        )
        held = {
            key: np.mean([bool(f) and f[key].lower <= value <= f[key].upper for f in found])
            for key, value in truths.items()
        }
        rows.append(
            [
                name,
                sets,
                f"{np.sqrt(0.0475 / sets):.1%}",
                ", ".join(f"{key} {share:.1%}" for key, share in held.items()),
            ]
        )
    print(table(["", "data sets", "sampling error", "coverage"], rows))


if __name__ == "__main__":
    main()
