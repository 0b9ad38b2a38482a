"""The likelihood of repeated weighings, in coordinates that are free of units.

With S the time from t0 to the oldest age, and λ the mean rate at which D grows:

    0  ln of the typical weight at the oldest age     5  the measurement variance, times 100
    1  ln(λS)                                          6  the CV² of D at the oldest age, times 100
    2  ln(youngest age − t0), in spans of age          7  the share of λ that comes in jumps
    3  the variance of ln M by then, times 100         8  ln p
    4  ln(reveal·S)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import assemble, group_rows
from ayujax._errors import InputError
from ayujax.distributions import LogNormal
from ayujax.stochastic._environments import Brownian, Cells, CompoundPoisson, GammaProcess, Steady
from ayujax.stochastic._filter import follow, smooth_cells
from ayujax.stochastic._model import IndividualGrowth

ENVIRONMENTS = ("none", "brownian", "gamma-process", "compound-poisson")
LEVEL, RATE, HEAD_START, SPREAD, REVEAL, ERROR, NOISE, JUMPS, POWER = range(9)
LOWER = np.array([-10, np.log(0.01), np.log(1e-3), 1e-4, np.log(0.01), 1e-4, 1e-4, 0.02, 0])
UPPER = np.array([10, np.log(60), np.log(50), 400, np.log(300), 100, 50, 1, np.log(30)])
_CELLS = 32


class Fish(NamedTuple):
    """One row per fish, padded with repeats of its last weighing and with fish that count for 0."""

    ages: Any
    log_weights: Any
    seen: Any
    copies: Any
    youngest: Any
    oldest: Any
    top: Any

    @staticmethod
    def of(ids: np.ndarray, age: np.ndarray, mass: np.ndarray) -> "Fish":
        members = [
            rows[np.argsort(age[rows], kind="stable")]
            for rows in group_rows(ids, len(age), "id").values()
        ]
        if sum(np.ptp(age[rows]) > 0 for rows in members) < 2:
            raise InputError(
                "Fewer than two fish were weighed at more than one age. Check the id column; for "
                "fish weighed once, fit a growth curve or a cohort instead."
            )
        counts, spare = np.array([len(rows) for rows in members]), -len(members) % 32
        index = np.array(
            [np.pad(rows, (0, counts.max() - len(rows)), mode="edge") for rows in members]
        )
        index, counts = np.pad(index, ((0, spare), (0, 0)), mode="edge"), np.pad(counts, (0, spare))
        seen = np.arange(counts.max()) < counts[:, None]
        top = np.median(mass[age >= np.quantile(age, 0.9)])
        return Fish(
            age[index], np.log(mass[index]), seen, 1.0 * (counts > 0), age.min(), age.max(), top
        )


def quantities(x: Array, fish: Fish, environment: str) -> dict[str, Array]:
    t0 = fish.youngest - jnp.exp(x[HEAD_START]) * (fish.oldest - fish.youngest)
    depth, life, p = jnp.exp(x[RATE]), fish.oldest - t0, jnp.exp(x[POWER])
    rate, variance = depth / life, x[NOISE] / 100 * depth**2 / life
    found = {
        "asymptote": fish.top * jnp.exp(x[LEVEL]) / (-jnp.expm1(-depth)) ** p,
        "spread": jnp.sqrt(x[SPREAD] / 100 / -jnp.expm1(-jnp.exp(x[REVEAL]))),
        "reveal": jnp.exp(x[REVEAL]) / life,
        "alpha": rate,
        "t0": t0,
        "p": p,
        "measurement": jnp.sqrt(x[ERROR] / 100),
    }
    if environment == "brownian":
        return {**found, "sigma": jnp.sqrt(variance)}
    if environment == "none":
        return found
    scale = variance / (x[JUMPS] * rate) / (2 if environment == "compound-poisson" else 1)
    return {
        **found,
        "alpha": rate * (1 - x[JUMPS]),
        "jump_rate": x[JUMPS] * rate / scale,
        "jump_scale": scale,
    }


def build(value: Mapping[str, Any], environment: str) -> IndividualGrowth:
    noise: Any = Steady()
    if environment == "brownian":
        noise = assemble(Brownian, sigma=value["sigma"], negative="zero")
    elif environment != "none":
        kind = GammaProcess if environment == "gamma-process" else CompoundPoisson
        noise = assemble(kind, rate=value["jump_rate"], scale=value["jump_scale"])
    median = value["asymptote"] * np.e ** (-(value["spread"] ** 2) / 2)
    law = assemble(LogNormal, median=median, sigma=value["spread"])
    own = {name: value[name] for name in ("alpha", "p", "t0", "reveal", "measurement")}
    return assemble(IndividualGrowth, asymptote=law, environment=noise, **own)


def log_density(model: IndividualGrowth, ages: Array, log_weights: Array, seen: Array) -> Array:
    """Of one fish's weighings."""

    def noise(span: Array) -> Cells:
        return smooth_cells(
            model.environment, span, 1 if isinstance(model.environment, Steady) else _CELLS
        )

    return follow(model, noise, ages, log_weights, seen)[1]


@dataclass(frozen=True)
class Likelihood:
    """With the outer product of the fishes' scores as its curvature."""

    environment: str
    lanes = 1
    tolerance = 1e-10

    def _one(self, x: Array, fish: Fish) -> tuple[Array, Array, Array]:
        def loss(x: Array, *row: Array) -> Array:
            return -log_density(
                build(quantities(x, fish, self.environment), self.environment), *row
            )

        losses, scores = jax.vmap(jax.value_and_grad(loss), (None, 0, 0, 0))(x, *fish[:3])
        # Measured from a fixed level, so that the loss is positive whatever the unit of weight.
        level = jnp.sum(fish.seen * (8 - fish.log_weights), axis=1)
        return (
            fish.copies @ (losses + level),
            fish.copies @ scores,
            (scores.T * fish.copies) @ scores,
        )

    def __call__(self, x: Array, fish: Fish) -> tuple[Array, Array, Array]:
        return jax.vmap(self._one)(x, fish)


def log_likelihood(loss: Any, fish: Fish) -> Any:
    return fish.copies @ np.sum(fish.seen * (8 - fish.log_weights), axis=1) - loss


@dataclass(frozen=True)
class Quantities:
    environment: str

    def __call__(self, x: Array, fish: Fish) -> dict[str, Array]:
        return quantities(x, fish, self.environment)
