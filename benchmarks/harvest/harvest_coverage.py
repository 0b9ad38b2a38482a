"""From counts and weights to a policy: how often its 95% intervals hold the true equilibrium.

None of the three sources follows the model that is fitted to it exactly: the run comes in
lognormal pulses, the day's effect is left out of the cohort's likelihood, and the survival is
estimated from tagged fish.
"""

import warnings

import numpy as np
from scipy import special

from ayujax import harvest, migration, spectrum
from ayujax.distributions import Gamma
from benchmarks._tools import table
from tests.samples.cohorts import weighings

SEASONS = 200
SURVIVAL, TAGGED = 0.5, 400
COHORT = spectrum.SizeSpectrum(Gamma(8, 7), spectrum.LogisticShare(special.expit(-3), 0.05))
SEASON = {"start": 85.0, "end": 178.0, "dt": 0.1}
PREFERENCES = {"eta": 0.6, "psi": 1.5}
HOURS = np.arange(30 * 24)


def counts(rng):
    """The fish of the first ten minutes of each hour, and the true size of the run."""
    season = np.exp(-(((HOURS / 24 - 15) / 6) ** 2) / 2)
    daily = np.exp(1.5 * np.cos(2 * np.pi * (HOURS - 13) / 24))
    pulses = rng.lognormal(0, 0.4, 30).repeat(24) * rng.lognormal(0, 0.5, len(HOURS))
    rate = (season * daily * pulses)[:, None] * rng.gamma(4, 1 / 4, (len(HOURS), 6))
    fish = rng.poisson(9000 * rate / rate.sum())
    return fish[:, 0], fish.sum()


def one_season(rng, method):
    seen, total = counts(rng)
    run = migration.run(np.datetime64("2025-04-15T00") + HOURS, seen, minutes=10, method=method)
    survival = rng.binomial(TAGGED, SURVIVAL) / TAGGED
    error = np.sqrt(survival * (1 - survival) / TAGGED)
    stock = harvest.Stock.from_run(run, survival=survival, survival_error=error)
    fishery = harvest.Fishery(spectrum.fit(*weighings(rng, 0.1)), stock=stock, **SEASON)
    advice = harvest.advise(fishery, **PREFERENCES, brief=True, key=int(rng.integers(2**31)))
    true = harvest.Fishery(COHORT, stock=total * SURVIVAL, **SEASON)
    truth = harvest.solve(true, **PREFERENCES, times=1).opening
    return [(*advice.intervals[name], value) for name, value in truth._asdict().items()]


def row(method):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = [one_season(np.random.default_rng(seed), method) for seed in range(SEASONS)]
    lower, upper, truth = np.transpose(found)
    shares = ((lower <= truth) & (truth <= upper)).mean(axis=1)
    return [method, truth.shape[1], *(f"{share:.1%}" for share in shares)]


def main():
    header = ["run estimated by", "seasons", "value", "surviving biomass", "first effort", "catch"]
    print(table(header, map(row, ["model", "stratified"])))


if __name__ == "__main__":
    main()
