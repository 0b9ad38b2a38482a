"""The simulated files that the manual's commands name."""

import pandas as pd

from tests.samples import cohorts, counts, growth, tags


def write_samples():
    for family in (cohorts, counts, growth, tags):
        for name, columns in family.sheets().items():
            pd.DataFrame(columns).to_csv(f"{name}.csv", index=False)
