"""Means over any number of simulated paths, with standard errors. It knows no fish.

Start with `estimate`, in `_estimate.py`. It sums blocks of paths (`_blocks.py`) as `PowerSums`
(`_moments.py`), and `_stream.py` shares the blocks between cores, devices and processes. `_random/`
has the variates that the package's own models draw, and `normal` and `uniform` for a user's.
"""

from ayujax.montecarlo._estimate import Estimate, estimate
from ayujax.montecarlo._path import Path
from ayujax.montecarlo._random._draws import normal, uniform

__all__ = ["Estimate", "Path", "estimate", "normal", "uniform"]
