"""Where the time goes in calibrating a bridge whose source and clock are a user's own."""

import cProfile
import os
import pstats
import tempfile
import time

import numpy as np

import ayujax as ax
from benchmarks._tools import table
from benchmarks.fitting._calibration_problems import bridge_of_six

PARTS = {
    "Tracing the loss and its gradient": "traced",
    "Compiling": "compiled",
    "Adam's steps": "_by_optax",
    "Measuring the gradient": "measure",
    "Measuring the Hessian": "_hessian",
}

if __name__ == "__main__":
    problem = bridge_of_six(None)
    start, options = problem.model(problem.good), {"bounds": problem.bounds, "key": 0}
    with (
        tempfile.TemporaryDirectory() as os.environ["AYUJAX_CACHE_DIR"],
        cProfile.Profile(time.process_time) as profile,
    ):
        fit = ax.fitting.calibrate(start, problem.loss, problem.args, progress=False, **options)
    seconds = {}
    for (_, _, name), (*_, within, _) in pstats.Stats(profile).stats.items():
        seconds[name] = max(within, seconds.get(name, 0))
    seconds["measure"] -= seconds["_hessian"]
    rows = [[words, seconds[name]] for words, name in PARTS.items()]
    names = problem.names.split()
    errors = np.array([fit.statistics[f"simulation_error[{name}]"] for name in names])
    misses = np.array([fit.parameters[name] for name in names]) - problem.answer
    print(table(["", "CPU seconds"], [*rows, ["The whole call", seconds["calibrate"]]]))
    print(
        f"\nIts status was `{fit.status}`. The largest error of simulation was "
        f"{max(errors / problem.answer):.1%}, and the worst miss {max(abs(misses) / errors):.1f} "
        "such errors."
    )
