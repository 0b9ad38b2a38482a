"""The error of the model itself, which no number of fish would remove. It has two parts.

The model's classes are normal, and their fish differ in Linf but share K. Real fish differ in both,
and a class has a longer tail of large fish than of small. The fit then puts Linf too low and K too
high. Most of that shift counts as a standard error. The model's other faults have no known
direction, and are taken to be as large as the chance errors of a survey of `EXACT_UP_TO` fish.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax.lengths._model import TINY, ClassMixture

SHARE_OF_SHIFT = 0.75  # that counts as one standard error, so a 95% interval reaches 1.5 shifts
EXACT_UP_TO = 10_000

# Gauss and Hermite's rule of three points, for each of two standard normal variables.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)
_PAIRS = np.array([(a, b) for a in _NODES for b in _NODES])


def shares_of_unlike_fish(
    model: ClassMixture, year: Array, phase: Array, edges: Array
) -> Float[Array, "dates bins"]:
    """Return the shares of the catch if each fish had a lognormal Linf and K, with the model's cv.

    That stock is a mixture of nine of the model's. Half of the variance of Linf lies between them.
    """
    half = model.cv / math.sqrt(2)

    def caught(z: Array) -> Array:
        Linf = model.Linf * jnp.exp(half * z[0] - half**2 / 2)
        part = model._replace(Linf=Linf, K=model.K * jnp.exp(model.cv * z[1]), cv=half)
        return part.caught(year, phase, edges).sum(axis=1)

    weights = np.outer(_WEIGHTS, _WEIGHTS).astype(phase.dtype).reshape(-1, 1, 1)
    total = jnp.sum(weights * jax.vmap(caught)(jnp.asarray(_PAIRS, phase.dtype)), axis=0)
    return total / (total.sum(axis=1, keepdims=True) + TINY)
