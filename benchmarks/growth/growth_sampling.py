"""Bias and coverage of the plain growth fit and of the right one, in each way of sampling."""

import numpy as np

from ayujax import fitting, growth
from benchmarks._tools import table
from tests.growth import sampling

SETS = 300
WAYS = {
    "At random, one spread": (sampling.at_random, None),
    "CV of 10%": (sampling.proportional, {"spread": "cv"}),
    "Spread linear in size": (sampling.linear, {"spread": "linear"}),
    "Student errors, 3 degrees of freedom": (sampling.heavy_tailed, {"error": "student"}),
    "No fish under 33 cm": (sampling.limited, {"smallest": 33}),
    "Gear with L50 35 and L95 42 cm": (sampling.selected, {"selection": (35, 42)}),
    "Ten aged from each 2 cm, CV of 10%": (sampling.stratified, {"stratified": 2, "spread": "cv"}),
    "2,000 fish as tallies": (sampling.tallied, {}),
}


def judged(columns, **options):
    fits = growth.compare(**columns, kind="length", models=["von-bertalanffy"], **options)
    found = [None if f.status == "not-converged" else fitting.intervals(f, "wald") for f in fits]
    cells = []
    for name in ("Linf", "K"):
        truth = sampling.TRUTH[name]
        bias = np.median([fit.parameters[name] for fit in fits]) / truth - 1
        held = np.mean([bool(f) and f[name].lower <= truth <= f[name].upper for f in found])
        cells.append(f"{bias:+.1%}, {held:.0%}")
    return [*cells, f"{np.mean([bool(fit.warnings) for fit in fits]):.0%}"]


def main():
    rows = []
    for name, (simulate, options) in WAYS.items():
        columns = sampling.stacked(simulate, SETS, np.random.default_rng(0))
        aged = ~np.isnan(columns["age"])
        plain = judged({key: columns[key][aged] for key in ("age", "size", "by")})
        rows.append(
            [name, *plain, *(["", "", ""] if options is None else judged(columns, **options))]
        )
    header = ["plain: Linf", "K", "warned", "right: Linf", "K", "warned"]
    print(table([f"Bias and coverage, {SETS} sets each", *header], rows))


if __name__ == "__main__":
    main()
