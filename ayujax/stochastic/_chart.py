"""Hints for the search: coordinates that are free of units.

With S the time from t0 to the oldest age, and λ the mean rate at which D grows:

    0  ln of the typical weight at the oldest age     5  the measurement variance, times 100
    1  ln(λS)                                          6  the CV² of D at the oldest age, times 100
    2  ln(youngest age − t0), in spans of age          7  the share of λ that comes in jumps
    3  the variance of ln M by then, times 100         8  ln p
    4  ln(reveal·S)
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax.fitting._form import Box, Chart, Values
from ayujax.fitting._solver import Points
from ayujax.stochastic._form import IndividualForm
from ayujax.stochastic._model import IndividualGrowth
from ayujax.stochastic._observation import Fish

LEVEL, RATE, HEAD_START, SPREAD, REVEAL, ERROR, NOISE, JUMPS, POWER = range(9)
_LIMITS = (
    (-10, 10, 1, 1),
    (np.log(0.01), np.log(60), 1, 1),
    (np.log(1e-3), np.log(50), 1, 1),
    (1e-4, 400, 1e-4, 400),
    (np.log(0.01), np.log(300), 1, 1),
    (1e-4, 100, 1e-4, 100),
    (1e-4, 50, 1e-4, 50),
    (0.02, 1, 0.02, 0),
    (0, np.log(30), 0, 1),
)


class IndividualChart(Chart):
    form: IndividualForm

    @property
    def cost(self) -> int:
        return self.form.cost

    def evaluate(self, x: Array) -> IndividualGrowth:
        return self.form.build(self.quantities(x))

    def quantities(self, x: Array) -> Values:
        first, last, _, top = self.form.extent
        t0 = first - jnp.exp(x[HEAD_START]) * (last - first)
        depth = jnp.exp(x[RATE])
        life = last - t0
        p = jnp.exp(x[POWER])
        rate, variance = depth / life, x[NOISE] / 100 * depth**2 / life
        found = {
            "asymptote": top * jnp.exp(x[LEVEL]) / (-jnp.expm1(-depth)) ** p,
            "spread": jnp.sqrt(x[SPREAD] / 100 / -jnp.expm1(-jnp.exp(x[REVEAL]))),
            "reveal": jnp.exp(x[REVEAL]) / life,
            "alpha": rate,
            "t0": t0,
            "p": p,
            "measurement": jnp.sqrt(x[ERROR] / 100),
        }
        if self.form.environment == "brownian":
            return {**found, "sigma": jnp.sqrt(variance)}
        if self.form.environment == "none":
            return found
        scale = (
            variance / (x[JUMPS] * rate) / (2 if self.form.environment == "compound-poisson" else 1)
        )
        return {
            **found,
            "alpha": rate * (1 - x[JUMPS]),
            "jump_rate": x[JUMPS] * rate / scale,
            "jump_scale": scale,
        }


def box_of(environment: str, fixed: Values) -> Box:
    box = Box.of(_LIMITS, 1)
    if "p" in fixed:
        box.fix(POWER, np.log(fixed["p"]))
    if "measurement" in fixed:
        box.fix(ERROR, 100 * fixed["measurement"] ** 2)
    if environment == "none":
        box.fix(NOISE, 1)
    if environment in ("none", "brownian"):
        box.fix(JUMPS, 0.5)
    return box


def starts(form: IndividualForm, fish: Fish, box: Box, power: float) -> Points:
    """The mean curve by a grid search, from which the likelihood takes over."""
    first, last, _, top = form.extent
    every = 1 + fish.seen.sum() // 2000
    age = fish.ages[fish.seen][::every]
    y = fish.log_weights[fish.seen][::every]
    grid = np.meshgrid(np.geomspace(0.1, 20, 25), np.geomspace(0.005, 5, 25))
    rate, head = (axis.reshape(-1, 1) for axis in grid)
    share = ((age - first) / (last - first) + head) / (1 + head)
    misses = y - np.log(top) - power * np.log(np.expm1(-rate * share) / np.expm1(-rate))
    best = misses.var(axis=1).argmin()
    curve = misses[best].mean(), np.log(rate[best, 0]), np.log(head[best, 0])
    scatter = 100 * misses[best].var()
    x = np.tile([*curve, 0, 0, 0.05 * scatter, 0, 0.7, np.log(power)], (2, 1))
    # One start takes the scatter from drift, and the other from the environment.
    x[:, SPREAD] = scatter * np.array([0.8, 0.4])
    x[:, REVEAL] = 0.5, 3.0
    x[:, NOISE] = scatter * np.array([0.02, 0.5]) / power**2
    return Points.within(x[None], box.lower, box.upper)
