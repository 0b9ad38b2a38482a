"""Student's quantile. SciPy has it, but takes longer to import than a whole interval takes."""

import math
from statistics import NormalDist

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def student_quantile(p: float, freedom: float) -> float:
    """Return Student's quantile for a probability p of at least one half.

    With t = √ν·tan θ, the density of θ is proportional to cos θ to the power ν − 1.
    """
    z = NormalDist().inv_cdf(p)
    if freedom > 1e6:
        return z + (z**3 + z) / (4 * freedom)
    if not freedom >= 1:
        return math.nan
    peak = math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)) / math.sqrt(math.pi)
    angle = math.atan(z / math.sqrt(freedom))
    for _ in range(50):  # Newton's method, from below on a concave function
        inside = angle / 2 * _WEIGHTS @ np.cos(angle * (_NODES + 1) / 2) ** (freedom - 1)
        angle += ((p - 0.5) / peak - inside) / math.cos(angle) ** (freedom - 1)
    return math.sqrt(freedom) * math.tan(angle)
