"""A plain NumPy solver for settings that depend on the day, and for rules. It needs κ = 1."""

import numpy as np

from tests.harvest.literal import mean_weight


def by_day(eta, psi, *, rule=None, start=61.0, end=101.0, stock=800, steps=400, **settings):
    """Φ, G and the catch. Without a rule, the best effort is searched for among 2,001."""
    settings = {"max_effort": 1.0, "d": 1e-4, "k": 2e-3, "gamma": 2.0} | settings
    x, dt, p = np.arange(0.0, stock + 1, 40), (end - start) / steps, psi + 1
    V, g = 0 * x, (x * mean_weight(end)) ** p
    for i in range(steps - 1, -1, -1):
        day = start + (i + 0.5) * dt
        most, d, k, gamma = (float(s(day)) if callable(s) else s for s in settings.values())
        gain, down = V[:-1] - V[1:] + 40 * mean_weight(start + i * dt), g[:-1] - g[1:]
        if rule is None:
            slope = eta * g[1:] ** (1 / p - 1) / p
            tried = np.linspace(0, most, 2001)[:, None]
            worth = tried * (gain + slope * down) - k * tried**gamma * (V[1:] + slope * g[1:])
            effort = tried[worth.argmax(axis=0), 0]
        else:
            effort = np.minimum(np.asarray(rule(day, x[1:])), most)
        risk = d + k * effort**gamma
        V[1:] += dt * (effort * gain - risk * V[1:])
        g[1:] += dt * (effort * down - risk * g[1:])
    return np.array([V[-1] + eta * g[-1] ** (1 / p), g[-1] ** (1 / p), V[-1]])
