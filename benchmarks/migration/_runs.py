"""Whole seasons of counts by the minute, real and simulated, and ways of thinning them."""

import numpy as np
import pandas as pd
from scipy import signal

from ayujax import migration
from tests import data

DAYS = 70
FIRST = np.datetime64("2024-05-01T00:00")
PULSES = migration.Passage(
    season=[-3, -1, 2, 3.5, 3.5, 2, -1, -3],
    rhythm=[-0.8, 0.3, 0.2, 0],
    days=DAYS,
    shape=0.8,
    memory=12,
    clumping=2,
    company=0.5,
)


def credit_events():
    log = pd.read_csv(data.path("counts/credit_river_2025.csv"), parse_dates=["datetime"])
    return log.query("species == 'Chinook' and direction == 'Up'").dropna(subset="datetime")


def credit():
    """The 75 days of the Chinook run."""
    log = credit_events()
    minute = (log.datetime - log.datetime.min().floor("D")) // pd.Timedelta(minutes=1)
    return np.bincount(minute, log["count"], 75 * 1440)


def from_the_model(rng):
    return PULSES.counts(key=int(rng.integers(2**31)), minutes=1)


def against_the_model(rng):
    """Lognormal pulses on three time scales, two peaks, and dawn and dusk rushes that drift."""
    day = np.arange(DAYS * 1440) / 1440

    def pulses(spread, minutes):
        keep = np.exp(-1 / minutes)
        shocks = rng.normal(size=len(day)) * np.sqrt(1 - keep**2)
        return spread * signal.lfilter([1], [1, -keep], shocks, zi=[rng.normal()])[0]

    season = np.exp(-(((day - 25) / 8) ** 2) / 2) + 0.5 * np.exp(-(((day - 48) / 5) ** 2) / 2)
    from_noon = np.abs(24 * (day % 1) - 12)
    rhythm = 0.1 + np.exp(-((from_noon - 6 - day / 50) ** 2) / 2)
    noise = pulses(0.7, 2 * 1440) + pulses(0.6, 180) + pulses(0.6, 8)
    return rng.poisson(0.6 * season * rhythm * np.exp(noise))


# Whether the ten minutes are the same in every hour; and the outages, with their range of hours.
SCHEDULES = {
    "same minutes": (True, 0, 1, 1),
    "random minutes": (False, 0, 1, 1),
    "12 outages of 3 to 12 hours": (True, 12, 3, 12),
    "3 outages of 1 to 4 days": (True, 3, 24, 96),
}


def thinned(fish, schedule, rng):
    """Times and counts of ten minutes in each hour. The first and last day have no outage."""
    regular, outages, shortest, longest = SCHEDULES[schedule]
    hours = len(fish) // 60
    slot = rng.integers(6, size=1 if regular else hours)
    tens = np.roll(fish, -rng.integers(10)).reshape(hours, 6, 10).sum(axis=2)
    kept = np.ones(hours, bool)
    for length in rng.integers(shortest, longest + 1, outages):
        start = rng.integers(24, hours - 24 - length)
        kept[start : start + length] = False
    time = FIRST + (60 * np.arange(hours) + 10 * slot).astype("timedelta64[m]")
    return time[kept], tens[np.arange(hours), slot][kept]
