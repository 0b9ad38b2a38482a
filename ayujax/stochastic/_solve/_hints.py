"""Hints for the search: coordinates that are free of units.

With S the time from t0 to the oldest age, and λ the mean rate at which D grows:

    0  ln of the typical weight at the oldest age     5  the measurement variance, times 100
    1  ln(λS)                                          6  the CV² of D at the oldest age, times 100
    2  ln(youngest age − t0), in spans of age          7  the share of λ that comes in jumps
    3  the variance of ln M by then, times 100         8  ln p
    4  ln(reveal·S)                                    9  ln of the spread of unknown ages, if any

Shared effects come last. With unknown ages, the youngest age is the median at first weighing.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax.fitting._parameters._spec import Box, SearchSpace, Values
from ayujax.fitting._solve._search import Points
from ayujax.stochastic._likelihood._weighings import FishRecords
from ayujax.stochastic._models._growth import IndividualGrowth
from ayujax.stochastic._models._parameters import IndividualSpec

LEVEL, RATE, HEAD_START, SPREAD, REVEAL, ERROR, NOISE, JUMPS, POWER, AGES = range(10)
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


class IndividualSpace(SearchSpace):
    """Individual growth in the coordinates that are listed at the head of this file."""

    spec: IndividualSpec

    @property
    def cost(self) -> int:
        return self.spec.cost

    def evaluate(self, x: Array) -> IndividualGrowth:
        return self.spec.build(self.quantities(x))

    def quantities(self, x: Array) -> Values:
        found = dict(self._of_growth(x))
        if self.spec.unknown_ages:
            found |= {"age_median": -found["t0"], "age_spread": jnp.exp(x[AGES])}
        names = self.spec.effects
        return self.spec.quantities(found | dict(zip(names, x[len(x) - len(names) :], strict=True)))

    def _of_growth(self, x: Array) -> Values:
        first, last, _, top = self.spec.extent
        t0 = first - jnp.exp(x[HEAD_START]) * (last - first)
        exponent = jnp.exp(x[RATE])
        life = last - t0
        p = jnp.exp(x[POWER])
        rate, variance = exponent / life, x[NOISE] / 100 * exponent**2 / life
        found = {
            "asymptote": top * jnp.exp(x[LEVEL]) / (-jnp.expm1(-exponent)) ** p,
            "spread": jnp.sqrt(x[SPREAD] / 100 / -jnp.expm1(-jnp.exp(x[REVEAL]))),
            "reveal": jnp.exp(x[REVEAL]) / life,
            "alpha": rate,
            "t0": t0,
            "p": p,
            "measurement": jnp.sqrt(x[ERROR] / 100),
        }
        if self.spec.environment == "brownian":
            return {**found, "sigma": jnp.sqrt(variance)}
        if self.spec.environment == "none":
            return found
        scale = (
            variance / (x[JUMPS] * rate) / (2 if self.spec.environment == "compound-poisson" else 1)
        )
        return {
            **found,
            "alpha": rate * (1 - x[JUMPS]),
            "jump_rate": x[JUMPS] * rate / scale,
            "jump_scale": scale,
        }


def box_of(spec: IndividualSpec, fixed: Values) -> Box:
    """Return the limits of the coordinates. Those that the model does not use are held."""
    ages = [(np.log(0.01), np.log(3), 1, 1)] * spec.unknown_ages
    box = Box.of([*_LIMITS, *ages, *[(-3, 3, 1, 1)] * len(spec.effects)], 1)
    environment = spec.environment
    if "p" in fixed:
        box.fix(POWER, np.log(fixed["p"]))
    if "measurement" in fixed:
        box.fix(ERROR, 100 * fixed["measurement"] ** 2)
    if environment == "none":
        box.fix(NOISE, 1)
    if environment in ("none", "brownian"):
        box.fix(JUMPS, 0.5)
    return box


def _of_known_ages(spec: IndividualSpec, fish: FishRecords, power: float) -> np.ndarray:
    """Return two starts about the mean curve that a grid search finds."""
    first, last, _, top = spec.extent
    every = 1 + fish.seen.sum() // 2000
    age = fish.ages[fish.seen][::every]
    y = fish.log_weights[fish.seen][::every]
    grid = np.meshgrid(np.geomspace(0.1, 20, 25), np.geomspace(0.005, 5, 25))
    rate, head = (axis.reshape(-1, 1) for axis in grid)
    share = ((age - first) / (last - first) + head) / (1 + head)
    residuals = y - np.log(top) - power * np.log(np.expm1(-rate * share) / np.expm1(-rate))
    best = residuals.var(axis=1).argmin()
    curve = residuals[best].mean(), np.log(rate[best, 0]), np.log(head[best, 0])
    scatter = 100 * residuals[best].var()
    x = np.tile([*curve, 0, 0, 0.05 * scatter, 0, 0.7, np.log(power)], (2, 1))
    # One start takes the scatter from drift, and the other from the environment.
    x[:, SPREAD] = scatter * np.array([0.8, 0.4])
    x[:, REVEAL] = 0.5, 3.0
    x[:, NOISE] = scatter * np.array([0.02, 0.5]) / power**2
    return x


def _of_unknown_ages(spec: IndividualSpec, fish: FishRecords, power: float) -> np.ndarray:
    """Return two starts, with asymptotes a little and well above the largest fish.

    Each takes the fishes' ages from their sizes, as that asymptote implies them.
    """
    last = spec.extent.last.item()
    top = spec.extent.largest.item()
    size = np.exp((fish.log_weights - np.log(top)) / power)
    x = []
    for asymptote in np.quantile(size, 0.95) * np.array([1.1, 1.5]):
        exponent = -np.log1p(-np.minimum(size / asymptote, 0.95))
        rate = max(
            np.sum(exponent[:, -1] - exponent[:, 0]) / np.ptp(fish.ages, axis=1).sum(), 0.01 / last
        )
        log_age = np.log(exponent[:, 0] / rate)
        life = last + np.exp(log_age.mean())
        level = power * np.log(-asymptote * np.expm1(-rate * life))
        curve = level, np.log(rate * life), log_age.mean() - np.log(last)
        noise = 0.3 * power**2, 3.0, 0.04 * power**2, 0.1, 0.7
        x.append([*curve, *noise, np.log(power), np.log(log_age.std() + 0.02)])
    return np.array(x)


def starts(
    spec: IndividualSpec,
    fish: FishRecords,
    box: Box,
    power: float,
    steady: np.ndarray | None = None,
) -> Points:
    """Return the starts of a search. `steady` is the optimum with no noise, if that is known."""
    x = (_of_unknown_ages if spec.unknown_ages else _of_known_ages)(spec, fish, power)
    x = np.pad(x, [(0, 0), (0, len(spec.effects))])
    if steady is not None:
        own = np.isin(np.arange(len(steady)), [SPREAD, REVEAL, ERROR, NOISE, JUMPS])
        x[:, ~own] = steady[~own]
        x[0, :NOISE] = steady[:NOISE]
    return Points.within(x[None], box.lower, box.upper)
