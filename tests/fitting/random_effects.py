"""Models with random effects, typed as a user would, for the tests and the benchmarks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import ayujax as ax
from tests.data import path


class Trees(eqx.Module):
    A: float
    m: float
    s: float
    sd: float
    sigma: float
    u: jax.Array


def of_trees(model, tree, age, girth):
    mean = (model.A + model.u[tree]) / (1 + jnp.exp(-(age - model.m) / model.s))
    return norm.logpdf(girth, mean, model.sigma)


def orange(copies=1):
    """The tree, age and circumference of each row, with the five trees copied so many times."""
    table = pd.read_csv(path("mixed/orange.csv"))
    tree = table.tree.to_numpy() - 1 + 5 * np.arange(copies)[:, None]
    return tree.ravel(), *np.tile(table[["age", "circumference"]].to_numpy(float).T, copies)


def fit_trees(data):
    return ax.fitting.fit(
        Trees(200.0, 700.0, 350.0, 20.0, 10.0, jnp.zeros(data[0].max() + 1)),
        of_trees,
        data,
        random=["u"],
        log_prior=lambda m: norm.logpdf(m.u, 0, m.sd).sum(),
        bounds={"sd": (0, None), "sigma": (0, None)},
    )


class ThetaLogistic(eqx.Module):
    log_r: float
    log_theta: float
    log_K: float
    log_Q: float
    log_R: float
    X: jax.Array

    def steps(self):
        last = self.X[:-1]
        crowding = (jnp.exp(last) / jnp.exp(self.log_K)) ** jnp.exp(self.log_theta)
        mean = last + jnp.exp(self.log_r) * (1 - crowding)
        return norm.logpdf(self.X[1:], mean, jnp.exp(self.log_Q / 2))


def fit_theta_logistic(y):
    return ax.fitting.fit(
        ThetaLogistic(0.0, 0.0, 6.0, 0.0, 0.0, jnp.zeros(len(y))),
        lambda m, y: norm.logpdf(y, m.X, jnp.exp(m.log_R / 2)),
        (y,),
        random=["X"],
        log_prior=ThetaLogistic.steps,
    )


class Stock(eqx.Module):
    r: float
    K: float
    q: float
    sigma: float
    tau: float
    states: jax.Array


def fit_albacore(**options):
    table = pd.read_csv(path("mixed/albacore.csv"))
    catch = table.catch.to_numpy()

    def log_prior(m):
        P = jnp.exp(m.states[:-1])
        mean = jnp.log(P + m.r * P * (1 - P) - catch[:-1] / m.K)
        return norm.logpdf(m.states, jnp.append(0.0, mean), m.tau)

    return ax.fitting.fit(
        Stock(0.3, 250.0, 0.25, 0.1, 0.05, jnp.zeros(len(catch))),
        lambda m, cpue: norm.logpdf(jnp.log(cpue), jnp.log(m.q * m.K) + m.states, m.sigma),
        (table.cpue,),
        random=["states"],
        log_prior=log_prior,
        derived=lambda m: {"msy": m.r * m.K / 4, "biomass": m.K * jnp.exp(m.states)},
        **{"bounds": dict.fromkeys(["r", "K", "q", "sigma", "tau"], (0, None)), **options},
    )
