"""Tag returns simulated fish by fish."""

import numpy as np


def returns(fish, seed, Linf_sd=8.0, error=1.0):
    """Lengths at release and recapture, and years at liberty, with Linf 100 and K 0.4.

    Ages are gamma, and asymptotes lognormal, which is not what the fitted model assumes.
    """
    rng = np.random.default_rng(seed)
    Linf = 100 * rng.lognormal(-((Linf_sd / 100) ** 2) / 2, Linf_sd / 100, fish)
    age = 0.5 + rng.gamma(3, 0.7, fish)
    liberty = rng.uniform(0.1, 2.5, fish)
    true = Linf * -np.expm1(-0.4 * np.array([age, age + liberty]))
    return *(true + rng.normal(0, error, true.shape)).round(1), liberty
