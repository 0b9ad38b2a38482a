"""Losses whose minima are known: from a closed form, from SciPy, or as the truth of a simulator.

Each function takes a random generator, which draws the data if the loss itself has no noise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import ayujax as ax


class Problem(NamedTuple):
    """A loss of a dictionary of parameters. The other fields are in the order of `names`."""

    names: str
    loss: Callable
    args: tuple
    answer: np.ndarray
    good: tuple
    bad: tuple
    positive: str = ""
    is_noisy: bool = False
    tolerance: float | None = None

    def model(self, values):
        return dict(zip(self.names.split(), map(np.float64, values), strict=True))

    @property
    def bounds(self):
        return dict.fromkeys(self.positive.split(), (0, None))


def by_scipy(residuals, near):
    return least_squares(
        residuals, near, x_scale=np.abs(near), xtol=1e-14, ftol=1e-14, gtol=1e-14
    ).x


def line_on_years(rng):
    year = np.arange(1990.0, 2020)
    y = 3 + 0.2 * (year - 2000) + rng.normal(0, 0.5, 30)

    def loss(m, year, y):
        return jnp.mean((m["a"] + m["b"] * year - y) ** 2)

    return Problem("a b", loss, (year, y), np.polyfit(year, y, 1)[::-1], (-300, 0.15), (0, 0))


def poisson_on_years(rng):
    year = np.arange(1990.0, 2020)
    count = rng.poisson(np.exp(4 + 0.03 * (year - 2005)))

    def loss(m, year, count):
        return -jax.scipy.stats.poisson.logpmf(count, jnp.exp(m["a"] + m["b"] * year)).sum()

    design, beta = np.c_[year**0, year - 2005], np.array([4, 0.03])
    for _ in range(20):
        mean = np.exp(design @ beta)
        beta += np.linalg.solve(design.T * mean @ design, design.T @ (count - mean))
    answer = beta[0] - 2005 * beta[1], beta[1]
    return Problem("a b", loss, (year, count), answer, (-36, 0.02), (0, 0))


def ricker_curve(rng):
    stock = rng.uniform(5e3, 1e5, 40)
    y = 1.5 - 2e-5 * stock + rng.normal(0, 0.3, 40)

    def loss(m, stock, recruits):
        return jnp.sum(jnp.log(m["a"] * stock * jnp.exp(-m["b"] * stock) / recruits) ** 2)

    slope, level = np.polyfit(stock, y, 1)
    answer = np.exp(level), -slope
    return Problem("a b", loss, (stock, stock * np.exp(y)), answer, (3, 1e-5), (0.004, 0), "a")


def beverton_holt_curve(rng):
    stock = rng.uniform(5e3, 1e5, 40)
    recruits = 2e5 * stock / (3e4 + stock) * rng.lognormal(0, 0.2, 40)

    def loss(m, stock, recruits):
        return jnp.sum(jnp.log(m["most"] * stock / (m["half"] + stock) / recruits) ** 2)

    answer = by_scipy(lambda p: np.log(p[0] * stock / (p[1] + stock) / recruits), [2e5, 3e4])
    names = "most half"
    return Problem(names, loss, (stock, recruits), answer, (1e5, 5e4), (200, 30), names)


def growth_curve(rng):
    age = np.repeat(np.arange(1.0, 13), 5)
    length = -60 * np.expm1(-0.3 * (age + 0.5)) + rng.normal(0, 2, 60)

    def loss(m, age, length):
        return jnp.sum((m["Linf"] * (1 - jnp.exp(-m["K"] * (age - m["t0"]))) - length) ** 2)

    answer = by_scipy(lambda p: p[0] * np.expm1(-p[1] * (age - p[2])) + length, [60, 0.3, -0.5])
    return Problem("Linf K t0", loss, (age, length), answer, (50, 0.5, 0), (1e6, 0.3, 0), "Linf K")


def fished_stock(rng):
    years = np.arange(1.0, 21)

    def slope(_, biomass, r, K):
        return r * biomass * (1 - biomass / K) - 70

    def by_ivp(p):
        return solve_ivp(slope, (0, 20), [600.0], t_eval=years, args=tuple(p), rtol=1e-12).y[0]

    def loss(m, survey):
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, biomass, _: slope(t, biomass, m["r"], m["K"])),
            diffrax.Tsit5(),
            0.0,
            20.0,
            0.1,
            600.0,
            saveat=diffrax.SaveAt(ts=years),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        )
        return jnp.sum((path.ys - survey) ** 2)

    survey = by_ivp([0.4, 1000]) + rng.normal(0, 5, 20)
    answer = by_scipy(lambda p: by_ivp(p) - survey, [0.4, 1000])
    return Problem("r K", loss, (survey,), answer, (0.35, 1200), (2, 20_000), "r K")


def noisy_line(_):
    def loss(m, x, key):
        return jnp.mean((m["a"] + m["b"] * x + jax.random.normal(key, x.shape) - 5 - 2 * x) ** 2)

    return Problem("a b", loss, (np.linspace(20, 30, 40),), (5, 2), (1, 1), (0, 0.002), "", True)


def minibatches(_):
    rng = np.random.default_rng(0)
    length = rng.uniform(20, 60, 2000)
    mature = rng.uniform(size=2000) < 1 / (1 + np.exp(-0.25 * (length - 38)))

    def loss(m, length, mature, key):
        rows = jax.random.randint(key, (64,), 0, 2000)
        logit = m["a"] + m["b"] * length[rows]
        return jnp.mean(jax.nn.softplus(logit) - mature[rows] * logit)

    design = np.c_[length**0, length]
    answer = by_scipy(lambda p: design.T @ (1 / (1 + np.exp(-design @ p)) - mature), [-9.5, 0.25])
    return Problem("a b", loss, (length, mature), answer, (-5, 0.15), (0, 0), "", True)


def matching(names, moments, truth, good, bad, exact=None):
    """Match simulated moments by the product of two independent errors, which has no bias.

    Unless they are `exact`, the targets come from so many paths that their error is negligible.
    """

    def loss(m, target, key):
        first, second = jax.vmap(lambda key: moments(m, key, 500))(jax.random.split(key))
        return jnp.sum((first / target - 1) * (second / target - 1))

    problem = Problem(names, loss, (), truth, good, bad, names, True)
    target = moments(problem.model(truth), 1, 2 * 10**7) if exact is None else exact
    return problem._replace(args=(np.asarray(target),))


def once_only(function):
    """Make a problem that ignores its generator, and simulates its targets only once."""
    cached = functools.cache(function)
    return functools.wraps(function)(lambda _: cached())


@once_only
def mean_lengths():
    age = np.arange(1.0, 9)

    def moments(m, key, paths):
        def one_fish(key):
            rate = m["K"] * jnp.exp(0.2 * jax.random.normal(key))
            return -m["Linf"] * jnp.expm1(-rate * age)

        return ax.montecarlo.estimate(one_fish, key=key, paths=paths).mean

    z, weights = np.polynomial.hermite_e.hermegauss(40)
    exact = -60 * np.expm1(-0.3 * np.outer(age, np.exp(0.2 * z))) @ weights / weights.sum()
    return matching("Linf K", moments, (60, 0.3), (40, 0.5), (0.06, 0.05), exact)


@once_only
def ricker_simulator():
    def moments(m, key, paths):
        def year(biomass, shock):
            biomass *= jnp.exp(m["growth"] * (1 - biomass / m["capacity"]) + m["noise"] * shock)
            return biomass, jnp.stack([biomass, biomass**2])

        def one_stock(key):
            return jax.lax.scan(year, 0.5, jax.random.normal(key, (15,)))[1]

        return ax.montecarlo.estimate(one_stock, key=key, paths=paths).mean

    names = "growth capacity noise"
    return matching(names, moments, (0.45, 8, 0.2), (0.25, 5, 0.4), (0.05, 100, 0.02))


def moments_of_bridge(bridge, key, paths):
    found = ax.migration.expectation(bridge, lambda x: (x, x**2), key=key, paths=paths, steps=20)
    return jnp.stack(found)[:, 2:-1]


@once_only
def bridge():
    def moments(m, key, paths):
        clock = ax.migration.TwoSidedClock(m["eps"])
        process = ax.migration.CIRBridge(a=m["a"], sigma=m["sigma"], clock=clock)
        return moments_of_bridge(process, key, paths)

    problem = matching("a sigma eps", moments, (0.06, 0.3, 0.384), (0.1, 0.2, 0.8), (0.6, 0.03, 4))
    return problem._replace(tolerance=0.05)


class Source(eqx.Module):
    dawn: jax.Array
    noon: jax.Array
    dusk: jax.Array

    def __call__(self, t):
        return self.dawn * (1 - t) ** 2 + 2 * self.noon * t * (1 - t) + self.dusk * t**2


class Clock(eqx.Module):
    steady: jax.Array
    closing: jax.Array

    def __call__(self, t):
        return self.steady + self.closing / (1 - t)


@once_only
def bridge_of_six():
    def moments(m, key, paths):
        source, clock = Source(m["dawn"], m["noon"], m["dusk"]), Clock(m["steady"], m["closing"])
        process = ax.migration.CIRBridge(a=source, sigma=m["sigma"], clock=clock)
        return moments_of_bridge(process, key, paths)

    names, truth = "dawn noon dusk steady closing sigma", (0.5, 1.5, 0.8, 3, 1, 0.4)
    return matching(names, moments, truth, (1, 1, 1, 2, 1.5, 0.3), (0.05, 0.05, 0.05, 10, 3, 1))


@once_only
def jacobi_spectrum():
    days = np.array([20.0, 50, 90, 150])

    def cohort(m):
        return ax.spectrum.JacobiSpectrum(ax.distributions.Gamma(8.0, 6.0), f0=0.05, **m)

    def moments(m, key, paths):
        length = cohort(m).sample_lengths(days, key=key, paths=paths // 5, substeps=1)
        return jnp.stack([length.mean(axis=0), length.var(axis=0, ddof=1)])

    first, second = cohort({"r": 0.04, "sigma": 0.05}).length_moments(days, 2)
    exact = np.stack([first, second - first**2])
    return matching("r sigma", moments, (0.04, 0.05), (0.02, 0.08), (0.002, 0.005), exact)


PROBLEMS = {
    "A line on raw years": line_on_years,
    "A Poisson regression on raw years": poisson_on_years,
    "Ricker's curve": ricker_curve,
    "Beverton and Holt's curve": beverton_holt_curve,
    "Von Bertalanffy's curve": growth_curve,
    "A fished stock, by an adaptive ODE": fished_stock,
    "A noisy line in a narrow valley": noisy_line,
    "Maturity, by minibatches": minibatches,
    "Simulated mean lengths": mean_lengths,
    "A Ricker simulator": ricker_simulator,
    "The bridge": bridge,
    "The Jacobi spectrum": jacobi_spectrum,
}
