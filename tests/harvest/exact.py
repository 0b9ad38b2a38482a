"""The equilibrium on exactly the stocks that can be reached, listed in rational arithmetic.

Nothing is interpolated, g is held as the paper defines it, and the weights are in closed form.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

from tests.harvest.literal import mean_weight

PAPER = {
    "start": 61.0,
    "end": 181.0,
    "stock": 4000.0,
    "catch": 40.0,
    "max_effort": 1.0,
    "d": 1e-4,
    "k": 2e-3,
    "gamma": 2.0,
    "kappa": 1.0,
}


class Rho(NamedTuple):
    """A utility, its inverse, the inverse's slope, and the nodes that it needs over weight."""

    of: object
    inverse: object
    slope: object
    nodes: int = 12


def power(psi):
    p = psi + 1
    return Rho(lambda y: y**p, lambda g: g ** (1 / p), lambda g: g ** (1 / p - 1) / p, 1)


def exponential(psi):
    return Rho(lambda y: np.exp(psi * y), lambda g: np.log(g) / psi, lambda g: 1 / (psi * g))


class Solution(NamedTuple):
    """At the start of the season, from the opening stock down its ladder."""

    stocks: np.ndarray
    value: np.ndarray
    terminal_biomass: np.ndarray
    effort: np.ndarray
    catch: np.ndarray

    @property
    def opening(self):
        return np.array(self[1:])[:, 0]


class Chain:
    """The jump process. A stock that takes over `depth` catastrophes to reach has no more."""

    def __init__(self, settings, depth=5):
        self.__dict__.update(PAPER | settings)
        stock, catch, kappa = (
            Fraction(repr(float(x))) for x in (self.stock, self.catch, self.kappa)
        )
        index, roots = {Fraction(0): 0}, [stock]
        for generation in range(depth + 1):
            found = []
            for x in roots:
                while x > 0 and x not in index:
                    index[x] = len(index)
                    found.append(x)
                    x -= catch
            if generation == 0:
                self.ladder = slice(1, len(index))
            roots = [x * (1 - kappa) for x in found]
        self.x = np.array([float(x) for x in index])
        self.after_visit = np.array([index[max(x - catch, 0)] for x in index])
        self.after_catastrophe = np.array([index.get(x * (1 - kappa), index[x]) for x in index])

    def ending(self, rho):
        """The state at the end, with V in the first row and g below; and the nodes' chances."""
        w, chances = special.roots_genlaguerre(rho.nodes, 8.36 - 1)
        g = rho.of(np.outer(w * mean_weight(self.end) / 8.36, self.x))
        return np.vstack([0 * self.x, g]), chances / chances.sum()

    def changes(self, state, t):
        visit = state[:, self.after_visit] - state
        visit[0] += np.minimum(self.x, self.catch) * mean_weight(t)
        return visit, state[:, self.after_catastrophe] - state

    def rates(self, effort, visit, catastrophe):
        return effort * visit + (self.d + self.k * effort**self.gamma) * catastrophe


def exact(settings, eta, rho, *, steps=None, depth=5):
    """By `steps` explicit steps as in the paper, or with no time step at all."""
    chain = Chain(settings, depth)
    state, chances = chain.ending(rho)

    def respond(state, t):
        changes = chain.changes(state, t)
        slope = rho.slope(state[1:, 1:])
        A, B = (np.append(0, c[0, 1:] + eta * chances @ (slope * c[1:, 1:])) for c in changes)
        with np.errstate(all="ignore"):
            stationary = np.nan_to_num(
                (A / (-chain.k * chain.gamma * B)) ** (1 / (chain.gamma - 1))
            )
        tried = np.clip([0 * A, stationary, 0 * A + chain.max_effort], 0, chain.max_effort)
        effort = tried[
            np.argmax(tried * A + chain.k * tried**chain.gamma * B, 0), np.arange(len(A))
        ]
        return effort, chain.rates(effort, *changes)

    if steps is None:
        shape = state.shape
        state = integrate.solve_ivp(
            lambda t, y: -respond(y.reshape(shape), t)[1].ravel(),
            (chain.end, chain.start),
            state.ravel(),
            rtol=1e-7,
            atol=1e-9,
        ).y[:, -1]
        state = state.reshape(shape)
    else:
        dt = (chain.end - chain.start) / steps
        for i in range(steps - 1, -1, -1):
            state = state + dt * respond(state, chain.start + i * dt)[1]
    biomass = chances @ rho.inverse(state[1:])
    columns = chain.x, state[0] + eta * biomass, biomass, respond(state, chain.start)[0], state[0]
    return Solution(*(column[chain.ladder] for column in columns))
