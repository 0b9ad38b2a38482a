"""Bias, coverage and false alarms of length-frequency fits, on fisheries simulated fish by fish."""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from ayujax import fitting, lengths
from benchmarks._tools import table
from tests.lengths.simulated import AYU, UNLIKE, Fishery

STUDIES = 60
USUAL = Fishery(dates=8, years=1.6)
CASES = {
    "Hauls: K 0.5, Z 0.9": USUAL,
    "Hauls: a season, C 0.7": replace(USUAL, C=0.7),
    "Hauls: K 0.15, Z 0.35": replace(USUAL, K=0.15, M=0.35),
    "Hauls: fished from 35 up": replace(USUAL, M=0.3, F=0.9, L50=35),
    "Survey: K 0.5, Z 1.4": UNLIKE,
    "Survey: K 0.2, Z 0.6": replace(UNLIKE, K=0.2, M=0.3, F=0.3),
    "Survey: the same, fish differ by 5%": replace(
        UNLIKE, K=0.2, M=0.3, F=0.3, Linf_cv=0.05, K_cv=0.05
    ),
    "Survey: few large fish, Z 2.2": replace(UNLIKE, F=1.5),
    "Hauls: one cohort, K 2.5": AYU,
    "Hauls: only three dates": replace(USUAL, dates=3, years=1),
}


def cells(fits, name, truth):
    if name not in fits[0].parameters:
        return "-", "-"
    errors = np.array([fit.parameters[name] for fit in fits]) / truth - 1
    limits = (fitting.intervals(fit, "wald").get(name, (np.nan,) * 2) for fit in fits)
    covered = sum(lower < truth < upper for lower, upper in limits)
    return f"{np.median(errors):+.0%}", f"{covered / len(fits):.0%}"


def main():
    rows = []
    for label, fishery in CASES.items():
        model = "seasonal" if fishery.C else "von-bertalanffy"
        model = "one-cohort" if fishery.classes == 1 else model
        width = round(fishery.Linf / 45)
        fits = [
            lengths.fit(*fishery.sample(seed), model=model, bin=width) for seed in range(STUDIES)
        ]
        truth = {"Linf": fishery.Linf, "K": fishery.K, "Z": fishery.M + fishery.F}
        found = (cell for item in truth.items() for cell in cells(fits, *item))
        rows.append([label, *found, f"{np.mean([bool(fit.warnings) for fit in fits]):.0%}"])
        print(*rows[-1], Counter(c.code for fit in fits for c in fit.concerns), file=sys.stderr)
    columns = (cell for name in truth for cell in (f"{name}: error", "covered"))
    print(table([f"{STUDIES} studies each", *columns, "warned"], rows))


if __name__ == "__main__":
    main()
