import numpy as np
import pandas as pd


def sheets():
    rng = np.random.default_rng(0)
    time = pd.date_range("2023-04-01", periods=144 * 30, freq="10min")
    pace = np.sin(np.pi * (time.hour - 5.5) / 13).to_numpy().clip(0)
    fish = rng.poisson(pace * rng.gamma(1, 3, 360).repeat(12))
    tower = {"date": time[::6].date, "hour": time[::6].hour, "fish": fish[::6]}
    return {"counts": {"time": time, "fish": fish}, "tower": tower}
