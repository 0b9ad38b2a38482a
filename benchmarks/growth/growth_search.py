"""Does the search find the best curve? Twelve models on each of 240 awkward data sets.

Two things can beat a fit: the fit of a model nested in it, or a separate search in Numba, in other
coordinates, from the true curve and random starts. What that finds is confirmed by SciPy's solver.
"""

import numba
import numpy as np
from scipy.integrate import solve_ivp

from ayujax import growth
from benchmarks._tools import table

SETS, STARTS, MISSED = 240, 6, 0.01  # a miss is this much log-likelihood
FREE, B_IS_1, UNBOUNDED = np.nan, -1.0, -2.0
MODELS = {  # a, and b - a
    "linear": (0, UNBOUNDED),
    "power-law": (FREE, UNBOUNDED),
    "bounded-exponential": (0, 1),
    "von-bertalanffy": (2 / 3, 1 / 3),
    "generalised-von-bertalanffy": (FREE, B_IS_1),
    "west": (3 / 4, 1 / 4),
    "logistic": (1, 1),
    "richards": (1, FREE),
    "gompertz": (1, 0),
    "generalised-gompertz": (FREE, 0),
    "parks": (FREE, 1 / 3),
    "putter": (FREE, FREE),
}
NESTED = {
    "power-law": ["linear"],
    "bounded-exponential": ["linear"],
    "generalised-von-bertalanffy": ["bounded-exponential", "von-bertalanffy", "west", "gompertz"],
    "richards": ["logistic", "gompertz"],
    "generalised-gompertz": ["gompertz", "power-law"],
    "parks": ["von-bertalanffy", "power-law"],
    "putter": list(MODELS),
}


@numba.njit(error_model="numpy")
def unpack(x, model):
    """rate0, damping, a and b - a, from x = (ln m0, ln rate0, ln damping, and two angles)."""
    largest = 1 if model[1] == B_IS_1 else 10
    a = largest * np.sin(x[3]) ** 2 if np.isnan(model[0]) else model[0]
    gap = 20 * np.sin(x[4]) ** 2 if np.isnan(model[1]) else model[1]
    damping = 0.0 if gap == UNBOUNDED else np.exp(x[2])
    return np.exp(x[1]), damping, a, 1 - a if gap == B_IS_1 else max(gap, 0.0)


@numba.njit(error_model="numpy")
def slope(y, rate, damping, a, gap):
    """Of y = ln(m/m0), in time that runs from 0 to 1."""
    return np.exp((a - 1) * y) * (rate - damping * (np.expm1(gap * y) / gap if gap else y))


@numba.njit(error_model="numpy")
def residuals(x, model, times, means, weights):
    curve, y, found = unpack(x, model), 0.0, np.zeros(len(times))
    for i in range(1, len(times)):
        steps = 2 + 16 // i**2 + int(12 * (times[i] - times[i - 1]))
        h = (times[i] - times[i - 1]) / steps
        for _ in range(steps):
            k1 = slope(y, *curve)
            k2 = slope(y + h / 2 * k1, *curve)
            k3 = slope(y + h / 2 * k2, *curve)
            y += h / 6 * (k1 + 2 * (k2 + k3) + slope(y + h * k3, *curve))
        found[i] = y
    return weights * (x[0] + found - means)


@numba.njit(error_model="numpy")
def descend(x, model, *data):
    free = (True, True, model[1] != UNBOUNDED, np.isnan(model[0]), np.isnan(model[1]))
    here, damping, jacobian = residuals(x, model, *data), 1e-2, np.zeros((5, len(data[0])))
    for _ in range(60):
        for j in range(5):
            if free[j]:
                jacobian[j] = (residuals(x + 1e-6 * np.eye(5)[j], model, *data) - here) / 1e-6
        if not np.abs(jacobian).max() < 1e50 or np.isnan(jacobian).any():
            break
        normal, before = jacobian @ jacobian.T, here @ here
        while damping < 1e6 and not here @ here < before:
            matrix = normal + damping * np.diag(np.diag(normal) + 1e-3)
            trial = x - np.linalg.solve(matrix, jacobian @ here)
            there = residuals(trial, model, *data)
            if there @ there < before:
                x, here, damping = trial, there, max(damping / 50, 1e-10)
            damping *= 5
        if not here @ here < before * (1 - 1e-7):
            break
    return x, here @ here


