"""Means over any number of simulated paths, with standard errors. It knows no fish."""

from ayujax.montecarlo._estimate import Estimate, estimate
from ayujax.montecarlo._path import Path

__all__ = ["Estimate", "Path", "estimate"]
