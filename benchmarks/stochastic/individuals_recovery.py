"""Parameters and environments recovered from simulated tagged fish: 20 studies of 200 fish each."""

import numpy as np

from ayujax import stochastic
from benchmarks._tools import figure, table
from tests.stochastic.simulated import NOISE, truth, weighings

STUDIES = 20


def main():
    rows = []
    for name in NOISE:
        model, parameters = truth(name)
        studies = [stochastic.compare(*weighings(model, 200, seed)) for seed in range(STUDIES)]
        right = sum(min(fits, key=lambda f: f.statistics["aicc"]).name == name for fits in studies)
        own = [fit for fits in studies for fit in fits if fit.name == name]
        cells = (
            f"{key} {figure(np.median([f.parameters[key] for f in own]))} ({figure(value)})"
            for key, value in parameters.items()
        )
        rows.append([name, f"{right} of {STUDIES}", ", ".join(cells)])
    print(table(["true environment", "chosen by AICc", "median estimate (truth)"], rows))


if __name__ == "__main__":
    main()
