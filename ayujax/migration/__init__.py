"""Fish passing a counter: the size and timing of a run, and daylight as a CIR bridge."""

from ayujax.migration._arrange import daily_counts
from ayujax.migration._bursts import Bursts
from ayujax.migration._clocks import OneSidedClock, TwoSidedClock
from ayujax.migration._days import DailyCounts
from ayujax.migration._fit import compare, fit
from ayujax.migration._means import estimate, expectation
from ayujax.migration._observe import partial_count_error, simulate_counts
from ayujax.migration._passage import Passage
from ayujax.migration._process import CIRBridge, CIRProcess
from ayujax.migration._run import run
from ayujax.migration._simulate import sample_paths, simulate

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
