"""Fish passing a counter: the size and timing of a run, and the day's passage as a CIR bridge.

Start with `run`, in `_run/_fit.py`, or with `CIRBridge`, in `_process/_cir_bridge.py`. `_process/`
has the diffusions and their simulation, `_counts/` reads a counter's log, and `_bridge/` and
`_run/` fit the two models to those counts.
"""

from ayujax.migration._bridge._fit import compare, fit
from ayujax.migration._counts._daylight import daily_counts
from ayujax.migration._counts._days import DailyCounts
from ayujax.migration._counts._simulated import partial_count_error, simulate_counts
from ayujax.migration._process._bursts import Bursts
from ayujax.migration._process._cir_bridge import CIRBridge
from ayujax.migration._process._cir_process import CIRProcess
from ayujax.migration._process._clocks import OneSidedClock, TwoSidedClock
from ayujax.migration._process._means import estimate, expectation
from ayujax.migration._process._simulate import sample_paths, simulate
from ayujax.migration._run._fit import run
from ayujax.migration._run._passage import Passage

__all__ = [
    "Bursts",
    "CIRBridge",
    "CIRProcess",
    "DailyCounts",
    "OneSidedClock",
    "Passage",
    "TwoSidedClock",
    "compare",
    "daily_counts",
    "estimate",
    "expectation",
    "fit",
    "partial_count_error",
    "run",
    "sample_paths",
    "simulate",
    "simulate_counts",
]
