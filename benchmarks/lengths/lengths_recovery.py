"""Bias and coverage of length-frequency fits, on fisheries simulated fish by fish."""

import dataclasses
import sys

import numpy as np

from ayujax import fitting, lengths
from benchmarks._tools import table
from tests.lengths.simulated import AYU, Fishery

STUDIES = 100
USUAL = Fishery(dates=8, years=1.6)
CASES = {
    "K 0.5, Z 0.9, 8 dates": (USUAL, "von-bertalanffy"),
    "A season, C 0.7": (dataclasses.replace(USUAL, C=0.7), "seasonal"),
    "Slow: K 0.15, Z 0.35": (dataclasses.replace(USUAL, K=0.15, M=0.35), "von-bertalanffy"),
    "Three dates": (dataclasses.replace(USUAL, dates=3, years=1), "von-bertalanffy"),
    "Fished from 35 up": (dataclasses.replace(USUAL, M=0.3, F=0.9, L50=35), "von-bertalanffy"),
    "One cohort, K 2.5": (AYU, "one-cohort"),
}


def cells(fits, name, truth):
    if name not in fits[0].parameters:
        return "-", "-"
    errors = np.array([fit.parameters[name] for fit in fits]) / truth - 1
    limits = (fitting.intervals(fit, "wald").get(name, (np.nan,) * 2) for fit in fits)
    covered = sum(lower < truth < upper for lower, upper in limits)
    return f"{np.median(errors):+.0%} ({np.median(np.abs(errors)):.0%})", covered


def main():
    rows = []
    for label, (fishery, model) in CASES.items():
        width = round(fishery.Linf / 45)
        fits = [
            lengths.fit(*fishery.sample(seed), model=model, bin=width) for seed in range(STUDIES)
        ]
        truth = {"Linf": fishery.Linf, "K": fishery.K, "Z": fishery.M + fishery.F}
        found = (cell for item in truth.items() for cell in cells(fits, *item))
        rows.append([label, *found, sum(fit.status != "ok" for fit in fits)])
        print(*rows[-1], file=sys.stderr)
    header = [
        f"{STUDIES} studies each",
        "Linf",
        "covered",
        "K",
        "covered",
        "Z",
        "covered",
        "flagged",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
