"""Fish passing a counter between sunrise and sunset, as a CIR bridge."""

from ayujax.migration._bursts import Bursts
from ayujax.migration._clocks import OneSidedClock, TwoSidedClock
from ayujax.migration._process import CIRBridge, CIRProcess
from ayujax.migration._simulate import expectation, sample_paths, simulate

__all__ = [
    "Bursts",
    "CIRBridge",
    "CIRProcess",
    "OneSidedClock",
    "TwoSidedClock",
    "expectation",
    "sample_paths",
    "simulate",
]
