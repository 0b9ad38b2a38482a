"""Simulation-based calibration: a truth drawn from the prior ranks uniformly in its posterior."""

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

from ayujax import fitting, growth, spectrum
from benchmarks._tools import in_threads, table

ROUNDS = 300
AGE, DAY = np.repeat(np.arange(1.0, 13), 5), np.repeat(np.arange(10.0, 181, 12), 10)


def lengths(rng, Linf, K, t0, sigma):
    size = Linf * -np.expm1(-K * (AGE - t0)) * rng.lognormal(0, sigma, len(AGE))
    return growth.fit(AGE, size, kind="length", error="lognormal")


def cohort(rng, asymptote, asymptote_cv, f0, r):
    shape = asymptote_cv**-2
    return spectrum.fit(
        DAY,
        rng.gamma(shape, asymptote / shape, len(DAY)) * special.expit(special.logit(f0) + r * DAY),
    )


# The method needs priors that do not depend on the data, which the defaults do through their scale.
STUDIES = {
    "growth": (
        lengths,
        {
            "Linf": dist.LogNormal(4, 0.3),
            "K": dist.LogNormal(-1.2, 0.3),
            "t0": dist.Normal(-0.7, 0.3),
            "sigma": dist.LogNormal(-2.5, 0.3),
        },
    ),
    "cohort": (
        cohort,
        {
            "asymptote": dist.LogNormal(4, 0.5),
            "asymptote_cv": dist.LogNormal(-1.1, 0.3),
            "f0": dist.Beta(3, 30),
            "r": dist.LogNormal(-3.1, 0.3),
        },
    ),
}


def main():
    rows = []
    for name, (simulate, priors) in STUDIES.items():
        keys = jax.random.split(jax.random.key(0), len(priors))
        truths = {
            key: np.asarray(p.sample(k, (ROUNDS,)))
            for (key, p), k in zip(priors.items(), keys, strict=True)
        }

        def ranks(i, simulate=simulate, priors=priors, truths=truths):
            fit = simulate(np.random.default_rng(i), **{key: v[i] for key, v in truths.items()})
            found = fitting.posterior(
                fit, priors=priors, chains=1, draws=990, warmup=500, key=i, progress=False
            )
            return [(found.values[key][::10] < v[i]).sum() for key, v in truths.items()]

        ranks(0)
        columns = np.array(in_threads(ranks, range(ROUNDS))).T
        tests = (
            stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue for column in columns
        )
        rows.append(
            [
                name,
                ROUNDS,
                ", ".join(f"{key} {p:.2f}" for key, p in zip(priors, tests, strict=True)),
            ]
        )
    print(table(["", "data sets", "p-value of uniform ranks (χ², 10 bins)"], rows))


if __name__ == "__main__":
    main()
