"""Tables 3 and 4 of the Pütter paper, from today's files, with the published values in brackets."""

import numpy as np

from ayujax import growth
from benchmarks._tools import table
from tests import data

MODELS = ["linear", "von-bertalanffy", "parks", "putter"]
# The fish, the paper's LFSS for each of MODELS that it fitted, and its verdict on the shape.
PUBLISHED = {
    "1": ("Brown trout", [0.995, 0.506], "no"),
    "2": ("Cabezon", [0.727, 0.566], "no"),
    "3": ("Freshwater drum", [63.9, 46.47], "no"),
    "4": ("Siscowet, males", [0.693, 0.61], "no"),
    "5": ("Siscowet, females", [2.202, 1.714], "no"),
    "6": ("Rainbow trout", [7.468, 1.033], "no"),
    "7": ("Rock bass", [14.031, 12.7584], "no"),
    "8": ("Round whitefish", [24.607, 1.269, 0.385, 0.385], "yes"),
    "9": ("Smallmouth bass", [63.792, 3.804, 1.853, 1.841], "yes"),
    "10": ("Striped bass", [40.605, 13.889, 3.597, 3.596], "yes"),
    "15": ("Walleye, Red Lakes", [23.12, 15.84], "no"),
}
VERDICTS = {True: "yes", False: "no", None: "undefined"}


def row(key):
    fish, printed, verdict = PUBLISHED[key]
    age, mass = data.mass_at_age(key)
    fits = growth.compare(age, mass, models=MODELS)
    brackets = [f" ({value})" for value in printed] + [""] * len(MODELS)
    cells = [
        f"{fit.statistics['lfss']:.3f}{each}" for fit, each in zip(fits, brackets, strict=False)
    ]
    a, b = np.round([fits[-1].parameters[name] for name in "ab"], 2)
    sigmoid = VERDICTS[growth.sigmoid_test(age, mass).sigmoid]
    return [f"{key}. {fish}", *cells, f"{a:g}, {b:g}", f"{sigmoid} ({verdict})"]


def main():
    print(table(["set", *MODELS, "best a, b", "sigmoid"], map(row, PUBLISHED)))


if __name__ == "__main__":
    main()
