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


SITES = {"spring": (10, 1), "river": (13, 4), "pond": (16, 7)}  # °C on day 0, and the summer's rise
SAMPLED = np.arange(0.0, 106, 15)


def logger(site, step=1 / 96, days=110):
    """Times and temperatures of a site, every 15 minutes, with a daily swing."""
    (start, rise), t = SITES[site], np.arange(0, days + step / 2, step)
    return t, start + rise * np.sin(np.pi * t / 150) + 1.5 * np.sin(2 * np.pi * (t - 0.4))


def thermal_days(day, times, celsius, q10=2.2, reference=15.0):
    """By Simpson's rule on the straight line between readings."""
    pace = [q10 ** ((T - reference) / 10) for T in (celsius, (celsius[1:] + celsius[:-1]) / 2)]
    steps = np.diff(times) * (pace[0][1:] + pace[0][:-1] + 4 * pace[1]) / 6
    return np.interp(day, times, np.append(0, steps.cumsum()))


def warm_median(thermal, beta=60.0, f0=0.03, r=0.06):
    return beta * (1 - (1 - np.cbrt(f0)) * np.exp(-r * thermal / 3)) ** 3


def warm_weighings(rng, each=15):
    """Sites, days and lognormal weights of von Bertalanffy fish whose Q10 is 2.2."""
    day = SAMPLED.repeat(each)
    thermal = np.concatenate([thermal_days(day, *logger(site)) for site in SITES])
    mass = warm_median(thermal) * rng.lognormal(0, 0.2, len(thermal))
    return np.repeat(list(SITES), len(day)), np.tile(day, len(SITES)), mass


def sheets():
    day, weight = weighings(np.random.default_rng(0), each=30)
    may = np.datetime64("2025-05-01")
    site, days, mass = warm_weighings(np.random.default_rng(0))
    times, celsius = np.concatenate([logger(each, step=1 / 4) for each in SITES], axis=1)
    return {
        "cohort": {"date": may + day.astype(int), "weight": weight},
        "streams": {"site": site, "date": may + days.astype(int), "weight": mass},
        "loggers": {
            "site": np.repeat(list(SITES), len(times) // len(SITES)),
            "date": may + (24 * times).astype("timedelta64[h]"),
            "celsius": celsius,
        },
    }
