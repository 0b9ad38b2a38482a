"""The error of the model itself, which no number of fish would remove. It has two parts.

The model's fish differ in Linf but share K, and its classes are normal. Real fish differ in K too,
and a class has a longer tail of large fish than of small. Either difference shifts the estimates,
mostly to a lower Linf and a higher K, and each shift counts as a standard error. The model's other
faults have no known direction, and are taken to be as large as the chance errors of a survey of
`EXACT_UP_TO` fish.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._math._numerics import normal_rule
from ayujax.lengths._model import TINY, ClassMixture

EXACT_UP_TO = 5_000
_NODES, _WEIGHTS = normal_rule(5)


def shares_of_other_stocks(
    model: ClassMixture, year: Array, phase: Array, edges: Array
) -> Float[Array, "2 dates bins"]:
    """Return the shares of the catch if K, and then if Linf, were lognormal with the model's cv.

    Each stock is a mixture of five of the model's. In the second, half of the variance of Linf
    lies between those five, and half within them.
    """
    half = model.cv / math.sqrt(2)

    def caught(z: Array) -> Array:
        by_rate = model._replace(K=model.K * jnp.exp(model.cv * z))
        by_size = model._replace(Linf=model.Linf * jnp.exp(half * z - half**2 / 2), cv=half)
        return jnp.stack([m.caught(year, phase, edges).sum(axis=1) for m in (by_rate, by_size)])

    nodes, weights = jnp.asarray(np.array([_NODES, _WEIGHTS]), phase.dtype)
    total = jnp.sum(weights[:, None, None, None] * jax.vmap(caught)(nodes), axis=0)
    return total / (total.sum(axis=-1, keepdims=True) + TINY)
