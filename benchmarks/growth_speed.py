"""1,000 bootstrap refits of Parks-1/3 on StripedBass2. All start from the full-data estimate."""

import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, leastsq

from benchmarks._tools import CORES, processes, race, timed
from tests import data

REFITS, SCIPY_REFITS, GAP = 1000, 40, 1 / 3


def slope(y, x):
    """d ln(m/m0)/dt, for x = (ln m0, rate0, damping, a)."""
    return np.exp((x[3] - 1) * y) * (x[1] - x[2] * np.expm1(GAP * y) / GAP)


def scipy_residuals(x, ages, means, weights):
    solution = solve_ivp(
        lambda _, y: slope(y, x), ages[[0, -1]], [0], t_eval=ages, rtol=1e-6, atol=1e-8
    )
    return weights * (x[0] + solution.y[0] - means)


fast_slope = numba.njit(slope, fastmath=True)


@numba.njit(fastmath=True)
def numba_residuals(x, ages, means, weights):
    y, out = 0.0, np.full(len(ages), x[0])
    for i in range(1, len(ages)):
        h = (ages[i] - ages[i - 1]) / 2  # as many RK4 steps as give ayujax's accuracy
        for _ in range(2):
            k1 = fast_slope(y, x)
            k2 = fast_slope(y + h / 2 * k1, x)
            k3 = fast_slope(y + h / 2 * k2, x)
            y += h / 6 * (k1 + 2 * (k2 + k3) + fast_slope(y + h * k3, x))
        out[i] += y
    return weights * (out - means)


def with_scipy(job):
    start, ages, samples = job
    fits = (least_squares(scipy_residuals, start, x_scale="jac", args=(ages, *s)) for s in samples)
    return [2 * fit.cost for fit in fits]


def with_numba(job):
    start, ages, samples = job
    fits = (leastsq(numba_residuals, start, (ages, *s), full_output=True) for s in samples)
    return [np.sum(fit[2]["fvec"] ** 2) for fit in fits]


def main():
    from ayujax import growth
    from ayujax.fitting._solver import Candidates, SumOfSquares, minimise, stack
    from ayujax.growth._classes import AgeClasses, read_rows
    from ayujax.growth._model import Model
    from ayujax.growth._search import FAMILY, Task, search

    age, mass = data.mass_at_age("10")
    rows, rng = (
        read_rows(age, mass, None, None, log=True, geometric=False),
        np.random.default_rng(0),
    )
    classes, model = AgeClasses.of(rows, True), Model.of("parks", "mass", {})
    members = [np.flatnonzero(age == t) for t in classes.age]
    means = np.array([rng.choice(rows.value[m], (REFITS, len(m))).mean(axis=1) for m in members]).T
    (optimum,) = search([Task(classes, model)])
    problems = stack([optimum.problem] * REFITS)
    problems.sample.target[:, : len(members)] = means - np.log(optimum.problem.sample.top)
    starts = Candidates.within(
        np.tile(optimum.point.x, (REFITS, 1)), *optimum.point[1:3], np.arange(REFITS)
    )

    def refit():
        return minimise(SumOfSquares(FAMILY.residuals), starts, problems, refit=True)

    curve = growth.fit(age, mass, model="parks").model
    start = np.array([np.log(curve.m0), curve.rate0, curve.damping, curve.a])
    samples = [(m, np.sqrt(classes.count)) for m in means]
    ours, found = timed(refit, 10), refit()
    assert found.converged.all()
    baselines = []
    with processes() as pool:
        for name, solver, n, target in (
            (
                f"SciPy `solve_ivp` + `least_squares` (from {SCIPY_REFITS})",
                with_scipy,
                SCIPY_REFITS,
                "300x",
            ),
            ("Numba RK4 + MINPACK", with_numba, REFITS, "3x"),
        ):
            jobs = [
                (start, classes.age, samples[i * n // CORES : (i + 1) * n // CORES])
                for i in range(CORES)
            ]

            def run(solver=solver, jobs=jobs):
                return np.concatenate(list(pool.map(solver, jobs)))

            seconds, compiling = timed(run, 3)
            np.testing.assert_allclose(run(), found.loss[:n], rtol=1e-3)
            baselines.append((name, seconds * REFITS / n, compiling if n == REFITS else "", target))
    print(race("seconds", ("ayujax", ours[0], "shared with the fit"), baselines))


if __name__ == "__main__":
    main()
