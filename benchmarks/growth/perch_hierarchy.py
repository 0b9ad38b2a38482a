"""The perch of Lindmark et al. (2023), with Student errors and a hierarchy over cohorts."""

import time

import pandas as pd

from ayujax import fitting, growth
from benchmarks._tools import table
from tests import data


def main():
    fish = pd.read_csv(data.path("size_at_age/perch.csv"))
    started, used = time.perf_counter(), time.process_time()
    heated = {name: {"heated": fish["heated"]} for name in ("Linf", "K", "t0")}
    fit = growth.fit(
        fish["age"], fish["length"], kind="length", error="log-student", covariates=heated
    )
    cohort = fish["area"] + fish["cohort"].astype(str)
    found = fitting.posterior(fit, by=cohort, vary=["Linf", "K"], common_spread=True)
    lower, upper = found.intervals()["K:heated"]
    row = [
        cohort.nunique(),
        time.perf_counter() - started,
        time.process_time() - used,
        f"{max(found.r_hat.values()):.3f}",
        min(found.ess.values()),
        found.divergences,
        f"{lower:.2f} to {upper:.2f}",
    ]
    header = ["cohorts", "whole wait (s)", "CPU (s)", "worst R-hat", "least effective draws"]
    print(table([*header, "divergences", "effect of heating on ln K"], [row]))


if __name__ == "__main__":
    main()
