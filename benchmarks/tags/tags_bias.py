"""Bias and coverage of each model of tag returns, on 150 fish simulated one by one."""

import numpy as np

from ayujax import fitting, tags
from benchmarks._tools import table
from tests.tags.simulated import returns

STUDIES = 200
TRUTH = {"Linf": 100, "K": 0.4}


def cells(fits, name, truth):
    values = [{**fit.parameters, **fit.derived}[name] for fit in fits]
    limits = (fitting.intervals(fit, "wald")[name] for fit in fits)
    covered = np.mean([lower < truth < upper for lower, upper in limits])
    return f"{np.median(values) / truth - 1:+.1%}", f"{covered:.0%}"


def main():
    rows = []
    for spread in (2, 8):
        studies = [tags.compare(*returns(150, seed, spread), terms=()) for seed in range(STUDIES)]
        best = [fitting.preferred(fits) for fits in studies]
        by_model = {fits[0].name: fits for fits in zip(*studies, strict=True)}
        for name, fits in (by_model | {"the preferred one": best}).items():
            found = (cell for item in TRUTH.items() for cell in cells(fits, *item))
            rows.append([f"{spread}%", name, *found])
    print(
        table(["asymptotes differ by", "model", "Linf bias", "covered", "K bias", "covered"], rows)
    )


if __name__ == "__main__":
    main()
