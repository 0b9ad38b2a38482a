import numpy as np


def sheets():
    rng, day = np.random.default_rng(0), np.repeat(np.arange(10, 181, 12), 30)
    weight = rng.gamma(8, 7, len(day)) / (1 + np.exp(3 - 0.05 * day))
    return {"cohort": {"date": np.datetime64("2025-05-01") + day, "weight": weight}}