def exactly(x, model, times):
    curve = unpack(x, model)
    path = solve_ivp(
        lambda _, y: slope(y[0], *curve), (0, 1), [0.0], "LSODA", times, rtol=1e-10, atol=1e-12
    )
    return x[0] + path.y[0] if path.success else np.full(len(times), np.inf)


def simulate(rng):
    """From 5 to 20 ages, unbalanced, over any part of a curve with any exponents."""
    ages = np.sort(rng.choice(np.arange(1.0, 26), rng.integers(5, 21), replace=False))
    times = (ages - ages[0]) / np.ptp(ages)
    a, gap, climb = rng.uniform(0, 1.6), rng.exponential(0.7), np.exp(rng.uniform(-1, 2))
    damping = np.exp(rng.uniform(-0.5, 2.5) + (1 - a - gap) * climb * (a + gap > 1))
    rate = damping * np.expm1(gap * climb) / gap
    angles = np.arcsin(np.sqrt([a / 10, gap / 20]))
    truth = np.array([rng.normal(0, 3), np.log(rate), np.log(damping), *angles])
    fish = np.ceil(rng.lognormal(2.5, 1) * rng.lognormal(-2 * times, 0.7)).astype(int)
    logs = np.repeat(exactly(truth, np.array([FREE, FREE]), times), fish)
    return np.repeat(ages, fish), logs + rng.normal(0, rng.uniform(0.03, 0.4), len(logs)), truth


def rival(name, age, logs, truth, ours, rng):
    """The least sum of squares that the separate search finds."""
    ages, member, fish = np.unique(age, return_inverse=True, return_counts=True)
    times, means = (ages - ages[0]) / np.ptp(ages), np.bincount(member, logs) / fish
    model, least = np.array(MODELS[name], float), np.inf
    starts = rng.normal([means[0], 1.5, 0.5, 0.3, 0.3], [0.1, 1, 1.5, 0.3, 0.3], (STARTS, 5))
    for start in (truth, *starts):
        x, lfss = descend(start, model, times, means, np.sqrt(fish))
        if lfss < ours:
            least = min(least, np.sum((exactly(x, model, times)[member] - logs) ** 2))
    return least


def main():
    rng = np.random.default_rng(0)
    sets = [simulate(rng) for _ in range(SETS)]
    by = np.repeat(np.arange(SETS), [len(age) for age, *_ in sets])
    age, logs = (np.concatenate([each[column] for each in sets]) for column in (0, 1))
    fits = growth.compare(age, np.exp(logs), by=by, models=list(MODELS))
    fits = np.reshape(fits, (SETS, -1))
    missed, worst = [], 0.0
    for number, ((age, logs, truth), row) in enumerate(zip(sets, fits, strict=True)):
        pure = sum(np.var(logs[age == t]) * np.sum(age == t) for t in np.unique(age))
        lfss = {fit.name: fit.statistics["lfss"] for fit in row}
        for name, ours in lfss.items():
            enough = (ours + pure) * np.exp(-0.2 * MISSED / len(age)) - pure
            nested = (lfss[simpler] + pure for simpler in NESTED.get(name, ()))
            least = min(ours + pure, rival(name, age, logs, truth, enough, rng), *nested)
            shortfall = len(age) / 2 * np.log((ours + pure) / least)
            worst = max(worst, shortfall)
            if shortfall > MISSED:
                missed.append(f"{name} on set {number}")
    unfinished = sum(fit.status == "not-converged" for fit in fits.flat)
    header = ["fits", "not converged", "missed optima", "largest shortfall in log-likelihood"]
    print(table(header, [[f"{fits.size:,}", unfinished, ", ".join(missed) or 0, f"{worst:.2g}"]]))


if __name__ == "__main__":
    main()
