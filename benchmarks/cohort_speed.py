"""1,000 cohorts of 300 fish on 15 dates, each fitted from three starts with standard errors."""

import numpy as np
from scipy import optimize, special, stats

from benchmarks._tools import CORES, processes, race, timed

GROUPS, SCIPY_GROUPS, EACH = 1000, 40, 20
DAYS = np.arange(10.0, 181, 12)
TIME = np.repeat(DAYS, EACH)


def share(x, t):
    return special.expit(x[2] + np.exp(x[3]) * t)


def by_fish(x, mass):
    return -stats.gamma.logpdf(mass, np.exp(x[0]), scale=np.exp(x[1]) * share(x, TIME)).sum()


def by_date(x, sums):
    (total, logs), alpha, scale = sums, np.exp(x[0]), np.exp(x[1]) * share(x, DAYS)
    return np.sum(
        total / scale - (alpha - 1) * logs + EACH * (alpha * np.log(scale) + special.gammaln(alpha))
    )


def with_scipy(job):
    loss, cohorts = job
    found = []
    for mass in cohorts:
        daily = mass.reshape(len(DAYS), EACH)
        data = mass if loss is by_fish else (daily.sum(axis=1), np.log(daily).sum(axis=1))
        starts = ([1.6, np.log(daily[-1].mean() / 5), -2, np.log(r)] for r in (0.01, 0.03, 0.1))
        with np.errstate(all="ignore"):  # BFGS, whose inverse Hessian gives the standard errors
            found.append(np.nanmin([optimize.minimize(loss, x, (data,)).fun for x in starts]))
    return found


def main():
    from ayujax import spectrum

    rng = np.random.default_rng(0)
    mass = rng.gamma(8, 7, (GROUPS, len(TIME))) * special.expit(
        -3 + rng.uniform(0.03, 0.06, (GROUPS, 1)) * TIME
    )
    columns = np.tile(TIME, GROUPS), mass.ravel()
    group = np.repeat(np.arange(GROUPS), len(TIME))

    def batch():
        return spectrum.compare(*columns, by=group, curves=["logistic"], spectra=["gamma"])

    ours = timed(batch)
    losses = np.array([-fit.statistics["log_likelihood"] for fit in batch()[:SCIPY_GROUPS]])
    baselines = []
    with processes() as pool:
        for name, loss, target in (
            ("`gamma.logpdf` of each fish", by_fish, "20x"),
            ("sums by date", by_date, "20x"),
        ):
            jobs = [(loss, part) for part in np.array_split(mass[:SCIPY_GROUPS], CORES)]

            def run(jobs=jobs):
                return np.concatenate(list(pool.map(with_scipy, jobs)))

            assert (losses <= run() + 1e-6).all()
            seconds = timed(run, 2)[0] * GROUPS / SCIPY_GROUPS
            baselines.append((f"SciPy loop, {name} (from {SCIPY_GROUPS})", seconds, "", target))
    print(race("seconds", ("ayujax", *ours), baselines))


if __name__ == "__main__":
    main()
