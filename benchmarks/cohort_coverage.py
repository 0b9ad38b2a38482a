"""How often a cohort's 95% intervals hold the truth, when the fish of one day are alike."""

import numpy as np

from ayujax import fitting, spectrum
from benchmarks._tools import table
from tests.samples.cohorts import DAYS, TRUTH, weighings

SETS, PROFILED = 1000, 100
UNEVEN = np.array([3, 5, 200, 8, 20, 60, 2, 10, 150, 5, 30, 7, 90, 4, 12])
CASES = [
    *(("15 dates of 20 fish", effect, 20, DAYS, False) for effect in (0, 0.05, 0.1, 0.2)),
    *(("7 dates of 40", effect, 40, np.linspace(10, 180, 7), False) for effect in (0, 0.1)),
    *(("15 dates of 2 to 200", effect, UNEVEN, DAYS, False) for effect in (0, 0.1)),
    *(("15 of 20, `--day-effect`", effect, 20, DAYS, True) for effect in (0, 0.05, 0.2)),
]


def covered(limits, truth):
    return f"{np.mean([lower < truth < upper for lower, upper in limits]):.1%}"


def row(rng, design, effect, each, days, explicit):
    day, mass = np.hstack([weighings(rng, effect, each, days) for _ in range(SETS)])
    label = np.arange(SETS).repeat(len(day) // SETS)
    fits = spectrum.compare(
        day, mass, by=label, curves=["logistic"], spectra=["gamma"], day_effect=explicit
    )
    limits = [fitting.intervals(fit, "wald") for fit in fits]
    truth = {**TRUTH, "cv": np.sqrt(9 / 8 * (1 + effect**2 * (not explicit)) - 1)}
    shares = [covered([each[name] for each in limits], value) for name, value in truth.items()]
    ideal = 2 * 1.96 * np.std([fit.parameters["r"] for fit in fits])
    width = np.median([np.ptp(each["r"]) for each in limits]) / ideal
    return [design, f"{effect:.0%}", *shares, f"{width:.2f}"]


def other_methods(rng, effect):
    fits = [spectrum.fit(*weighings(rng, effect)) for _ in range(PROFILED)]
    profile = [fitting.intervals(fit)["r"] for fit in fits]
    resampled = [fitting.bootstrap(fit, draws=400).intervals()["r"] for fit in fits]
    return f"{covered(profile, TRUTH['r'])} and {covered(resampled, TRUTH['r'])}"


def main():
    rng = np.random.default_rng(0)
    header = ["samples", "day effect", *TRUTH, "cv", "width for r"]
    print(table(header, [row(rng, *case) for case in CASES]))
    print(
        f"\nIn {PROFILED} sets of 15 dates with an effect of 20%, the profile and the bootstrap "
        f"cover r in {other_methods(rng, 0.2)}."
    )


if __name__ == "__main__":
    main()
