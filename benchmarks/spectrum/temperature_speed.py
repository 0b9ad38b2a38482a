"""One cohort of 300 fish on 15 dates, fitted by the calendar and on 180 days of 15-minute readings.

The baseline is SciPy's least squares on the same thermal clock, with no errors or checks.
"""

import numpy as np
from scipy import optimize

from ayujax import growth, spectrum
from benchmarks._tools import figure, table, timed
from tests.samples import cohorts

MODEL = {"curve": "von-bertalanffy", "spectrum": "lognormal"}


def main():
    times, celsius = cohorts.logger("river", days=180)
    day = cohorts.DAYS.repeat(20)
    mass = cohorts.warm_median(cohorts.thermal_days(day, times, celsius))
    mass *= np.random.default_rng(0).lognormal(0, 0.2, len(day))
    middles = (celsius[1:] + celsius[:-1]) / 2

    def misses(x):
        steps = np.diff(times) * np.exp(x[3] * (middles - 15) / 10)
        thermal = np.interp(day, times[1:], steps.cumsum())
        return np.log(cohorts.warm_median(thermal, *np.exp(x[:3])) / mass)

    def by_scipy():
        return np.exp(optimize.least_squares(misses, np.log([50, 0.05, 0.05, 2]), ftol=1e-12).x[3])

    def forced(response):
        return spectrum.fit(day, mass, water=(times, celsius), response=response, **MODEL)

    calls = {
        "`spectrum.fit` by the calendar": lambda: spectrum.fit(day, mass, **MODEL).n,
        "With `water=` and a Q10": lambda: forced(growth.Q10(2.0)).n,
        "With `water=` and degree-days": lambda: forced("degree-days").n,
        "A Q10 by `scipy.optimize.least_squares`": by_scipy,
    }
    results = {name: timed(call, 20) for name, call in calls.items()}
    np.testing.assert_allclose(forced("q10").parameters["Q10"], by_scipy(), rtol=1e-3)
    plain = next(iter(results.values()))[0]
    rows = [
        [name, 1e3 * t, t + first, f"{figure(t / plain)}x"] for name, (t, first) in results.items()
    ]
    print(table(["", "milliseconds", "whole first wait (s)", "over the calendar's"], rows))


if __name__ == "__main__":
    main()
