import numpy as np

DAYS = np.arange(10.0, 181, 12)
TRUTH = {"asymptote": 56, "f0": 1 / (1 + np.exp(3)), "r": 0.05}


def mean_weight(day):
    return 56 / (1 + np.exp(3 - 0.05 * day))


def weighings(rng, effect=0.0, each=20, days=DAYS):
    """Days and weights. All of a day's fish share a lognormal factor with this CV."""
    spread = np.sqrt(np.log1p(effect**2))
    factor = np.repeat(rng.lognormal(-(spread**2) / 2, spread, len(days)), each)
    day = np.repeat(days, each)
    return day, rng.gamma(8, 1 / 8, len(day)) * mean_weight(day) * factor


def sheets():
    day, weight = weighings(np.random.default_rng(0), each=30)
    return {"cohort": {"date": np.datetime64("2025-05-01") + day.astype(int), "weight": weight}}
