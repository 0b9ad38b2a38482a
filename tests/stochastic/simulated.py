"""Simulated tagged fish, for the tests and the benchmarks."""

import numpy as np

from ayujax import stochastic
from ayujax.distributions import LogNormal

OWN = {"reveal": 1.0, "alpha": 0.4, "t0": -0.5, "measurement": 0.02}
NOISE = {
    "none": (None, {}),
    "brownian": (stochastic.Brownian(0.05, negative="zero"), {"sigma": 0.05}),
    "gamma-process": (stochastic.GammaProcess(1.5, 0.1), {"jump_rate": 1.5, "jump_scale": 0.1}),
}
POISSON = stochastic.CompoundPoisson(1.5, 0.1), {"jump_rate": 1.5, "jump_scale": 0.1}


def truth(name):
    """The model, and its parameters as a fit names them."""
    environment, noise = POISSON if name == "compound-poisson" else NOISE[name]
    model = stochastic.IndividualGrowth(LogNormal(1000, 0.15), environment=environment, **OWN)
    return model, {"asymptote": 1000 * np.exp(0.15**2 / 2), "spread": 0.15, **OWN, **noise}


def weighings(model, fish, seed):
    """Tags, ages and weights: up to eight weighings of each fish, at ages of its own."""
    rng, grid = np.random.default_rng(seed), np.arange(4, 37) / 4
    paths = np.asarray(stochastic.sample_paths(model, grid, key=seed, paths=fish))
    when = np.sort(np.argsort(rng.random(paths.shape))[:, :8])
    tag, visit = np.nonzero(rng.random(when.shape) < 0.85)
    column = when[tag, visit]
    return tag, grid[column], paths[tag, column] * rng.lognormal(0, model.measurement, len(tag))
