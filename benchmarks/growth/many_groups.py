"""`growth.compare` of 10,240 surveys of 200 fish, with every check, beside a loop over SciPy.

The loop starts near the answer, and checks nothing.
"""

import numpy as np
from scipy.optimize import curve_fit

from ayujax import growth
from benchmarks._tools import figure, table, timed
from benchmarks.fitting.pure_fits import AGE, FISH, START, SURVEYS, curve, surveys


def main():
    lengths = surveys(SURVEYS)
    age, by = np.tile(AGE, SURVEYS), np.repeat(np.arange(SURVEYS), FISH)

    def compare():
        growth.compare(age, lengths.ravel(), by=by, kind="length", models=["von-bertalanffy"])

    def loop():
        for length in lengths:
            curve_fit(lambda *arguments: curve(*arguments, np), AGE, length, START)

    (ours, compiling), (scipy, _) = timed(compare, 1), timed(loop, 1)
    header = ["", "seconds", "compile (s)", "a SciPy loop", "our time over SciPy's"]
    row = [f"{SURVEYS:,} groups, each checked", ours, compiling, scipy, f"{figure(ours / scipy)}x"]
    print(table(header, [row]))


if __name__ == "__main__":
    main()
