"""Length curves as a least-squares problem in their own parameters.

The Pütter family finds their optimum and its edges, but it cannot hold K, t0, ti or L0 still, nor
follow von Bertalanffy's formula below zero. These coordinates can:

    0  ln(L∞/top)      1  ln(K·span)      2  (t0 or ti − age0)/span      3  d
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax.fitting._solver import Candidates
from ayujax.growth._classes import AgeClasses, Sample
from ayujax.growth._family import LARGEST_GAP
from ayujax.growth._length import sigmoid_fraction


class Problem(NamedTuple):
    sample: Sample
    sigmoid: Any
    L0: Any  # NaN leaves it free

    @staticmethod
    def of(sample: Sample, held: Mapping[str, float]) -> "Problem":
        return Problem(sample, held["a"] == 1, float(held.get("L0", np.nan)))


def quantities(x: Array, problem: Problem) -> dict[str, Array]:
    sample = problem.sample
    Linf, K = sample.top * jnp.exp(x[0]), jnp.exp(x[1]) / sample.span
    free = jnp.isnan(problem.L0)
    through_L0 = jnp.log1p(-jnp.where(free, 0, problem.L0) / Linf) / K
    origin = jnp.where(free, sample.age0 + x[2] * sample.span, through_L0)
    return {
        "Linf": Linf,
        "K": K,
        "t0": origin,
        "ti": origin,
        "d": x[3],
        "L0": -Linf * jnp.expm1(K * origin),
        "inflection_size": Linf * sigmoid_fraction(jnp.zeros_like(K), x[3]),
    }


def residuals(x: Array, problem: Problem) -> Array:
    sample, value = problem.sample, quantities(x, problem)
    elapsed = value["K"] * (sample.age0 + sample.time * sample.span - value["t0"])
    rise = -jnp.expm1(-jnp.where(problem.sigmoid, 1, elapsed))
    size = jnp.exp(x[0]) * jnp.where(problem.sigmoid, sigmoid_fraction(elapsed, x[3]), rise)
    predicted = jnp.where(sample.log, jnp.log(jnp.where(sample.log, size, 1)), size)
    return sample.weight * (predicted - sample.target)


def heats(classes: AgeClasses, held: Mapping[str, float]) -> list[Candidates]:
    age0, span, top = classes.age[0], np.ptp(classes.age), classes.size.max()
    lower, upper = np.array([-5, -14, -1e4, 0.0]), np.array([12, 7, 1e4, LARGEST_GAP])
    pins = {
        0: np.log(held["Linf"] / top) if "Linf" in held else None,
        1: np.log(held["K"] * span) if "K" in held else None,
        2: next(((held.get(t, age0) - age0) / span for t in ("t0", "ti") if t in held), None),
        3: held.get("d"),
    }
    if "L0" in held:
        pins[2] = 0
    for coordinate, value in pins.items():
        if value is not None:
            lower[coordinate] = upper[coordinate] = value
    grid = itertools.product((0, 0.3, 1.5), (-2, 0, 1.5, 3), (-3, -0.5, -0.05, 0.4), (0.2, 3))
    starts = np.unique(np.clip(np.array(list(grid)), lower, upper), axis=0)
    return [Candidates.within(starts, lower, upper)]
