"""1,000 bootstrap refits of Parks-1/3 on StripedBass2, resampling included.

The baselines start from the full-data estimate, and integrate the sensitivities beside the curve.
"""

import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, leastsq

from benchmarks._tools import CORES, processes, race, timed
from tests import data

REFITS, SCIPY_REFITS, GAP = 1000, 40, 1 / 3
fast = numba.njit(fastmath=True, error_model="numpy")


def slopes(y, by_rate, by_damping, by_a, x):
    """Of y = ln(m/m0) and its sensitivities, for x = (ln m0, rate0, damping, a)."""
    scale, grown = np.exp((x[3] - 1) * y), np.exp(GAP * y)
    spent = (grown - 1) / GAP
    slope = scale * (x[1] - x[2] * spent)
    by_y = (x[3] - 1) * slope - scale * x[2] * grown
    return slope, by_y * by_rate + scale, by_y * by_damping - scale * spent, by_y * by_a + y * slope


fast_slopes = fast(slopes)


@fast
def moved(s, h, k):
    return s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2], s[3] + h * k[3]


@fast
def linearise(x, ages, means, weights, out):
    """Fills each row of `out` with a residual's four slopes, and then the residual."""
    s = 0.0, 0.0, 0.0, 0.0
    for i in range(len(ages)):
        h = (ages[i] - ages[max(i - 1, 0)]) / 2  # two RK4 steps between ages
        for _ in range(2 * (i > 0)):
            k1 = fast_slopes(*s, x)
            k2 = fast_slopes(*moved(s, h / 2, k1), x)
            k3 = fast_slopes(*moved(s, h / 2, k2), x)
            k4 = fast_slopes(*moved(s, h, k3), x)
            s = moved(moved(moved(moved(s, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)
        for j, value in enumerate((1.0, s[1], s[2], s[3], x[0] + s[0] - means[i])):
            out[i, j] = weights[i] * value
    return out


@fast
def resample(member, values, classes):
    count, total = np.zeros(classes), np.zeros(classes)
    for _ in range(len(member)):
        row = int(np.random.random() * len(member))
        count[member[row]] += 1
        total[member[row]] += values[row]
    return total / np.maximum(count, 1), np.sqrt(count)


@fast
def marquardt(x, ages, means, weights):
    table, normal = np.empty((len(ages), 5)), np.empty((5, 5))
    best, kept, least, damping = x.copy(), normal.copy(), np.inf, 1e-7
    for _ in range(100):
        linearise(x, ages, means, weights, table)
        for j in range(5):
            for k in range(j + 1):
                normal[j, k] = 0
                for i in range(len(ages)):
                    normal[j, k] += table[i, j] * table[i, k]
                normal[k, j] = normal[j, k]
        if normal[4, 4] < least:
            best, kept, least, damping = x, normal.copy(), normal[4, 4], damping / 10
        else:
            damping = max(10 * damping, 1e-5)
        normal[:] = kept
        for j in range(4):
            normal[j, j] *= 1 + damping
        for j in range(4):  # Gauss-Jordan, which leaves the predicted loss in the corner
            for k in range(5):
                share = (k != j) * normal[k, j] / normal[j, j]
                for m in range(j, 5):
                    normal[k, m] -= share * normal[j, m]
        x = best - normal[:4, 4] / np.diag(normal)[:4]
        if least - normal[4, 4] < 1e-6:  # ayujax's tolerance, for these data
            break
    return x


@numba.njit(parallel=True)
def all_in_numba(start, ages, member, values, refits):
    found = np.empty((refits, 4))
    for i in numba.prange(refits):
        means, weights = resample(member, values, len(ages))
        found[i] = marquardt(start, ages, means, weights)
    return found


def with_minpack(job):
    start, ages, member, values, refits = job
    table, found = np.empty((len(ages), 5)), []

    def residuals(x, *sample):
        return linearise(x, ages, *sample, table)[:, 4].copy()

    for _ in range(refits):  # MINPACK asks for the Jacobian where it last asked for the residuals
        sample = resample(member, values, len(ages))
        found.append(leastsq(residuals, start, sample, lambda *_: table[:, :4], ftol=1e-6)[0])
    return found


def with_scipy(job):
    start, ages, member, values, refits = job

    def residuals(x, means, weights):
        path = solve_ivp(
            lambda _, y: slopes(y, 0, 0, 0, x)[0], ages[[0, -1]], [0], t_eval=ages, rtol=1e-6
        )
        return weights * (x[0] + path.y[0] - means)

    samples = (resample(member, values, len(ages)) for _ in range(refits))
    return [least_squares(residuals, start, x_scale="jac", args=s).x for s in samples]


def main():
    from ayujax import fitting, growth

    age, mass = data.mass_at_age("10")
    fit = growth.fit(age, mass, model="parks")
    ours = timed(lambda: fitting.bootstrap(fit, draws=REFITS), 15)
    exponents = fitting.bootstrap(fit, draws=REFITS).values["a"]
    curve = fit.model
    start = np.array([np.log(curve.m0), curve.rate0, curve.damping, curve.a])
    job = start, *np.unique(age, return_inverse=True), np.log(mass)

    def check(found):
        error = exponents.std() * np.sqrt(1 / len(found) + 1 / REFITS)
        assert abs(np.mean(found, axis=0)[3] - exponents.mean()) < 4 * error

    rows = [("All in Numba, with its own solver", *timed(lambda: all_in_numba(*job, REFITS), 15))]
    check(all_in_numba(*job, REFITS))
    with processes() as pool:
        for name, solver, refits in (
            ("Numba sensitivities + MINPACK", with_minpack, REFITS),
            (
                f"SciPy `solve_ivp` + `least_squares` (from {SCIPY_REFITS})",
                with_scipy,
                SCIPY_REFITS,
            ),
        ):

            def run(solver=solver, refits=refits):
                return np.vstack(list(pool.map(solver, [(*job, refits // CORES)] * CORES)))

            seconds, compiling = timed(run, 5 if refits == REFITS else 1)
            check(run())
            rows.append((name, seconds * REFITS / refits, compiling if refits == REFITS else ""))
    print(race("seconds", ("`fitting.bootstrap`", *ours), rows))


if __name__ == "__main__":
    main()
